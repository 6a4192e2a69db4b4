//! `load` on net_tap, with Linux as the server.

use std::io::{self, Read, Write};

use crate::bed::{V4, V6, cores, isolated, load_on_tap, lose, make_tap};
use crate::linux::{Nginx, echo_server, listen, pattern};

fn loads_linux(workers: usize) {
    isolated(&["nginx"], || {
        make_tap();
        echo_server();
        let nginx = Nginx::start();
        let flags = format!("--connections 16 --duration 300ms {}", cores(workers));
        let mut requests = 0;
        for family in [V4, V6] {
            let http = load_on_tap(family, 80, &format!("{flags} --workload http --path /file"));
            requests += http.succeed().answered();
            for workload in ["rr", "crr"] {
                let flags = format!("{flags} --workload {workload} --size 3000 --verify");
                load_on_tap(family, 7, &flags).succeed().answered();
            }
        }
        assert_eq!(nginx.requests(), requests);
    });
}

#[test]
fn one_worker_loads_nginx_and_an_echo_server_with_no_failure() {
    loads_linux(1);
}

#[test]
fn two_workers_load_nginx_and_an_echo_server_with_no_failure() {
    loads_linux(2);
}

#[test]
fn verified_exchanges_survive_five_percent_loss_each_way() {
    isolated(&["nft"], || {
        make_tap();
        echo_server();
        lose(5);
        let flags = "--workload rr --size 100kB --verify --connections 8 --duration 1s";
        let results = load_on_tap(V4, 7, flags).succeed();
        assert!(results.count("requests.completed") > 0 && results.count("tcp.retransmits") > 0);
    });
}

#[test]
fn send_and_recv_stream_the_pattern() {
    isolated(&[], || {
        make_tap();
        // A sink that finds other bytes closes with data unread, which resets the connection.
        listen(9, |mut stream| {
            let (expected, mut received) = (pattern(251 * 100), vec![0; 251 * 100]);
            while stream.read_exact(&mut received).is_ok() && received == expected {}
            Ok(())
        });
        listen(19, |mut stream| -> io::Result<()> {
            let block = pattern(251 * 100);
            loop {
                stream.write_all(&block)?;
            }
        });
        for (port, workload, way) in [(9, "send", "tx"), (19, "recv", "rx")] {
            let flags = format!("--workload {workload} --verify --connections 2 --duration 300ms");
            let results = load_on_tap(V6, port, &flags).succeed();
            assert!(results.count(&format!("bytes.{way}")) > 100_000);
            assert_eq!(
                (results.count("connections.opened"), results.count("connections.failed")),
                (2, 0)
            );
        }
    });
}

#[test]
fn a_paused_server_cannot_hide_its_pause_from_a_fixed_rate() {
    isolated(&["nginx"], || {
        make_tap();
        let nginx = Nginx::start();
        let flags = "--path /file --rate 1000 --connections 4 --duration 2s --interval 100ms";
        let mut load = load_on_tap(V4, 80, flags);
        load.await_line("req/s");
        nginx.process.signal("STOP");
        std::thread::sleep(std::time::Duration::from_secs(1));
        nginx.process.signal("CONT");
        // Half of the requests fell due in the pause, and the worst tenth in its first 200 ms.
        // A closed loop would have seen four slow ones.
        assert!(load.succeed().number("latency_us.p90") > 780_000.0);
    });
}
