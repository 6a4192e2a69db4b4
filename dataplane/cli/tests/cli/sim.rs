//! `sim`, from a scenario's text to its results.

use crate::linux::MB;
use crate::process::{Ended, Tidemark, file};

const SCENARIO: &str = r#"
    duration = "3s"
    warmup = "1s"
    [path]
    rate = "10Mbps"
    delay = "5ms"
    forward.aqm = { kind = "step", threshold = "2ms" }
    [[flow]]
    verify = true
    tcp.congestion = "dctcp"
"#;

fn simulate(flags: &str) -> Ended {
    let scenario = file(SCENARIO.as_bytes());
    Tidemark::start(&format!("sim {} {flags}", scenario.display())).finish()
}

#[test]
fn a_flow_fills_its_link_and_reports_the_marks_that_the_path_made() {
    let results = simulate("--pcap run.pcap");
    assert_eq!((results.status, results.number("duration_s")), (Some(0), 2.0));
    // A frame of 1514 bytes carries 1448 at most.
    assert!((8.5e6..9.6e6).contains(&results.number("goodput_bps.tx")));
    let marked = results.count("path.forward.tally.marked");
    assert!(marked > 20 && marked.abs_diff(results.count("ecn.ce_fed_back")) <= 15);
    assert_eq!(results.count("ecn.connections.accecn"), 1);
    assert!(results.count("payload.verified") > 3_000_000);
    assert_eq!(results.field("flows.0.series.cwnd").as_array().unwrap().len(), 300);
    assert!(results.count("pcap.written") > 2000);
}

#[test]
fn the_seed_decides_the_run() {
    let lossy = |seed| {
        simulate(&format!("--set path.loss.probability=1% --set seed={seed}")).json["flows"].take()
    };
    assert!(lossy(1) == lossy(1) && lossy(1) != lossy(2));
}

#[test]
fn the_summary_says_what_the_path_did_to_ecn() {
    let results = simulate("--set path.middleboxes=strip-option");
    assert!(results.stdout.contains("no AccECN option"));
    assert_eq!(results.count("ecn.faults.option_absent"), 1);
    let results = simulate("--set path.middleboxes=bleach");
    assert!(results.stdout.contains("the path cleared the ECN field"));
    assert_eq!((results.count("ecn.faults.bleached"), results.count("ecn.ce_fed_back")), (1, 0));
}

#[test]
fn verified_data_passes_middleboxes_that_rewrite_it_and_offloads() {
    let results = simulate(
        "--set path.strip.kinds=8 --set path.strip.unknown=true --set path.shift.by=3000000000 \
         --set path.split=500 --set path.merge.size=1000 --set path.merge.hold=1ms \
         --set flow.0.nic.tso=legacy --set flow.0.nic.lro=ace-safe",
    );
    assert_eq!((results.status, results.count("integrity_errors")), (Some(0), 0));
    assert!(
        results.count("payload.verified") > MB as u64 && results.count("packets.aggregates") > 0
    );
    for deed in ["stripped", "split", "merged"] {
        assert!(results.count(&format!("path.forward.tally.{deed}")) > 0, "{deed}");
    }
}

#[test]
fn a_bad_scenario_names_the_key() {
    for (flags, expected) in [
        ("--set path.forward.aqm.kind=red", "expected one of tail-drop"),
        ("--set path.loss.kind=burst", "path.loss.probability: it is missing"),
        ("--set path.black_hole=true", "path.forward.black_hole"),
        ("--set path.split=0", "path.forward.split: must be at least 1"),
        ("--set path.merge.size=3000", "path.merge.hold: it is missing"),
        ("--set flow.0.nic.tso=yes", "expected one of legacy"),
        ("--set flow.0.workloads=rr", "the nearest is flow.0.workload"),
        ("--set warmup=3s", "no time to measure"),
    ] {
        simulate(flags).assert_refused(expected);
    }
}

#[test]
fn a_flow_has_its_name_and_leaves_the_link_to_the_others_when_it_stops() {
    let scenario = file(
        b"duration = '8s'\n[path]\nrate = '10Mbps'\ndelay = '5ms'\naqm.kind = 'fq-codel'\n\
          [[flow]]\nname = 'early'\nstop = '4s'\n[[flow]]",
    );
    let results = Tidemark::start(&format!("sim {}", scenario.display())).finish();
    assert!(results.stdout.contains("\nearly "), "{}", results.stdout);
    assert_eq!(results.number("flows.0.duration_s"), 4.0);
    assert!((4.3e6..5.3e6).contains(&results.number("flows.0.goodput_bps.tx")));
    let delivered = |flow, at| results.count(&format!("flows.{flow}.series.delivered.{at}"));
    assert_eq!(delivered(0, 499), delivered(0, 799));
    assert!(delivered(1, 799) - delivered(1, 499) > 3_300_000);
    simulate("--set flow.0.stop=0s").assert_refused("it must come after start");
}
