//! `rfc9411 --quick` against routers whose limits are known.

use crate::bed::isolated;
use crate::device::{TOOLS, cable, forward, through};
use crate::process::shell;

/// Checks that the test of `section` finds its `figure` within a tenth of `limit`, and credits it to the device.
#[track_caller]
fn assert_finds(section: &str, table: &str, figure: &str, limit: f64) {
    let ended =
        through(&format!("rfc9411 --quick --tests {section}"), &format!("[rfc9411]\n{table}"));
    assert_eq!(ended.status, Some(0));
    for test in ended.field("tests").as_array().unwrap() {
        let found = test[figure].as_f64().unwrap();
        eprintln!("{section}, {}: {figure} {found:.0} for a limit of {limit}", test["variant"]);
        assert!(
            (found / limit - 1.0).abs() < 0.1 && test["limited_by"] == "device",
            "{}",
            test["reason"]
        );
    }
}

#[test]
#[ignore = "make accept"]
fn a_limit_on_new_connections_is_found() {
    isolated(TOOLS, || {
        cable();
        forward("tcp flags syn / syn,ack limit rate over 2000/second burst 50 packets drop");
        assert_finds(
            "7.2",
            "connection_rate = 5000\nobject_sizes = '1kB'",
            "connections_per_second",
            2000.0,
        );
        assert_finds("7.6", "object_sizes = '1kB'", "connections_per_second", 2000.0);
    });
}

#[test]
#[ignore = "make accept"]
fn a_limit_on_open_connections_is_found() {
    isolated(TOOLS, || {
        cable();
        forward("ct state new ct count over 3000 drop");
        assert_finds(
            "7.5",
            "connection_rate = 4000\nconnections = 8000",
            "concurrent_connections",
            3000.0,
        );
    });
}

#[test]
#[ignore = "make accept"]
fn a_limit_on_throughput_is_found() {
    isolated(TOOLS, || {
        cable();
        shell("tc qdisc add dev r0 root tbf rate 200mbit burst 64kb latency 20ms");
        let table = "throughput = '500Mbps'\nobject_sizes = ['16kB', '256kB', 'mix']";
        assert_finds("7.3", table, "throughput_bps", 200e6);
    });
}

#[test]
#[ignore = "make accept"]
fn one_reset_in_a_thousand_connections_fails_validation() {
    isolated(TOOLS, || {
        cable();
        for choice in ["inc", "random"] {
            forward(&format!(
                "tcp flags syn / syn,ack numgen {choice} mod 1000 == 999 reject with tcp reset"
            ));
            let ended = through(
                "rfc9411 --quick --tests 7.2",
                "[rfc9411]\nconnection_rate = 4000\nobject_sizes = '1kB'",
            );
            assert!(ended.status == Some(1) && ended.field("tests.0.valid") == false);
            assert!(
                ended.field("tests.0.reason").as_str().unwrap().contains("reset by the device")
            );
        }
    });
}
