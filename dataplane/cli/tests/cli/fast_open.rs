//! Fast Open against Linux, in both roles.

use crate::bed::{V4, V6, isolated, load_on_tap, make_tap, serve_on_tap};
use crate::linux::Nginx;
use crate::process::shell;

/// One of Linux's counters.
fn linux(name: &str) -> u64 {
    let line = shell(&format!("nstat -asz TcpExt{name} | tail -1"));
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
fn linux_gets_a_cookie_and_has_its_requests_answered_from_the_syn() {
    isolated(&["curl", "nstat"], || {
        shell("echo 1 > /proc/sys/net/ipv4/tcp_fastopen");
        let server = serve_on_tap("--set tcp.fast_open=true");
        for family in [V4, V6, V4, V6, V4, V6] {
            let url = format!("http://{}/bytes/50000", family.ours_at(80));
            let size = shell(&format!("curl -sgm 20 --tcp-fastopen {url} | wc -c"));
            assert_eq!(size.trim(), "50000");
        }
        let served = server.stop();
        let counts = ["cookie_requests", "accepted", "declined"];
        assert_eq!(counts.map(|it| served.count(&format!("tcp.fast_open.{it}"))), [2, 4, 0]);
        assert_eq!(["TCPFastOpenActive", "TCPFastOpenActiveFail"].map(linux), [4, 0]);
    });
}

#[test]
fn a_load_puts_its_requests_on_the_syn_to_linux_and_falls_back_where_that_is_off() {
    isolated(&["nginx", "nstat"], || {
        make_tap();
        let flags = "--path /file -c 1 -n 20 --requests-per-connection 1 --set tcp.fast_open=true";
        for (sysctl, accepted, pauses) in [("0x402", 19, 0), ("0", 0, 1)] {
            shell(&format!("echo {sysctl} > /proc/sys/net/ipv4/tcp_fastopen"));
            let nginx = Nginx::start();
            for family in [V4, V6] {
                let before = linux("TCPFastOpenPassive");
                let load = load_on_tap(family, 80, flags).succeed();
                assert_eq!((load.answered(), nginx.take_log(20).len()), (20, 20));
                assert_eq!(load.count("tcp.fast_open.accepted"), accepted);
                assert_eq!(load.count("tcp.fast_open.pauses").min(1), pauses);
                assert_eq!(linux("TCPFastOpenPassive") - before, accepted);
            }
        }
    });
}
