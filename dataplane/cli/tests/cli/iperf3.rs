//! Debian's iperf3 against `serve`, and `load` against it.

use std::io::{Read, Write};
use std::process::Command;

use serde_json::Value;

use crate::bed::{V4, V6, cores, isolated, load_on_tap, make_tap, serve_on_tap};
use crate::linux::{connect, echo_server};
use crate::process::{Background, Ended, Tidemark, file, shell, wait_for};

const LISTEN: &str = "--listen 5201=iperf3";

/// What `iperf3 -c` reports.
fn client(server: &str, flags: &str) -> Value {
    let mut command = Command::new("timeout");
    command.args(["60", "iperf3", "-J", "-c", server]).args(flags.split_whitespace());
    serde_json::from_slice(&command.output().unwrap().stdout).unwrap()
}

/// The bytes that an iperf3 reports as sent and as received, from the client to the server and back.
fn totals(report: &Value, is_reversed: bool) -> [[u64; 2]; 2] {
    assert!(report["error"].is_null(), "{}", report["error"]);
    let mut ways = ["", "_bidir_reverse"].map(|way| {
        ["sent", "received"]
            .map(|it| report["end"][format!("sum_{it}{way}")]["bytes"].as_u64().unwrap_or(0))
    });
    ways.rotate_left(is_reversed.into());
    ways
}

fn counts(results: &Ended, names: [&str; 2]) -> [u64; 2] {
    names.map(|name| results.count(&format!("iperf3.{name}")))
}

/// The end of a test cuts off what is still on its way, as it does between two iperf3s.
#[track_caller]
fn assert_arrived([sent, received]: [u64; 2], is_used: bool) {
    assert!((received > 0) == is_used && received <= sent, "{sent}, {received}");
}

#[test]
fn iperf3_runs_against_serve_in_each_mode_and_the_counts_agree() {
    isolated(&["iperf3"], || {
        let server = serve_on_tap(&format!("{LISTEN} {}", cores(2)));
        let modes = [
            "-t 1",
            "-t 1 -R",
            "-t 1 -P 4",
            "-t 1 -P 3 -R",
            "-t 1 --bidir -P 2",
            "-n 20M",
            "-n 20M -R",
            "-t 2 -R -b 40M",
        ];
        let mut sums = [[0; 2]; 2];
        for (mode, family) in modes.into_iter().zip([V4, V6].iter().cycle()) {
            let report = client(family.ours, mode);
            let is_reversed = mode.contains("-R");
            let ways = totals(&report, is_reversed);
            assert_arrived(ways[0], !is_reversed);
            assert_arrived(ways[1], is_reversed || mode.contains("bidir"));
            (0..4).for_each(|at| sums[at / 2][at % 2] += ways[at / 2][at % 2]);
            let seconds = report["end"]["sum_sent"]["seconds"].as_f64().unwrap();
            match mode {
                "-n 20M -R" => assert_eq!(ways[1], [20 << 20; 2]),
                "-t 2 -R -b 40M" => assert!(ways[1][0] as f64 * 8.0 < 41e6 * seconds, "{ways:?}"),
                _ => {}
            }
        }
        let served = server.stop();
        assert_eq!(served.count("iperf3.tests"), modes.len() as u64);
        assert_eq!(counts(&served, ["peer_sent", "received"]), sums[0]);
        assert_eq!(counts(&served, ["sent", "peer_received"]), sums[1]);
    });
}

#[test]
fn what_serve_does_not_support_gets_iperf3s_own_error_and_the_next_test_runs() {
    isolated(&["iperf3"], || {
        let server = serve_on_tap(LISTEN);
        let error = client(V4.ours, "-u -t 1")["error"].to_string();
        assert!(error.contains("not implemented"), "{error}");
        let mut greedy = connect(V4.ours_at(5201));
        greedy.write_all(&[&[b'a'; 36][..], &[0], &[0x7f; 4]].concat()).unwrap();
        let _ = greedy.read_to_end(&mut Vec::new());
        assert_arrived(totals(&client(V4.ours, "-n 20M"), false)[0], true);
        let served = server.stop();
        assert_eq!(counts(&served, ["errors.refused", "errors.protocol"]), [1, 1]);
        assert_eq!(served.count("iperf3.tests"), 1);
    });
}

#[test]
fn load_runs_against_iperf3_in_each_mode_and_the_counts_agree() {
    isolated(&["iperf3"], || {
        make_tap();
        let modes = [
            "",
            "--reverse",
            "-c 4",
            "-c 3 --reverse",
            "-c 2 --bidir",
            "--bitrate 40M",
            "--reverse --bitrate 40M",
        ];
        for (mode, family) in modes.into_iter().zip([V4, V6].into_iter().cycle()) {
            let log = file(b"");
            let mut server =
                Background::start(&format!("timeout 60 iperf3 -s -1 -J > {}", log.display()));
            wait_for("iperf3", || !shell("ss -Hltn sport = :5201").is_empty());
            let flags = format!("--workload iperf3 -d 1s --set drain=20s {mode} {}", cores(2));
            let load = load_on_tap(family, 5201, &flags).succeed();
            assert!(server.0.wait().unwrap().success());
            let report: Value = serde_json::from_slice(&std::fs::read(log).unwrap()).unwrap();
            let is_reversed = mode.contains("reverse");
            let ours = [
                counts(&load, ["sent", "peer_received"]),
                counts(&load, ["peer_sent", "received"]),
            ];
            assert_arrived(ours[0], !is_reversed);
            assert_arrived(ours[1], is_reversed || mode.contains("bidir"));
            // A server reports its own counts alone.
            let theirs = totals(&report, is_reversed);
            assert_eq!([theirs[0][1], theirs[1][0]], [ours[0][1], ours[1][0]], "{mode}");
            if mode.contains("bitrate") {
                let (bytes, end) = (ours[0][0] + ours[1][0], &report["end"]);
                let seconds = ["sum_sent", "sum_received"].map(|it| end[it]["seconds"].as_f64());
                let seconds = seconds.into_iter().flatten().fold(1.0, f64::max);
                assert!(bytes as f64 * 8.0 < 43e6 * seconds, "{ours:?} in {seconds} s");
            }
        }
    });
}

#[test]
fn a_target_that_is_no_iperf3_fails_the_run() {
    isolated(&[], || {
        make_tap();
        echo_server();
        let load = load_on_tap(V4, 7, "--workload iperf3 -d 300ms").finish();
        assert_eq!(load.status, Some(1));
        assert!(load.stderr.contains("does not speak iperf3"), "{}", load.stderr);
    });
}

#[test]
fn the_demo_runs_a_test_between_its_own_two_sides() {
    let _turn = crate::bed::turn();
    let demo = Tidemark::start("demo --bidir -c 2 -d 300ms --set drain=20s").succeed();
    assert_arrived(counts(&demo, ["sent", "peer_received"]), true);
    assert_eq!(demo.field("iperf3.peer_received"), demo.field("server.iperf3.received"));
}
