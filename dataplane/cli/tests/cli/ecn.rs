//! ECN against the host's kernel, set to have no AccECN.

use crate::bed::{Family, V4, V6, isolated, load_on_tap, make_tap, serve_on_tap};
use crate::linux::{MB, echo, echo_server};
use crate::nftables::{self, Rule};
use crate::process::{Ended, shell};

fn set_linux_ecn(mode: u8) {
    shell(&format!("echo {mode} > /proc/sys/net/ipv4/tcp_ecn"));
}

/// Marks every tenth ECN-capable packet, each way.
fn mark(family: Family) -> [Rule; 2] {
    ["input", "postrouting"].map(|hook| nftables::mark(hook, family, "numgen inc mod 10 == 5"))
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
        let rules = [V4, V6].map(mark);
        for (linux, mode) in [(1, "classic"), (0, "off")] {
            set_linux_ecn(linux);
            let server = serve_on_tap("");
            echo(V4.ours_at(7), MB);
            echo(V6.ours_at(7), MB);
            for rule in rules.as_flattened() {
                rule.assert_worked();
            }
            assert_agreed(&server.stop(), mode);
        }
    });
}

#[test]
fn a_client_falls_back_to_classic_ecn_and_to_none() {
    isolated(&["nft"], || {
        make_tap();
        echo_server();
        let [v4, v6] = [V4, V6].map(mark);
        for (linux, mode, family, rules) in
            [(2, "classic", V4, &v4), (2, "classic", V6, &v6), (0, "off", V4, &v4)]
        {
            set_linux_ecn(linux);
            let flags = "--workload rr --size 100kB --verify --connections 2 --duration 300ms";
            let results = load_on_tap(family, 7, flags).succeed();
            results.answered();
            for rule in rules {
                rule.assert_worked();
            }
            assert_agreed(&results, mode);
        }
    });
}
