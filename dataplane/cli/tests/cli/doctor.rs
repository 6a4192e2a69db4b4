//! `doctor --port`, and the guard on the interface under the host's default route.

use crate::bed::{SERVICES, V4, isolated, make_veth, turn};
use crate::process::{run, shell, wait_for};
use crate::router::{self, PORT, ROUTER_MAC, TOOLS};

#[test]
fn doctor_opens_a_port_and_says_whether_each_gateway_answers() {
    isolated(TOOLS, || {
        let router = router::start();
        let doctor = |flags: &str| run(&format!("doctor {PORT} {flags}"));
        let bare = doctor("");
        assert_eq!(bare.status, Some(0));
        for fact in ["net_af_packet", "NUMA node", "TSO off", "sample", "not asked", "DPDK 2"] {
            assert!(bare.stdout.contains(fact), "{fact}");
        }
        let well = doctor(
            "--addr 198.18.0.2/24 --addr 2001:db8::2/64 --gateway 198.18.0.1 --gateway 2001:db8::1",
        );
        assert_eq!(
            (well.status, well.stdout.matches(&format!("answers from {ROUTER_MAC}")).count()),
            (Some(0), 2)
        );
        for (flags, lack) in [
            (
                "--addr 198.18.0.2/24 --gateway 198.18.0.9 --set link_timeout=2s",
                "198.18.0.9 does not answer",
            ),
            ("--addr 198.18.0.1/24", "also claims 198.18.0.1"),
        ] {
            let ill = doctor(flags);
            assert!(ill.status == Some(1) && ill.stdout.contains(lack), "{flags}");
        }
        doctor("--gateway 198.18.0.1").assert_refused("--addr");

        // A probe leaves the router's table as it is.
        router.run("ip neigh replace 198.18.0.7 dev r0 lladdr 02:00:00:00:00:99 nud reachable");
        assert_eq!(doctor("--addr 198.18.0.7/24").status, Some(0));
        assert!(router.run("ip neigh show 198.18.0.7").contains(":99"));

        router.run("ip link set r0 down");
        wait_for("the carrier to go", || !shell("ip link show ours").contains("state UP"));
        let cut = doctor("--set link_timeout=0");
        assert!(cut.status == Some(1) && cut.stdout.contains("lack  link"));
    });
}

#[test]
fn doctor_gives_the_outcome_of_each_sample_frame() {
    let (_turn, folder) = (turn(), tempfile::tempdir().unwrap());
    let port = format!("vdev:net_virtio_user0,path={}/link", folder.path().display());
    let _peer = crate::process::Tidemark::serve(&format!(
        "--port vdev:net_vhost0,iface={}/link,tso=1 {} {SERVICES}",
        folder.path().display(),
        V4.addr()
    ));
    let report = run(&format!("doctor --port {port} --set link_timeout=1s"));
    assert_eq!(report.stdout.matches(": accepted").count(), 4);
    assert!(report.stdout.contains("TSO over IPv6: accepted"));
}

#[test]
fn af_xdp_is_refused_on_the_interface_under_the_default_route_unless_insisted_on() {
    isolated(&["ethtool"], || {
        make_veth(1500);
        shell("ip route add default dev ours");
        let serve = |port: &str| {
            run(&format!("serve --port {port} {} {SERVICES} --duration 10ms", V4.addr()))
        };
        serve("af_xdp:ours").assert_refused("carries the default route");
        assert_eq!(serve("af_xdp:ours --set take_default_route=true").status, Some(0));
        assert_eq!(serve("af_packet:ours").status, Some(0));
    });
}
