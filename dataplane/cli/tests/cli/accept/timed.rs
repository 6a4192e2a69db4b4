//! Rates and latencies against the clock.

use std::thread::sleep;
use std::time::Duration;

use crate::bed::{V4, isolated, load_on_tap, make_tap};
use crate::linux::Nginx;
use crate::process::{Ended, Tidemark};

const FIVE_SECONDS: &str = "--warmup 500ms --duration 5s";

#[track_caller]
fn assert_rate(results: &Ended, asked: f64) {
    let achieved = results.number("requests.per_second");
    eprintln!("asked for {asked} requests/s, achieved {achieved}");
    results.answered();
    assert!((achieved / asked - 1.0).abs() <= 0.01);
}

#[test]
#[ignore = "make accept"]
fn a_pause_of_one_second_in_ten_puts_p99_at_nine_tenths_of_a_second() {
    isolated(&["nginx"], || {
        make_tap();
        let nginx = Nginx::start();
        let mut load = load_on_tap(V4, 80, "--path /file --rate 1k --connections 16 -d 10s");
        load.await_line(" 4 s ");
        nginx.process.signal("STOP");
        sleep(Duration::from_secs(1));
        nginx.process.signal("CONT");
        let results = load.succeed();
        assert!((850e3..950e3).contains(&results.number("latency_us.p99")));
        assert_rate(&results, 1e3);
    });
}

#[test]
#[ignore = "make accept"]
fn low_rates_against_nginx_are_met_within_one_percent() {
    isolated(&["nginx"], || {
        make_tap();
        let _nginx = Nginx::start();
        for rate in [1e2, 1e3, 1e4] {
            let flags = format!("--path /file --rate {rate} --connections 64 {FIVE_SECONDS}");
            assert_rate(&load_on_tap(V4, 80, &flags).succeed(), rate);
        }
    });
}

#[test]
#[ignore = "make accept"]
fn high_rates_over_memif_are_met_within_one_percent() {
    isolated(&[], || {
        let server = Tidemark::serve("--port memif:@link --addr 198.18.0.1/24 --listen 7=echo");
        let load = "load --port memif:@link --addr 198.18.0.2/24 --target 198.18.0.1:7";
        for (rate, arrivals) in [(1e5, "even"), (1e6, "even"), (1e6, "poisson")] {
            let flags = format!("--rate {rate} --arrivals {arrivals} {FIVE_SECONDS}");
            assert_rate(&Tidemark::start(&format!("{load} {flags}")).succeed(), rate);
        }
        server.stop();
    });
}

#[test]
#[ignore = "make accept"]
fn connection_rates_and_bit_rates_are_met_within_one_percent() {
    let _turn = crate::bed::turn();
    let connects =
        [1e2, 1e4, 1e5, 5e5].map(|rate| ("crr --connect-rate", rate, "connections.per_second"));
    let opens = [("idle -c 3M --connect-rate", 5e5, "connections.per_second")];
    let bits = [1e6, 1e8, 1e9, 1e10].into_iter().flat_map(|rate| {
        [
            ("send -c 8 --bitrate", rate, "goodput_bps.tx"),
            ("recv -c 8 --bitrate", rate, "goodput_bps.rx"),
        ]
    });
    let misses = connects.into_iter().chain(opens).chain(bits).filter(|(flags, asked, field)| {
        let results =
            Tidemark::start(&format!("demo --workload {flags} {asked} {FIVE_SECONDS}")).succeed();
        eprintln!("asked for {flags} {asked}, achieved {}", results.number(field));
        (results.number(field) / asked - 1.0).abs() > 0.01
    });
    assert_eq!(Vec::from_iter(misses), []);
}

#[test]
#[ignore = "make accept"]
fn find_max_finds_the_limit_of_a_rate_limited_nginx_within_ten_percent() {
    isolated(&["nginx"], || {
        make_tap();
        let _nginx = Nginx::start();
        let results = load_on_tap(V4, 80, "--path /limited --find-max --connections 8").succeed();
        assert_eq!(results.field("find_max.converged"), true);
        assert!((180.0..=220.0).contains(&results.number("find_max.rate")));
    });
}
