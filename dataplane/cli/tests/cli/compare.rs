//! `report --compare`, and the files that CI servers and spreadsheets read.

use std::path::Path;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::process::{Ended, Tidemark, binary, file, run, shell};

/// A folder with `base.json`, which makes 500 requests a second, and `slow.json`, which makes 400.
fn two_runs() -> TempDir {
    let folder = TempDir::new().unwrap();
    let scenario =
        file(b"duration = 2\nwarmup = '100ms'\nthresholds.p99 = '3ms'\n[[flow]]\nworkload = 'rr'");
    for (name, delay) in [("base", "1ms"), ("slow", "1250us")] {
        let (scenario, folder) = (scenario.display(), folder.path().display());
        let ended =
            run(&format!("sim {scenario} --set path.delay={delay} --json {folder}/{name}.json"));
        assert_eq!(ended.status, Some(0));
    }
    folder
}

/// Runs `report` in `folder`.
fn report(folder: &Path, arguments: &[&str]) -> Ended {
    let mut command = Command::new("env");
    command.arg("-C").arg(folder).args([&binary(), "report"]).args(arguments);
    Tidemark::spawn(&mut command).finish()
}

fn compare(folder: &TempDir, flags: &str) -> Ended {
    report(folder.path(), &Vec::from_iter(["--compare"].into_iter().chain(flags.split(' '))))
}

fn read(folder: &TempDir, name: &str) -> String {
    std::fs::read_to_string(folder.path().join(name)).unwrap()
}

#[test]
fn a_comparison_gives_each_change_in_text_json_and_html() {
    let folder = two_runs();
    let compared = compare(&folder, "base.json slow.json --json changes.json --html page.html");
    assert_eq!(compared.status, Some(0));
    let line = compared.stdout.lines().find(|line| line.starts_with("rate")).unwrap();
    assert_eq!(Vec::from_iter(line.split_whitespace()), ["rate", "500/s", "->", "400/s", "-20.0%"]);
    let changes: serde_json::Value = serde_json::from_str(&read(&folder, "changes.json")).unwrap();
    let rate = json!({"file": "slow.json", "name": "rate", "base": 500.0, "measured": 400.0, "change": -0.2, "limit": null, "held": null});
    assert_eq!((&changes["base"], &changes["changes"][0]), (&json!("base.json"), &rate));
    assert!(read(&folder, "page.html").contains("-20.0%"));
    report(folder.path(), &["changes.json"]).assert_refused("holds no run's results");
}

#[test]
fn work_and_latency_each_have_their_own_limit() {
    let folder = two_runs();
    for (flags, culprit) in [
        ("base.json slow.json --max-regression 21%", None),
        ("base.json slow.json --max-regression 0.19", Some("rate went from 500/s to 400/s")),
        ("slow.json base.json --max-regression 0 --max-latency-regression 0", None),
        ("base.json slow.json --max-latency-regression 150%", None),
        ("base.json slow.json --max-regression 21% --max-latency-regression 24%", Some("p99 went")),
    ] {
        let compared = compare(&folder, flags);
        assert_eq!(compared.status, Some(culprit.is_some().into()), "{flags}");
        assert!(compared.stderr.contains(culprit.unwrap_or("")), "{flags}");
    }
}

#[test]
fn errors_that_the_baseline_lacks_are_a_regression() {
    let folder = two_runs();
    let mut results: serde_json::Value = serde_json::from_str(&read(&folder, "base.json")).unwrap();
    results["http"]["status"]["5xx"] = 1.into();
    std::fs::write(folder.path().join("new.json"), results.to_string()).unwrap();
    let compared = compare(&folder, "base.json new.json --max-regression 5%");
    assert!(compared.status == Some(1) && compared.stderr.contains("errors went from 0% to"));
}

#[test]
fn a_limit_that_could_judge_nothing_is_refused() {
    let folder = two_runs();
    compare(&folder, "base.json --max-regression 5%").assert_refused("needs a baseline");
    let merged = report(folder.path(), &["base.json", "slow.json", "--max-regression", "5%"]);
    merged.assert_refused("needs a baseline");
    for share in ["5", "-1%", "nan%", "soon"] {
        let flags = format!("base.json slow.json --max-regression={share}");
        compare(&folder, &flags).assert_refused("expected a share");
    }
    compare(&folder, "base.json slow.json --csv out --junit out").assert_refused("given twice");
}

#[test]
fn csv_has_a_row_for_each_interval_and_no_formula() {
    let (folder, name) = (two_runs(), "=HYPERLINK(\"a\",\"b\")");
    std::fs::rename(folder.path().join("slow.json"), folder.path().join(name)).unwrap();
    report(folder.path(), &["--compare", "base.json", name, "--csv", "series.csv"]);
    let mut reader = csv::Reader::from_path(folder.path().join("series.csv")).unwrap();
    let header = reader.headers().unwrap().clone();
    let column = |name| header.iter().position(|heading| heading == name).unwrap();
    let rows: Vec<_> = reader.records().map(Result::unwrap).collect();
    let results: serde_json::Value = serde_json::from_str(&read(&folder, name)).unwrap();
    let (series, last) = (results["series"].as_array().unwrap(), rows.last().unwrap());
    assert_eq!((column("time_s"), rows.len(), &last[0]), (0, 2 * series.len(), "2.0"));
    let completed = &series.last().unwrap()["requests"]["completed"];
    assert_eq!(last[column("requests.completed")], completed.to_string());
    assert_eq!(last[column("run")], format!("'{name}"));
}

#[test]
fn junit_has_a_case_for_each_verdict_and_is_well_formed() {
    let folder = two_runs();
    let stub = json!({"schema": 1, "failure": "<b>\"gone\" & \u{1b}\u{ffff}]]>"});
    std::fs::write(folder.path().join("stub.json"), stub.to_string()).unwrap();
    let compared =
        compare(&folder, "base.json slow.json stub.json --max-regression 5% --junit j.xml");
    assert_eq!(compared.status, Some(1));
    let query = |path: &str| {
        shell(&format!("xmllint --xpath '{path}' {}/j.xml", folder.path().display()))
            .trim()
            .to_owned()
    };
    if Command::new("xmllint").arg("--version").output().is_err() {
        return crate::bed::skip("xmllint is not installed");
    }
    let cases = |suite: &str, kind: &str| {
        let names = query(&format!("//testsuite[@name=\"{suite}\"]/testcase[{kind}]/@name"));
        names.replace("name=", "").replace('"', "").split_whitespace().collect::<Vec<_>>().join(" ")
    };
    assert_eq!(cases("base.json", "not(failure)"), "run p99");
    assert_eq!(cases("slow.json against base.json", "failure"), "rate goodput");
    assert_eq!(cases("slow.json against base.json", "not(failure)"), "errors");
    assert_eq!(query("string(/*/@failures)"), query("count(//failure)"));
    let message = query("string(//testsuite[@name=\"stub.json\"]//failure/@message)");
    assert_eq!(message, "<b>\"gone\" & \\u{1b}\u{fffd}]]>");
}
