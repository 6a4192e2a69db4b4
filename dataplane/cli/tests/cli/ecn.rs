//! ECN against the host's kernel, set to have no AccECN.

use crate::bed::{V4, V6, filter, isolated, load_on_tap, make_tap, serve_on_tap};
use crate::linux::{MB, echo, echo_server};
use crate::process::{Ended, shell};

fn set_linux_ecn(mode: u8) {
    shell(&format!("echo {mode} > /proc/sys/net/ipv4/tcp_ecn"));
}

/// Marks every tenth ECN-capable packet, each way.
fn mark() {
    for hook in ["input", "postrouting"] {
        for ip in ["ip", "ip6"] {
            filter(hook, &format!("{ip} ecn ect0 numgen inc mod 10 == 5 {ip} ecn set ce"));
        }
    }
}

#[track_caller]
fn assert_agreed(results: &Ended, mode: &str) {
    assert!(results.count("connections.opened") > 0);
    assert_eq!(
        results.count(&format!("ecn.connections.{mode}")),
        results.count("connections.opened")
    );
    for counter in ["ecn.ce_received", "ecn.ce_fed_back", "ecn.reductions"] {
        assert_eq!(results.count(counter) > 0, mode == "classic", "{counter}");
    }
}

#[test]
fn a_server_falls_back_to_classic_ecn_and_to_none() {
    isolated(&["nft"], || {
        mark();
        for (linux, mode) in [(1, "classic"), (0, "off")] {
            set_linux_ecn(linux);
            let server = serve_on_tap("");
            echo(V4.ours_at(7), MB);
            echo(V6.ours_at(7), MB);
            assert_agreed(&server.stop(), mode);
        }
    });
}

#[test]
fn a_client_falls_back_to_classic_ecn_and_to_none() {
    isolated(&["nft"], || {
        make_tap();
        echo_server();
        mark();
        for (linux, mode, family) in [(2, "classic", V4), (2, "classic", V6), (0, "off", V4)] {
            set_linux_ecn(linux);
            let flags = "--workload rr --size 100kB --verify --connections 2 --duration 300ms";
            let results = load_on_tap(family, 7, flags).succeed();
            results.answered();
            assert_agreed(&results, mode);
        }
    });
}
