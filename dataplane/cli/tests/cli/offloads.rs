//! TSO and LRO, on the virtual ports that have them.

use crate::ace::Download;
use crate::bed::{Family, SERVICES, V4, V6, isolated, serve_on_tap};
use crate::linux::{MB, echo};
use crate::process::{Ended, Tidemark, run};

const TAP_TSO: &str = "--mtu 1486 --set tso=on";

#[test]
fn tap_cuts_aggregates_that_linux_accepts_and_is_given_none_over_ipv6() {
    isolated(&[], || {
        for (family, is_cut) in [(V4, true), (V6, false)] {
            let server = serve_on_tap(TAP_TSO);
            echo(family.ours_at(7), 5 * MB);
            let results = server.stop();
            assert_eq!(results.field("port.tso"), true);
            assert_eq!(results.count("packets.aggregates") > 0, is_cut);
            assert_eq!(results.count("drops.port_tx_error"), 0);
        }
    });
}

#[test]
fn segments_smaller_than_a_driver_cuts_are_sent_one_by_one() {
    isolated(&[], || {
        let server = serve_on_tap(&format!("{TAP_TSO} --set tcp.mss=200"));
        echo(V4.ours_at(7), MB);
        assert_eq!(server.stop().count("packets.aggregates"), 0);
    });
}

#[test]
fn tap_keeps_every_value_of_ace_on_every_segment_that_it_cuts() {
    isolated(&["nft", "tshark"], || {
        let server = serve_on_tap(&format!("{TAP_TSO} --gateway {}", V4.linux));
        Download::run().assert_right();
        let results = server.stop();
        assert_eq!(results.field("port.tso_keeps_cwr"), true);
        assert!(results.count("packets.aggregates") > 0);
    });
}

#[test]
fn an_offload_that_cannot_be_had_is_refused() {
    isolated(&[], || {
        let serve = |flags| run(&format!("serve {} {SERVICES} --duration 1ms {flags}", V4.addr()));
        serve("--port null --set lro=on").assert_refused("has no LRO");
        serve("--port null --set tso=on --set offloads=false").assert_refused("offloads is false");
    });
}

/// Has 80 requests echoed between a load on virtio-user and a server on vhost.
fn over_virtio(family: Family, server_flags: &str, load_flags: &str) -> [Ended; 2] {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("link").display().to_string();
    let server = Tidemark::serve(&format!(
        "--port vdev:net_vhost0,iface={socket},tso=1 {} {SERVICES} {server_flags}",
        family.addr(),
    ));
    let load = Tidemark::start(&format!(
        "load --port vdev:net_virtio_user0,path={socket},queue_size=1024 --addr {}/{} --target {} \
         --verify --connections 4 --requests-per-connection 20 --set load.reconnect=false \
         --duration 50s {load_flags}",
        family.linux,
        family.prefix,
        family.ours_at(7)
    ))
    .succeed();
    assert_eq!(load.answered(), 80);
    let sides = [load, server.stop()];
    for side in &sides {
        assert_eq!(side.count("ecn.connections.accecn"), 4);
        for reason in ["bad_checksum", "truncated", "port_oversize", "port_tx_error"] {
            assert_eq!(side.count(&format!("drops.{reason}")), 0, "{reason}");
        }
    }
    sides
}

#[test]
fn virtio_user_sends_and_receives_aggregates_unless_told_not_to() {
    isolated(&[], || {
        for (family, server, load, used) in [
            (V4, "--set tso=on", "", true),
            (V6, "--set tso=on", "", true),
            (V4, "", "--set tso=off --set lro=off", false),
        ] {
            for side in over_virtio(family, server, &format!("--size 300kB {load}")) {
                assert_eq!(side.count("packets.aggregates") > 0, used);
                assert_eq!(side.count("port.lro_aggregates") > 0, used);
            }
        }
    });
}

#[test]
fn a_load_of_small_requests_asks_for_no_tso() {
    isolated(&[], || {
        let [load, _] = over_virtio(V4, "", "--size 64");
        assert_eq!(load.field("port.tso"), false);
        assert_eq!(load.field("port.checksum_offload"), true);
    });
}

#[test]
fn a_port_that_is_impaired_hands_over_finished_segments() {
    isolated(&[], || {
        let [load, server] = over_virtio(V4, "", "--size 30kB --set impair.mark=2%");
        assert_eq!(load.field("port.lro"), false);
        assert!(server.count("ecn.ce_fed_back") > 0);
    });
}

#[test]
fn coalescing_can_be_turned_off() {
    isolated(&[], || {
        for is_on in [true, false] {
            let flags = "--paired --workload send --connections 1 --bytes 5MB --verify";
            let results = Tidemark::start(&format!(
                "demo {flags} --set load.reconnect=false --set coalescing={is_on}"
            ))
            .succeed();
            assert_eq!(results.count("server.packets.coalesced") > 0, is_on);
        }
    });
}
