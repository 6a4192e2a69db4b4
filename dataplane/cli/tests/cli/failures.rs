//! Runs that fail whatever their thresholds say.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use crate::bed::{V4, V6, filter, isolated, load_on_tap, make_tap};
use crate::linux::listen;
use crate::process::Tidemark;

#[track_caller]
fn assert_fails(load: Tidemark, cause: &str) {
    let started = Instant::now();
    let results = load.finish();
    // The handshake alone would be tried for three minutes.
    assert!(started.elapsed() < Duration::from_secs(15));
    assert_eq!(results.status, Some(1));
    assert!(results.stderr.lines().last().unwrap().contains(cause));
    assert!(results.field("failure").as_str().unwrap().contains(cause));
    assert_eq!(results.count("mbufs.leaked"), 0);
}

#[test]
fn a_dead_target_ends_the_run_on_time_with_its_cause() {
    isolated(&["nft"], || {
        make_tap();
        filter("input", "tcp dport 81 drop");
        let flags = "--connections 4 --duration 400ms --set link_timeout=2s";
        let absent = |addr: String, target| {
            Tidemark::start(&format!("load --port tap:tm0 {addr} --target {target} {flags}"))
        };
        assert_fails(absent(V4.addr(), "198.18.0.77:80"), "no ARP");
        assert_fails(absent(V6.addr(), "[2001:db8::77]:80"), "NDP reply");
        assert_fails(load_on_tap(V4, 80, flags), "refused");
        assert_fails(load_on_tap(V4, 81, flags), "timed out");
    });
}

#[test]
fn a_server_that_accepts_and_never_answers_fails_the_run() {
    isolated(&[], || {
        make_tap();
        listen(7, |mut stream| std::io::copy(&mut stream, &mut std::io::sink()).map(drop));
        assert_fails(load_on_tap(V4, 7, "--duration 300ms"), "no request was answered");
    });
}

#[test]
fn corrupt_data_fails_the_run() {
    isolated(&[], || {
        make_tap();
        listen(7, |mut stream| {
            let mut request = [0; 64];
            loop {
                stream.read_exact(&mut request)?;
                request[63] ^= 1;
                stream.write_all(&request)?;
            }
        });
        assert_fails(
            load_on_tap(V4, 7, "--size 64 --verify --connections 1 --duration 200ms"),
            "corrupt",
        );
    });
}
