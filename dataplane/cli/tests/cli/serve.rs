//! `serve` on net_tap, with Linux as the client.

use std::io::{Read, Write};
use std::process::Command;
use std::time::Duration;

use crate::bed::{Family, V4, V6, cores, isolated, lose, serve_on_tap};
use crate::linux::{MB, connect, echo, echo_after, noise, pattern};
use crate::process::shell;

fn ping_and_curl(family: Family) {
    let pings = shell(&format!("ping -c 3 -i 0.01 -w 10 -s 1000 {}", family.ours));
    // With a deadline, ping sends more than its count while it waits.
    assert!(pings.matches("bytes from").count() >= 3 && !pings.contains("wrong data"), "{pings}");
    let url = format!("http://{}/bytes/100000", family.ours_at(80));
    let curl = Command::new("curl")
        .args(["-sSfg", "--noproxy", "*", "-m", "30", &url, &url])
        .output()
        .unwrap();
    assert!(curl.stdout == pattern(100_000).repeat(2), "{}", String::from_utf8_lossy(&curl.stderr));
}

fn thousand_connections(family: Family) {
    let mut streams: Vec<_> = (0..1000).map(|_| connect(family.ours_at(7))).collect();
    for (seed, stream) in (0..).zip(&mut streams) {
        stream.write_all(&noise(seed, 3000)).unwrap();
    }
    for (seed, stream) in (0..).zip(&mut streams) {
        let mut reply = [0; 3000];
        stream.read_exact(&mut reply).unwrap();
        assert!(reply[..] == noise(seed, 3000), "connection {seed} got other data");
    }
}

fn serves_linux(workers: usize) {
    isolated(&["ping", "curl"], || {
        let server = serve_on_tap(&cores(workers));
        for family in [V4, V6] {
            ping_and_curl(family);
            echo(family.ours_at(7), 100 * MB);
            thousand_connections(family);
        }
        let results = server.stop();
        assert_eq!(results.count("connections.opened"), 2 * 1002);
        assert_eq!(results.count("connections.failed"), 0);
        assert!(results.count("bytes.rx") > 206 * MB as u64);
        for worker in 0..workers {
            assert!(results.count(&format!("workers.{worker}.connections")) > 500);
        }
    });
}

#[test]
fn one_worker_answers_ping_curl_a_long_echo_and_a_thousand_connections() {
    serves_linux(1);
}

#[test]
fn two_workers_answer_ping_curl_a_long_echo_and_a_thousand_connections() {
    serves_linux(2);
}

fn echoes_under_loss(workers: usize) {
    isolated(&["nft"], || {
        let server = serve_on_tap(&cores(workers));
        lose(1);
        std::thread::scope(|scope| {
            for family in [V4, V6] {
                scope.spawn(move || echo(family.ours_at(7), 100 * MB));
            }
        });
        let results = server.stop();
        assert!(results.count("tcp.retransmits") > 0 && results.count("tcp.out_of_order") > 0);
    });
}

#[test]
fn one_worker_echoes_100_mb_through_one_percent_loss_each_way() {
    echoes_under_loss(1);
}

#[test]
fn two_workers_echo_100_mb_through_one_percent_loss_each_way() {
    echoes_under_loss(2);
}

fn outlasts_a_stall(workers: usize) {
    isolated(&[], || {
        let server = serve_on_tap(&cores(workers));
        std::thread::scope(|scope| {
            for family in [V4, V6] {
                scope.spawn(move || echo_after(Duration::from_secs(3), family.ours_at(7), 60 * MB));
            }
        });
        assert!(server.stop().count("tcp.window_probes") > 0);
    });
}

#[test]
fn one_worker_outlasts_a_reader_that_stalls_for_three_seconds() {
    outlasts_a_stall(1);
}

#[test]
fn two_workers_outlast_a_reader_that_stalls_for_three_seconds() {
    outlasts_a_stall(2);
}

#[test]
fn source_sends_the_pattern_and_discard_closes_after_the_peer() {
    isolated(&[], || {
        let server = serve_on_tap("");
        let mut received = vec![0; MB];
        connect(V4.ours_at(19)).read_exact(&mut received).unwrap();
        assert!(received == pattern(MB));
        let mut sink = connect(V6.ours_at(9));
        sink.write_all(&received).unwrap();
        sink.shutdown(std::net::Shutdown::Write).unwrap();
        assert_eq!(sink.read(&mut received).unwrap(), 0);
        assert_eq!(server.stop().count("bytes.rx"), MB as u64);
    });
}

#[test]
fn tshark_reads_a_capture_with_no_warning() {
    isolated(&["tshark", "ping", "curl"], || {
        let server = serve_on_tap(&format!("--pcap run.pcap {}", cores(2)));
        ping_and_curl(V4);
        ping_and_curl(V6);
        let results = server.stop();
        let frames = |filter: &str| {
            let file = results.folder.path().join("run.pcap");
            let checks = "-o tcp.check_checksum:TRUE -o ip.check_checksum:TRUE";
            shell(&format!("tshark -n -r {} {checks} -Y '{filter}'", file.display()))
        };
        // A full window is the peer's doing, and a D-SACK answers the peer's own probe. Linux
        // writes a checksum of zero as 0xffff.
        let ours = "!tcp.analysis.window_full && !tcp.options.sack.dsack \
                    && !(tcp.checksum == 0xffff && tcp.dstport == 80)";
        assert_eq!(
            frames(&format!("_ws.malformed || (_ws.expert.severity >= warning && {ours})")),
            ""
        );
        assert_eq!(frames("http.response.code == 200").lines().count(), 4);
        assert_eq!(frames("frame").lines().count() as u64, results.count("pcap.written"));
    });
}
