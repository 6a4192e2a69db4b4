//! What the release read and wrote, kept in `tests/released/`, against today's binary.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::bed::{isolated, turn};
use crate::process::{Ended, Tidemark, binary, repository};

const RELEASE: &str = "dataplane/cli/tests/released/5aad8c9";

fn fixture(name: &str) -> PathBuf {
    repository(RELEASE).join(name)
}

/// The release's files in `folder` that have this extension.
fn fixtures(folder: &str, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(fixture(folder)).unwrap().map(|entry| entry.unwrap().path());
    let paths: Vec<_> = paths.filter(|path| path.extension().unwrap() == extension).collect();
    assert!(!paths.is_empty(), "{folder} has no .{extension} file");
    paths
}

/// The release's results of the run `name`.
fn results(name: &str) -> PathBuf {
    fixture(&format!("results/{name}.json"))
}

fn read(path: &Path) -> Value {
    serde_json::from_str(&fs::read_to_string(path).unwrap()).unwrap()
}

/// Starts tidemark with the words of `arguments`, and then `files`.
fn start(arguments: &str, files: &[&Path]) -> Tidemark {
    Tidemark::spawn(Command::new(binary()).args(arguments.split_whitespace()).args(files))
}

/// Runs `report`, which must end with status 1 if one of the runs failed, and otherwise with 0.
#[track_caller]
fn report(flags: &str, files: &[&Path]) -> Ended {
    let ended = start(&format!("report {flags}"), files).finish();
    let has_failed = files.iter().any(|file| !read(file)["failure"].is_null());
    assert_eq!(ended.status, Some(has_failed.into()), "{files:?}");
    ended
}

/// Adds to `changes` each value in `old` that `new` lacks or has changed. Objects may gain fields.
fn compare(path: &str, old: &Value, new: Option<&Value>, changes: &mut Vec<String>) {
    match (old, new) {
        (_, None) => changes.push(format!("{path} is missing")),
        (Value::Object(old), Some(Value::Object(new))) => {
            for (name, old) in old {
                compare(&format!("{path}.{name}"), old, new.get(name), changes);
            }
        }
        (Value::Array(old), Some(Value::Array(new))) if old.len() == new.len() => {
            for (index, (old, new)) in old.iter().zip(new).enumerate() {
                compare(&format!("{path}.{index}"), old, Some(new), changes);
            }
        }
        // serde_json may read a fraction's last bit wrong. A whole number must stay one, exactly.
        (Value::Number(old), Some(Value::Number(new)))
            if old.is_f64()
                && (new.as_f64().unwrap() / old.as_f64().unwrap() - 1.0).abs() < 1e-14 => {}
        (_, Some(new)) if old == new => {}
        (_, Some(new)) => changes.push(format!("{path} was {old}, and is {new}")),
    }
}

/// Checks that the JSON text `new` has every field of the file `old`, with its value.
#[track_caller]
fn assert_kept(old: &Path, new: &str) {
    let mut changes = Vec::new();
    compare("", &read(old), Some(&serde_json::from_str(new).unwrap()), &mut changes);
    assert!(changes.is_empty(), "{}: {changes:#?}", old.display());
}

/// Adds the path and the type of every field in `value`. All the items of a list share one path.
/// A field that is null has no type.
fn add_fields(path: &str, value: &Value, fields: &mut BTreeMap<String, Option<&'static str>>) {
    let kind = match value {
        Value::Null => None,
        Value::Bool(_) => Some("a boolean"),
        Value::Number(number) if number.is_f64() => Some("a fraction"),
        Value::Number(_) => Some("a whole number"),
        Value::String(_) => Some("text"),
        Value::Array(items) => {
            // Whether a list has items may depend on the run, so only their fields count.
            let objects = items.iter().filter(|item| item.is_object());
            objects.for_each(|item| add_fields(&format!("{path}[]"), item, fields));
            Some("a list")
        }
        Value::Object(members) => {
            for (name, member) in members {
                add_fields(&format!("{path}.{name}"), member, fields);
            }
            Some("an object")
        }
    };
    let known = fields.entry(path.to_owned()).or_default();
    *known = known.or(kind);
}

/// Checks that `fresh` has every field that the release wrote for the run `name`, with its type.
#[track_caller]
fn assert_still_written(name: &str, fresh: &Ended) {
    let [old, new] = [&read(&results(name)), &fresh.json].map(|document| {
        let mut fields = BTreeMap::new();
        add_fields("", document, &mut fields);
        fields
    });
    let changes = old.iter().filter_map(|(path, old)| match (old, new.get(path)) {
        (_, None) => Some(format!("{path} is missing")),
        (Some(old), Some(Some(new))) if old != new => {
            Some(format!("{path} was {old}, and is {new}"))
        }
        _ => None,
    });
    let changes: Vec<_> = changes.collect();
    assert!(changes.is_empty(), "{name}: {changes:#?}");
}

/// Makes the release's run `name` again with `command`, and checks its fields.
#[track_caller]
fn repeat(command: &str, name: &str) -> Ended {
    let status = Some((!read(&results(name))["failure"].is_null()).into());
    let settings = results(name).with_extension("toml");
    // A busy machine can starve a run this short, and a run that fails has fewer fields.
    let mut attempts =
        (0..3).map(|_| start(command, &[&settings, "--json=run.json".as_ref()]).finish());
    let fresh = attempts.find(|fresh| fresh.status == status);
    let fresh = fresh.unwrap_or_else(|| panic!("{name} no longer ends with status {status:?}"));
    assert_still_written(name, &fresh);
    fresh
}

/// Merges two results files, and checks that their counts and histograms are added.
#[track_caller]
fn merge(files: [&Path; 2]) -> Ended {
    let merged = report("--json run.json --html page.html", &files);
    for name in [
        "requests.completed",
        "connections.opened",
        "connects.errors.refused",
        "packets.tx",
        "bytes.rx",
        "ecn.ce_received",
        "drops.no_listener",
        "latency_us.count",
        "rtt_us.count",
    ] {
        let pointer = format!("/{}", name.replace('.', "/"));
        let parts = files.map(|file| read(file).pointer(&pointer).unwrap().as_u64().unwrap());
        assert_eq!(merged.count(name), parts[0] + parts[1], "{name} of {files:?}");
    }
    merged
}

fn written(run: &Ended) -> PathBuf {
    run.folder.path().join("run.json")
}

/// Checks that `text` has each figure in the release's summary of `file`, however it is worded.
#[track_caller]
fn assert_shows_figures(file: &Path, text: &str) {
    fn figures(text: &str) -> impl Iterator<Item = &str> {
        let words = text.split([' ', '\n', '(', ')', '<', '>', ';', '/']);
        let figures = words.filter(|word| word.starts_with(|first: char| first.is_ascii_digit()));
        figures.map(|figure| figure.trim_end_matches([',', ':']))
    }
    let summary = fs::read_to_string(file.with_extension("txt")).unwrap();
    let shown: Vec<_> = figures(text).collect();
    for line in summary.lines().filter(|line| !line.starts_with("note")) {
        // A count of zero may be left out.
        for figure in figures(line).filter(|figure| *figure != "0") {
            assert!(shown.contains(&figure), "{}: no {figure} for `{line}`", file.display());
        }
    }
}

#[test]
fn each_key_of_a_configuration_or_scenario_resolves_to_the_same_value() {
    // `check` claims cores.
    let _turn = turn();
    for file in fixtures("settings", "toml") {
        let checked = start("check", &[&file]).finish();
        assert_eq!(checked.status, Some(0), "{}", file.display());
        assert_kept(&file.with_extension("json"), &checked.stdout);
    }
}

#[test]
fn the_script_passes() {
    let ended = start("script", &[&fixture("script.pkt")]).finish();
    assert!(ended.status == Some(0) && ended.stdout.contains("script.pkt: passed"));
}

#[test]
fn the_summary_and_the_page_show_each_files_figures() {
    for file in fixtures("results", "json") {
        let ended = report("--html page.html", &[&file]);
        assert_shows_figures(&file, &ended.stdout);
        let page = fs::read_to_string(ended.folder.path().join("page.html")).unwrap();
        assert_shows_figures(&file, &page);
        assert!(page.contains("<svg"), "{} has no chart", file.display());
    }
}

#[test]
fn a_report_of_one_file_keeps_every_field_with_its_value() {
    for file in fixtures("results", "json").iter().filter(|file| **file != results("failed")) {
        assert_kept(file, &report("--json -", &[file]).stdout);
    }
}

#[test]
fn a_report_of_a_failed_run_names_its_file_and_keeps_every_other_field() {
    let file = results("failed");
    let mut reported = report("--json run.json", &[&file]).json;
    let cause = read(&file)["failure"].take();
    assert!(reported["failure"].as_str().unwrap().ends_with(cause.as_str().unwrap()));
    reported["failure"] = cause;
    assert_kept(&file, &reported.to_string());
}

#[test]
fn different_files_merge_and_all_can_be_compared() {
    for [a, b] in [["demo", "edo"], ["find-max", "failed"], ["sim", "demo"], ["merged", "find-max"]]
    {
        merge([&results(a), &results(b)]);
    }
    let files = fixtures("results", "json");
    let files: Vec<_> = files.iter().map(PathBuf::as_path).collect();
    let compared = report("--compare --html page.html", &files);
    files.iter().for_each(|file| assert_shows_figures(file, &compared.stdout));
}

#[test]
fn a_demo_and_a_merge_still_write_every_field() {
    let _turn = turn();
    let [demo, edo] = ["demo", "edo"].map(|name| repeat("demo --config", name));
    assert_still_written("merged", &merge([&written(&demo), &written(&edo)]));
    assert_still_written("merged", &merge([&results("demo"), &written(&edo)]));
    assert_still_written("merged", &merge([&results("demo"), &results("edo")]));
}

#[test]
fn a_simulation_still_writes_every_field() {
    repeat("sim", "sim");
}

#[test]
fn a_server_a_search_and_a_failed_load_still_write_every_field() {
    isolated(&[], || {
        let settings = fixture("results/serve.toml");
        let mut server = start("serve --duration 10m --json run.json --config", &[&settings]);
        server.await_line("ready");
        repeat("load --config", "find-max");
        repeat("load --config", "failed");
        let served = server.stop();
        assert_still_written("serve", &served);
        merge([&results("serve"), &written(&served)]);
    });
}
