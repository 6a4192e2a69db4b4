//! Below TCP: VLANs, large frames, routers and address ranges.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Mutex;

use crate::bed::{V4, V6, isolated, load_on_tap, make_tap, make_veth, serve_on, serve_on_tap};
use crate::linux::{MB, echo, listen, pattern};
use crate::process::{Tidemark, shell};
use crate::router::Namespace;

#[test]
fn an_mtu_of_9000_carries_jumbo_frames() {
    isolated(&["ping", "ethtool"], || {
        make_veth(9000);
        let server = serve_on("af_packet:ours", "--mtu 9000");
        for family in [V4, V6] {
            shell(&format!("ping -c 1 -w 10 -M do -s 8900 {}", family.ours));
            echo(family.ours_at(7), 10 * MB);
        }
        let results = server.stop();
        // At an MTU of 1500 even the data alone would take more frames than this.
        assert!(results.count("packets.tx") < 20 * MB as u64 / 1460);
    });
}

/// Not every kernel has VLAN interfaces, so tidemark is at both ends, and tshark reads the tags.
#[test]
fn a_vlan_tags_every_frame_and_hears_no_other() {
    isolated(&["tshark"], || {
        shell("ip link add v0 type veth peer name v1 && ip link set v0 up && ip link set v1 up");
        let server = Tidemark::serve(&format!(
            "--port af_packet:v0 {} --listen 7=echo --vlan 42",
            V4.addr()
        ));
        let load = |vlan| {
            Tidemark::start(&format!(
                "load --port af_packet:v1 --addr 198.18.0.1/24 --target 198.18.0.2:7 --vlan {vlan} \
                 --size 3000 --verify --connections 1 --rate 100 --duration 400ms --pcap run.pcap"
            ))
        };
        let tagged = load(42).succeed();
        tagged.answered();
        let file = tagged.folder.path().join("run.pcap");
        let tags =
            shell(&format!("tshark -n -r {} -Y 'arp || tcp' -T fields -e vlan.id", file.display()));
        assert_eq!(tags.lines().collect::<BTreeSet<_>>(), BTreeSet::from(["42"]));
        assert_eq!(load(43).finish().status, Some(1));
        assert!(server.stop().count("drops.other_vlan") > 0);
    });
}

#[test]
fn the_path_mtu_beyond_a_gateway_is_discovered() {
    isolated(&["nsenter", "curl"], || {
        let far = Namespace::new();
        let id = far.id();
        let server = serve_on_tap(&format!("--gateway {} --gateway {}", V4.linux, V6.linux));
        // Only the router's routes are narrow, so the far host offers a full MSS.
        shell(&format!(
            "set -e
             echo 1 > /proc/sys/net/ipv4/ip_forward
             echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
             ip link add near type veth peer name far netns {id}
             ip link set near up
             ip addr add 198.19.0.1/24 dev near
             ip addr add 2001:db8:1::1/64 dev near
             ip route add 198.19.0.2 dev near mtu lock 1300
             ip route add 2001:db8:1::2 dev near mtu lock 1300
             nsenter -t {id} -n sh -ec '
                 ip link set far up
                 ip addr add 198.19.0.2/24 dev far
                 ip addr add 2001:db8:1::2/64 dev far nodad
                 ip route add 198.18.0.0/24 via 198.19.0.1
                 ip route add 2001:db8::/64 via 2001:db8:1::1'"
        ));
        let file = tempfile::NamedTempFile::new().unwrap();
        for family in [V4, V6] {
            let (url, file) = (format!("http://{}/bytes/{MB}", family.ours_at(80)), file.path());
            shell(&format!(
                "nsenter -t {id} -n curl -sSfg --noproxy '*' -m 30 -o {} {url}",
                file.display()
            ));
            assert!(std::fs::read(file).unwrap() == pattern(MB));
        }
        let results = server.stop();
        assert_eq!(
            (results.count("tcp.path_mtu_reductions"), results.count("tcp.black_holes")),
            (2, 0)
        );
    });
}

#[test]
fn a_load_reaches_a_target_beyond_its_gateway() {
    isolated(&[], || {
        make_tap();
        // Linux answers ARP only for the address on the link, so the gateway is the only way.
        shell(
            "ip addr add 198.19.0.1/32 dev lo && echo 1 > /proc/sys/net/ipv4/conf/all/arp_ignore",
        );
        crate::linux::echo_server();
        let flags = format!("--gateway {} --target 198.19.0.1:7 --duration 200ms", V4.linux);
        Tidemark::start(&format!("load --port tap:tm0 {} {flags}", V4.addr())).succeed().answered();
    });
}

#[test]
fn a_range_of_addresses_holds_more_connections_than_one_has_ports() {
    static CLIENTS: Mutex<BTreeSet<IpAddr>> = Mutex::new(BTreeSet::new());
    isolated(&[], || {
        make_tap();
        listen(9, |mut stream| {
            CLIENTS.lock().unwrap().insert(stream.peer_addr()?.ip());
            std::io::copy(&mut stream, &mut std::io::sink()).map(drop)
        });
        let flags =
            "--workload idle --connections 80 --set source_ports=5000-5009 --duration 500ms";
        let refused = load_on_tap(V4, 9, flags).finish();
        assert!(refused.status == Some(2) && refused.stderr.contains("8 addresses"));
        let range = "--addr 198.18.0.10-198.18.0.17/24 --target 198.18.0.1:9";
        let results = Tidemark::start(&format!("load --port tap:tm0 {range} {flags}")).succeed();
        assert_eq!(results.count("connections.opened"), 80);
        assert_eq!(CLIENTS.lock().unwrap().len(), 8);
    });
}
