//! `report`.

use std::io::Write;
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use crate::bed::turn;
use crate::process::{Ended, Tidemark, capped, file, run};

/// A simulated second of requests, one at a time, over a round trip of twice `delay`.
fn requests(delay: &str) -> (Ended, PathBuf) {
    let scenario = file(b"duration = 1\n[[flow]]\nworkload = 'rr'");
    let ended =
        Tidemark::start(&format!("sim {} --set path.delay={delay}", scenario.display())).finish();
    let path = ended.folder.path().join("run.json");
    (ended, path)
}

#[test]
fn merging_adds_counts_and_histograms_and_averages_nothing() {
    let [(fast, a), (slow, b)] = ["500us", "10ms"].map(requests);
    let merged = Tidemark::start(&format!("report {} {}", a.display(), b.display())).finish();
    assert_eq!(merged.status, Some(0));
    for name in [
        "requests.completed",
        "packets.tx",
        "latency_us.count",
        "series.0.requests.completed",
        "goodput_bps.rx",
    ] {
        assert_eq!(merged.number(name), fast.number(name) + slow.number(name), "{name}");
    }
    // One request in twenty was slow.
    assert_eq!(merged.number("latency_us.p90"), fast.number("latency_us.p90"));
    assert_eq!(merged.number("latency_us.p99"), slow.number("latency_us.p50"));
}

#[test]
fn a_host_that_failed_is_named_and_its_text_stays_text() {
    let (good, path) = requests("1ms");
    let mut bad = good.json.clone();
    (bad["host"], bad["failure"]) = ("gen2\x1b[2J".into(), "<script>alert(1)</script>".into());
    let bad = file(bad.to_string().as_bytes());
    let report = run(&format!("report {} {} --html page.html", path.display(), bad.display()));
    assert!(
        report.status == Some(1)
            && report.stderr.contains("on gen2")
            && !report.stderr.contains('\x1b')
    );
    let page = std::fs::read_to_string(report.folder.path().join("page.html")).unwrap();
    assert!(page.contains("&lt;script&gt;alert(1)") && !page.contains("<script"));
    assert!(
        ["Latency by percentile", "Congestion window", "<th>merged"]
            .iter()
            .all(|part| page.contains(part))
    );
    assert!(!["src=", "href=", "url("].iter().any(|fetch| page.contains(fetch)));
}

#[test]
fn what_cannot_be_merged_is_refused_by_name() {
    let (good, path) = requests("1ms");
    let with = |pointer: &str, value: Value| {
        let mut results = good.json.clone();
        *results.pointer_mut(pointer).unwrap() = value;
        results.to_string()
    };
    for (text, expected) in [
        (good.json.to_string(), "the same run"),
        (good.json.to_string()[..100].to_owned(), "is not JSON"),
        ("[]".to_owned(), "holds no run's results"),
        (with("/schema", 2.into()), "a later tidemark"),
        (with("/command", "serve".into()), "a server and a load"),
        (with("/histograms/rtt", "AAAA".into()), "histograms.rtt is missing or damaged"),
    ] {
        let other = file(text.as_bytes());
        run(&format!("report {} {}", path.display(), other.display())).assert_refused(expected);
    }
    let path = path.display();
    run(&format!("report {path} --html {path}")).assert_refused("is one of the runs");
    let compared = run(&format!("report --compare {path} {path}")).stdout;
    // Each run's summary, and the change between them.
    assert_eq!(compared.matches("goodput").count(), 3);
}

#[test]
fn a_host_that_left_only_its_failure_is_named_and_the_others_are_added() {
    let (good, path) = requests("1ms");
    let absent = file(br#"{"schema": 1, "host": "gen3", "failure": "it was not reached"}"#);
    let (path, absent) = (path.display(), absent.display());
    let merged = Tidemark::start(&format!("report {absent} {path} --html page.html")).finish();
    assert!(merged.status == Some(1) && merged.stdout.contains("on gen3: failed: it was not"));
    assert_eq!(merged.count("requests.completed"), good.count("requests.completed"));
    for alone in [format!("{absent}"), format!("{absent} {absent} --html page.html")] {
        assert!(run(&format!("report {alone}")).stderr.contains("on gen3 failed"));
    }
}

#[test]
fn each_workload_of_a_mix_is_added_to_its_like() {
    let _turn = turn();
    let mix = file(b"duration = 0.2\nload.mix = [{workload = 'rr'}, {workload = 'crr'}]");
    let [a, b] =
        [0, 1].map(|_| Tidemark::start(&format!("demo --config {}", mix.display())).succeed());
    let files = [&a, &b].map(|run| run.folder.path().join("run.json").display().to_string());
    let merged = Tidemark::start(&format!("report {}", files.join(" "))).succeed();
    for name in ["workloads.0.requests.completed", "workloads.1.latency_us.count"] {
        assert_eq!(merged.count(name), a.count(name) + b.count(name), "{name}");
    }
    assert!(merged.stdout.contains("not all going on at once"));
}

#[test]
fn a_comparison_shows_the_settings_that_differ() {
    let [(_fast, a), (_slow, b)] = ["500us", "10ms"].map(requests);
    let report = run(&format!("report --compare {} {} --html page.html", a.display(), b.display()));
    let page = std::fs::read_to_string(report.folder.path().join("page.html")).unwrap();
    assert!(page.contains("delay<td>500us<td>10ms") && !page.contains("<th>seed"));
}

/// The dotted name of each value in `value`, and the value. A list stands for its first item.
fn leaves<'a>(name: String, value: &'a Value, found: &mut Vec<(String, &'a Value)>) {
    match value {
        Value::Object(fields) => {
            fields.iter().for_each(|(key, field)| leaves(format!("{name}/{key}"), field, found))
        }
        Value::Array(items) if !items.is_empty() => leaves(name + "/0", &items[0], found),
        _ => found.push((name, value)),
    }
}

#[test]
fn every_section_is_merged() {
    let _turn = turn();
    let flags = "demo -d 200ms --interval 100ms --set tcp.edo=true --pcap run.pcap --max-p99 10s";
    let [a, b] = [0, 1].map(|_| Tidemark::start(flags).succeed());
    let files = [&a, &b].map(|run| run.folder.path().join("run.json").display().to_string());
    let merged = Tidemark::start(&format!("report {}", files.join(" "))).succeed();
    for name in ["extensions.connections.edo", "server.extensions.connections.edo", "pcap.written"]
    {
        assert!(a.count(name) > 0);
        assert_eq!(merged.count(name), a.count(name) + b.count(name), "{name}");
    }
    let mut fields = Vec::new();
    leaves(String::new(), &a.json, &mut fields);
    // An interval has no histogram to merge.
    fields.retain(|(name, _)| !name.contains("/series/0/latency_us"));
    fields.retain(|(name, _)| merged.json.pointer(name).is_none());
    assert_eq!(fields, []);
}

#[test]
fn a_missing_count_is_named_and_never_read_as_zero() {
    let (good, _) = requests("1ms");
    for (section, field) in [("tcp", "rto"), ("requests", "failed"), ("latency_us", "p99")] {
        let mut results = good.json.clone();
        results[section].as_object_mut().unwrap().remove(field);
        let damaged = file(results.to_string().as_bytes());
        run(&format!("report {}", damaged.display()))
            .assert_refused(&format!("missing field `{field}`"));
    }
}

#[test]
fn a_histogram_that_claims_gigabytes_is_refused() {
    let (mut run, _) = requests("1ms");
    // The V2 header: its cookie, the payload's length, an offset, the digits, the range and a ratio.
    let words =
        [0x1c84_9313, u32::MAX, 0, 3, 0, 1, 0, 1 << 30, 0x3ff0_0000, 0].map(u32::to_be_bytes);
    let outer = [0x1c84_9314_u32, 40].map(u32::to_be_bytes).concat();
    let mut deflater = flate2::write::ZlibEncoder::new(outer, Default::default());
    deflater.write_all(words.as_flattened()).unwrap();
    run.json["histograms"]["response"] = STANDARD.encode(deflater.finish().unwrap()).into();
    let damaged = file(run.json.to_string().as_bytes());
    capped(200, &format!("report {} --html page.html", damaged.display()))
        .assert_refused("histograms.response is missing or damaged");
}

#[test]
fn four_day_long_runs_are_merged_and_drawn_in_500_megabytes() {
    let (mut run, _) = requests("1ms");
    let point = std::mem::replace(&mut run.json["series"], "SERIES".into())[0].take();
    let files = [0, 1, 2, 3].map(|host| {
        run.json["host"] = format!("gen{host}").into();
        let mut point = point.clone();
        let points = (1..=86_400).map(|second| {
            point["time_s"] = second.into();
            format!("{point:#}")
        });
        let series = format!("[{}]", Vec::from_iter(points).join(","));
        file(run.json.to_string().replace("\"SERIES\"", &series).as_bytes())
    });
    let files = files.each_ref().map(|file| file.display().to_string()).join(" ");
    let merged = capped(500, &format!("report {files} --json /dev/null --html p.html --csv p.csv"));
    assert_eq!(merged.status, Some(0));
    assert_eq!(
        std::fs::read_to_string(merged.folder.path().join("p.csv")).unwrap().lines().count(),
        86_401
    );
}
