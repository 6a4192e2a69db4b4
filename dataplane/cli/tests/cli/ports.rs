//! Each form of `--port`.

use crate::bed::{SERVICES, V4, V6, isolated, make_veth, serve_on};
use crate::linux::{MB, echo};
use crate::process::Tidemark;

#[test]
fn the_null_ports_frames_are_each_dropped_for_a_reason_and_none_leaks() {
    isolated(&[], || {
        let flags = format!("serve --port null {} {SERVICES} --duration 2s", V4.addr());
        let results = Tidemark::start(&flags).succeed();
        let drops = results.field("drops").as_object().unwrap();
        let dropped: u64 = drops.values().map(|count| count.as_u64().unwrap()).sum();
        assert!(dropped > 0);
        assert_eq!(dropped, results.count("packets.rx"));
    });
}

#[test]
fn two_processes_meet_over_memif_and_agree_on_accecn() {
    isolated(&[], || {
        let folder = tempfile::tempdir().unwrap();
        let port = format!("--port memif:{}/link", folder.path().display());
        let server = Tidemark::serve(&format!("{port} {} {SERVICES}", V4.addr()));
        let flags =
            "--addr 198.18.0.1/24 --target 198.18.0.2:7 --verify --connections 32 --duration 300ms";
        let mut requests = 0;
        // The server outlives its first client.
        for workload in ["rr", "crr"] {
            let load =
                Tidemark::start(&format!("load {port} {flags} --size 100 --workload {workload}"));
            requests += load.succeed().answered();
        }
        let results = server.stop();
        assert_eq!(results.count("bytes.rx"), requests * 100);
        assert_eq!(results.count("ecn.connections.accecn"), results.count("connections.opened"));
    });
}

fn serves_on_a_veth(port: &str) {
    isolated(&["ethtool"], || {
        make_veth(1500);
        let server = serve_on(port, "");
        echo(V4.ours_at(7), 5 * MB);
        echo(V6.ours_at(7), 5 * MB);
        assert_eq!(server.stop().count("bytes.rx"), 10 * MB as u64);
    });
}

#[test]
fn af_packet_serves_on_a_kernel_interface() {
    serves_on_a_veth("af_packet:ours");
}

#[test]
fn af_xdp_serves_on_a_kernel_interface() {
    serves_on_a_veth("af_xdp:ours");
}

#[test]
fn vdev_takes_any_virtual_device() {
    serves_on_a_veth("vdev:net_af_packet0,iface=ours");
}

#[test]
fn a_load_over_memif_outlives_a_killed_server_and_goes_on_with_the_next() {
    isolated(&[], || {
        let mut server = serve_on("memif:@link", "--interval 50ms");
        let mut load = Tidemark::start(
            "load --port memif:@link --addr 198.18.0.1/24 --target 198.18.0.2:7 -c 7 -d 5min --verify",
        );
        for _ in 0..2 {
            server.await_line(" 7 open");
            drop(server);
            server = serve_on("memif:@link", "--interval 50ms");
        }
        server.await_line(" 7 open");
        load.await_line("connections failed");
        assert!(load.stop().count("connections.failed") >= 14);
        assert!(server.stop().count("connections.opened") >= 7);
    });
}
