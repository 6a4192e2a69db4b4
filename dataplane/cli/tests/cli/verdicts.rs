//! What a run that went wrong reports, and whom it blames.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use crate::bed::{V4, filter, isolated, load_on_tap, make_tap, serve_on, turn};
use crate::linux::{echo_server, listen};
use crate::process::{Ended, Tidemark, file, run, shell};

fn load_on_memif(port: u16, flags: &str) -> Tidemark {
    let target = V4.ours_at(port);
    Tidemark::start(&format!(
        "load --port memif:@link --addr 198.18.0.1/24 --target {target} {flags}"
    ))
}

/// The names of the thresholds that were missed.
fn missed(results: &Ended) -> Vec<&str> {
    let verdicts = results.field("thresholds").as_array().unwrap().iter();
    verdicts.filter(|it| it["held"] == false).map(|it| it["name"].as_str().unwrap()).collect()
}

#[track_caller]
fn assert_shows(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no `{part}` in: {text}"));
}

fn page(results: &Ended) -> String {
    let report =
        run(&format!("report {}/run.json --html page.html", results.folder.path().display()));
    std::fs::read_to_string(report.folder.path().join("page.html")).unwrap()
}

#[test]
fn a_server_that_is_killed_or_stopped_fails_the_run_and_takes_the_blame() {
    isolated(&[], || {
        for signal in ["KILL", "STOP"] {
            let server = serve_on("memif:@link", "");
            let mut load = load_on_memif(80, "--path / -R 5k -d 4s --max-errors 0 --max-p99 50ms");
            load.await_line("req/s");
            server.child.signal(signal);
            let results = load.finish();
            assert_eq!((results.status, missed(&results)), (Some(1), vec!["p99", "errors"]));
            let [completed, failed, cut_off, unsent, unanswered] =
                ["completed", "failed", "cut_off", "unsent", "unanswered"]
                    .map(|name| results.count(&format!("requests.{name}")));
            assert!(cut_off == 256 && unsent > 0 && unanswered == cut_off + unsent);
            // The schedule starts with the first connection.
            assert!((15_000..=20_000).contains(&(completed + failed + cut_off + unsent)));
            assert_eq!(results.field("limited_by"), "connections");
            assert!((1.0..3.5).contains(&results.number("outages.0.from_s")));
            let parts =
                ["256 cut off", "unsent", "unanswered", "198.18.0.2:80 stopped answering at"];
            assert_shows(&results.stdout, &parts);
            assert_shows(&page(&results), &["<th>cut off<th>unsent", "stopped answering at"]);
            assert!(
                results.stderr.contains("overdue") && !results.stdout.contains("tidemark itself")
            );
        }
    });
}

#[test]
fn connections_that_hang_until_the_end_count_in_the_latency() {
    isolated(&[], || {
        make_tap();
        listen(7, |mut stream| {
            static ACCEPTED: AtomicU32 = AtomicU32::new(0);
            let (answers, mut request) = (ACCEPTED.fetch_add(1, Ordering::Relaxed) == 0, [0; 64]);
            loop {
                stream.read_exact(&mut request)?;
                stream.write_all(if answers { &request } else { &[] })?;
            }
        });
        let results = load_on_tap(V4, 7, "-c 10 -d 1s --max-latency 500ms").finish();
        assert_eq!((results.status, missed(&results)), (Some(1), vec!["max"]));
        assert_eq!(results.count("requests.cut_off"), 9);
        assert!(results.number("thresholds.0.measured") > 1e6);
    });
}

#[test]
fn a_thousand_huge_requests_that_the_end_overtakes_are_all_reset_and_cut_off() {
    isolated(&[], || {
        let _server = serve_on("memif:@link", "");
        let results = load_on_memif(7, "--size 200MB -c 1k -d 1s").finish();
        let opened = results.count("connections.opened");
        assert_eq!((results.status, opened), (Some(1), 1000));
        assert_eq!(results.count("requests.cut_off") + results.count("requests.completed"), opened);
        assert_eq!(results.count("connections.closed"), opened);
        // Echoes that were still on their way draw resets too.
        assert!(results.count("tcp.resets_sent") >= results.count("requests.cut_off"));
    });
}

#[test]
fn one_target_that_refuses_is_an_error_though_the_other_answers() {
    isolated(&[], || {
        make_tap();
        echo_server();
        let flags = format!("--target {} -c 4 -d 1s --max-errors 0", V4.linux_at(8));
        let results = load_on_tap(V4, 7, &flags).finish();
        assert_eq!((results.status, missed(&results)), (Some(1), vec!["errors"]));
        assert!(results.count("requests.completed") > 0);
        assert_shows(&results.stdout, &["198.18.0.1:8 never answered (refused)"]);
    });
}

#[test]
fn ports_that_run_out_are_an_error_with_a_remedy() {
    let _turn = turn();
    let mut demo =
        Tidemark::start("demo --workload crr --set tcp.timestamps=false -d 50s --max-errors 0");
    demo.await_line(" 0 req/s");
    demo.child.signal("TERM");
    let results = demo.finish();
    assert_eq!((results.status, missed(&results)), (Some(1), vec!["errors"]));
    assert_shows(&results.stdout, &["the source ports ran out", "give --addr a range"]);
    assert!(!results.stdout.contains("stopped answering"));
}

#[test]
fn a_load_that_is_itself_stopped_takes_the_blame() {
    isolated(&[], || {
        let _server = serve_on("memif:@link", "");
        let mut load = load_on_memif(80, "--path / -R 100k -d 3s --interval 200ms --max-errors 0");
        load.await_line("p99");
        load.child.signal("STOP");
        std::thread::sleep(Duration::from_secs(1));
        load.child.signal("CONT");
        let results = load.succeed();
        assert_eq!(results.field("limited_by"), "generator");
        assert!(results.number("workers.0.paused_s") >= 1.0);
        assert_shows(&results.stdout, &["tidemark itself fell behind"]);
        assert_eq!(results.field("outages").as_array().unwrap().len(), 0);
    });
}

#[test]
fn a_run_that_verifies_nothing_says_so_and_one_that_receives_nothing_fails() {
    isolated(&[], || {
        let _server = serve_on("memif:@link", "");
        let unverified = load_on_memif(80, "--path / --verify -d 300ms").succeed();
        assert_shows(&unverified.stdout, &["--verify could not check"]);
        let silent = load_on_memif(9, "--workload recv -d 300ms").finish();
        assert_eq!(silent.status, Some(1));
        assert_shows(&silent.stderr, &["nothing was received"]);
    });
}

#[test]
fn handshakes_that_a_full_firewall_holds_back_are_neither_open_nor_timed_out() {
    isolated(&["nft"], || {
        make_tap();
        echo_server();
        filter("input", "tcp dport 7 tcp flags & syn == syn numgen inc mod 100000 ge 50 drop");
        let results = load_on_tap(V4, 7, "--workload idle -c 80 -d 1s --interval 500ms").succeed();
        let names =
            ["series.1.connections.open", "series.1.connections.opening", "connects.cut_off"];
        assert_eq!(names.map(|name| results.count(name)), [50, 30, 30]);
        assert_eq!(
            results.count("connects.errors.timed_out") + results.count("connections.failed"),
            0
        );
        assert_shows(&results.stdout, &["50 opened", "30 cut off by the end"]);
        assert_shows(&results.stderr, &["50 open", "30 opening"]);
    });
}

#[test]
fn the_page_of_a_search_leads_with_the_rate_that_was_found() {
    let _turn = turn();
    let mut results =
        Tidemark::start("demo --find-max -R 1k --max-p99 10s -d 2s --interval 200ms").succeed();
    assert!(results.number("find_max.rate") > results.number("requests.per_second") / 4.0);
    assert_eq!(results.field("thresholds.0.held"), true);
    results.json["find_max"]["rate"] = 123_000.0.into();
    std::fs::write(results.folder.path().join("run.json"), results.json.to_string()).unwrap();
    assert_shows(&page(&results), &["highest rate that held<td>123k<td>"]);
}

#[test]
fn a_goodput_in_bytes_is_not_read_as_bits() {
    run("demo --min-goodput 100MBps").assert_refused("100MBps");
    let in_bits = file(b"thresholds.goodput = '100Mbps'");
    assert_eq!(run(&format!("check {}", in_bits.display())).status, Some(0));
}

#[test]
fn a_tap_that_is_down_counts_each_lost_frame_once() {
    isolated(&[], || {
        make_tap();
        echo_server();
        let mut load = load_on_tap(V4, 7, "-c 70 -R 500 -d 2s --interval 100ms");
        load.await_line("70 open");
        shell("ip link set tm0 down");
        let results = load.finish();
        let lost = results.count("drops.port_tx_error") + results.count("drops.port_link_down");
        assert!((70..=results.count("packets.tx")).contains(&lost), "{lost}");
    });
}
