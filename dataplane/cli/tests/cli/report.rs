//! `report`.

use std::path::PathBuf;

use serde_json::Value;

use crate::bed::turn;
use crate::process::{Ended, Tidemark, file, run};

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
    assert_eq!(
        run(&format!("report --compare {path} {path}")).stdout.matches("goodput").count(),
        2
    );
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
