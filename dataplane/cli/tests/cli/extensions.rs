//! The extensions between two processes, and against a kernel that has none of them.

use crate::bed::{V4, V6, isolated, load_on_tap, make_tap, serve_on, serve_on_tap};
use crate::linux::{MB, echo, echo_server};
use crate::process::{Tidemark, run};

const KEYS: [&str; 3] = ["edo", "extended_options", "seq64"];
const EXCHANGES: &str = "--workload rr --size 50kB --verify --connections 4 --duration 300ms";

#[test]
fn each_runs_over_memif() {
    isolated(&[], || {
        for (key, more) in
            KEYS.into_iter().zip(["option_padding=200", "option_padding=200", "exid_seq64=0xabcd"])
        {
            let keys = format!("--set tcp.{key}=true --set tcp.{more} --set tcp.sharing=ensemble");
            let server = serve_on("memif:@link", &keys);
            let ends = "--port memif:@link --addr 198.18.0.1/24 --target 198.18.0.2:7";
            let load = Tidemark::start(&format!("load {ends} {EXCHANGES} {keys}")).succeed();
            load.answered();
            assert!(
                load.stdout.contains(&format!("4 {}", key.replace('_', " "))),
                "{}",
                load.stdout
            );
            for results in [load, server.stop()] {
                assert_eq!(results.count(&format!("extensions.connections.{key}")), 4);
            }
        }
    });
}

#[test]
fn a_server_falls_back_for_linux() {
    isolated(&[], || {
        for key in KEYS {
            let server = serve_on_tap(&format!("--set tcp.{key}=true --set tcp.sharing=temporal"));
            echo(V4.ours_at(7), MB);
            echo(V6.ours_at(7), MB);
            assert_eq!(server.stop().count(&format!("extensions.fallbacks.{key}")), 2);
        }
    });
}

#[test]
fn a_client_falls_back_for_linux_unless_it_requires_64_bits() {
    isolated(&[], || {
        make_tap();
        echo_server();
        for (key, family) in KEYS.into_iter().zip([V4, V6, V4]) {
            let flags = format!("{EXCHANGES} --set tcp.{key}=true --set tcp.receive_buffer=8GiB");
            let results = load_on_tap(family, 7, &flags).succeed();
            results.answered();
            assert_eq!(results.count(&format!("extensions.fallbacks.{key}")), 4);
            assert!(results.stdout.contains("fell back"));
        }
        let flags = format!("{EXCHANGES} --set tcp.seq64=true --set tcp.seq64_required=true");
        let results = load_on_tap(V4, 7, &flags).finish();
        assert_eq!(results.status, Some(1));
        assert!(
            results.stderr.contains("does not take 64-bit sequence numbers"),
            "{}",
            results.stderr
        );
    });
}

#[test]
fn keys_that_cannot_work_are_refused() {
    for (keys, expected) in [
        ("option_limit=1020", "the most is 1016"),
        ("option_padding=100", "it needs tcp.edo or tcp.extended_options"),
        ("edo=true --set tcp.option_padding=300", "must not exceed tcp.option_limit"),
        ("seq64_required=true", "it needs tcp.seq64"),
        ("exid_sack64=0xee64", "another option has that ExID"),
    ] {
        run(&format!("demo --set tcp.{keys}")).assert_refused(expected);
    }
}
