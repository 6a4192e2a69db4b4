//! Addresses as labs have them, with Linux as the router.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Mutex;

use crate::bed::{
    SERVICES, V4, V6, address_linux, excuse, isolated, load_on_tap, make_tap, serve_on, works,
};
use crate::linux::{MB, echo, echo_server, listen};
use crate::process::{Ended, Tidemark, shell, wait_for};
use crate::router::{self, OUR_MAC, PORT, ROUTER_MAC, TOOLS};

/// One verified request on each connection.
const ONCE: &str = "--verify --requests-per-connection 1 --set load.reconnect=false --duration 50s";

/// Each connection's client and server.
static ENDS: Mutex<Vec<[SocketAddr; 2]>> = Mutex::new(Vec::new());

fn echo_and_note(port: u16) {
    listen(port, |mut stream| {
        ENDS.lock().unwrap().push([stream.peer_addr()?, stream.local_addr()?]);
        let mut request = [0; 64];
        stream.read_exact(&mut request)?;
        stream.write_all(&request)?;
        stream.read(&mut request).map(drop)
    });
}

/// How many connections each client address has had, and each target, since the last call.
fn take_uses() -> (BTreeMap<IpAddr, usize>, BTreeMap<SocketAddr, usize>) {
    let (mut clients, mut targets) = (BTreeMap::new(), BTreeMap::new());
    for [client, target] in ENDS.lock().unwrap().drain(..) {
        *clients.entry(client.ip().to_canonical()).or_default() += 1;
        *targets.entry(target).or_default() += 1;
    }
    (clients, targets)
}

fn load(flags: &str) -> Ended {
    Tidemark::start(&format!("load {PORT} {ONCE} {flags}")).succeed()
}

#[test]
fn clients_come_from_the_routed_pool() {
    isolated(TOOLS, || {
        let _router = router::start();
        echo_and_note(7);
        for (family, [first, last], prefix, target) in [
            (V4, ["198.19.0.1", "198.19.0.200"], 24, "198.18.1.2:7"),
            (V6, ["2001:db8:9::1", "2001:db8:9::c8"], 64, "[2001:db8:1::2]:7"),
        ] {
            let (link, gateway) = (family.addr(), family.linux);
            let flags = format!(
                "{link} --addr {first}-{last}/{prefix} --gateway {gateway} --target {target} -c 200"
            );
            assert_eq!(load(&flags).answered(), 200);
            let clients: Vec<_> = take_uses().0.keys().map(IpAddr::to_string).collect();
            assert_eq!((clients.len(), &*clients[0], &*clients[199]), (200, first, last));
        }
    });
}

#[test]
fn a_gateway_outside_the_subnet_a_route_or_a_fixed_neighbour_leads_to_the_target() {
    isolated(TOOLS, || {
        let router = router::start();
        echo_server();
        for flags in [
            "--addr 198.18.0.2/32 --gateway 198.18.0.1 --target 198.18.1.2:7",
            "--addr 2001:db8::2/128 --gateway 2001:db8::1 --target [2001:db8:1::2]:7",
            // Nobody has the default gateway's address.
            "--addr 198.18.0.2/24 --gateway 198.18.0.99 --route 198.18.2.0/24=198.18.0.1 --target 198.18.2.9:7",
        ] {
            assert_eq!(load(&format!("{flags} -c 4")).answered(), 4, "{flags}");
        }
        router.run(&format!(
            "ip link set r0 arp off; ip neigh replace 198.18.0.2 dev r0 lladdr {OUR_MAC}"
        ));
        let fixed = format!("--gateway 198.18.0.1 --neighbour 198.18.0.1={ROUTER_MAC}");
        assert_eq!(
            load(&format!("{} {fixed} --target 198.18.1.2:7 -c 4", V4.addr())).answered(),
            4
        );
    });
}

#[test]
fn clients_and_targets_are_both_used_evenly() {
    isolated(TOOLS, || {
        let _router = router::start();
        [7, 8].into_iter().for_each(echo_and_note);
        let addresses =
            "--addr 198.18.0.2/24 --addr 198.19.0.1-198.19.15.254/20 --gateway 198.18.0.1";
        for (targets, workers) in
            [("198.18.2.1-198.18.2.50:7", 1), ("198.18.2.1-198.18.2.25:7-8", 3)]
        {
            let cores = crate::bed::cores(workers);
            let flags =
                format!("{addresses} --target {targets} -c 2000 --set load.handshakes=32 {cores}");
            assert_eq!(load(&flags).answered(), 2000);
            let (clients, targets) = take_uses();
            assert_eq!((clients.len(), targets.into_values().collect()), (2000, vec![40; 50]));
        }
    });
}

#[test]
fn a_router_that_remembers_another_mac_is_corrected_at_the_start_and_when_the_link_returns() {
    isolated(TOOLS, || {
        let router = router::start();
        let mislead = || {
            for ours in [V4.ours, V6.ours] {
                router.run(&format!(
                    "ip neigh replace {ours} dev r0 lladdr 02:00:00:00:00:99 nud reachable"
                ));
            }
        };
        // Nothing is sent to tidemark, so the router cannot have asked.
        let is_corrected = || router.run("ip neigh show dev r0").matches(OUR_MAC).count() == 2;
        mislead();
        let mut server = serve_on("af_packet:ours", "--route 198.18.1.0/24=198.18.0.1");
        wait_for("the announcements", is_corrected);
        echo(V4.ours_at(7), MB);

        shell("ip link set ours down");
        server.await_line("lost its link");
        // The second announcement is lost with the link.
        std::thread::sleep(std::time::Duration::from_millis(2200));
        server.child.signal("STOP");
        shell("ip link set ours up");
        wait_for("the link", || router.run("ip link show r0").contains("state UP"));
        mislead();
        let began = std::time::Instant::now();
        server.child.signal("CONT");
        wait_for("the announcements", is_corrected);
        assert!(began.elapsed().as_secs() < 20, "only the third announcement came");
        server.stop();
    });
}

#[test]
fn a_server_behind_direct_return_answers_through_its_gateway_and_never_claims_the_vip() {
    isolated(TOOLS, || {
        let router = router::start();
        // The frames for the VIPs seem to come from a balancer, and whatever is sent back to it is lost.
        router.run(&format!(
            "ip neigh replace 198.18.0.2 dev r0 lladdr {OUR_MAC}
             ip neigh replace 2001:db8::2 dev r0 lladdr {OUR_MAC}
             nft \"add table netdev balancer
                  add chain netdev balancer out {{ type filter hook egress device r0 priority 0; }}
                  add rule netdev balancer out meta l4proto tcp ether saddr set 02:00:00:00:00:bb\""
        ));
        let vips = "--addr 198.19.0.80/32 --addr 2001:db8:9::2/128";
        let gateways = "--gateway 198.18.0.1 --gateway 2001:db8::1";
        let server = serve_on("af_packet:ours", &format!("{vips} {gateways} --pcap run.pcap"));
        for vip in ["198.19.0.80:7", "[2001:db8:9::2]:7"] {
            echo(vip.parse().unwrap(), 1000);
        }
        router.run("ip route add 198.19.0.80 dev r0; ip route add 2001:db8:9::2 dev r0");
        for vip in ["198.19.0.80", "2001:db8:9::2"] {
            assert!(
                !router
                    .run(&format!("! ping -c 1 -W 0.3 {vip} >&2; ip neigh show {vip}"))
                    .contains("lladdr")
            );
        }
        let results = server.stop();
        let capture = results.folder.path().join("run.pcap");
        let ends = shell(&format!(
            "tshark -n -r {} -Y tcp.flags.syn==1 -T fields -e eth.src -e eth.dst",
            capture.display()
        ));
        assert_eq!(
            ends,
            format!("02:00:00:00:00:bb\t{OUR_MAC}\n{OUR_MAC}\t{ROUTER_MAC}\n").repeat(2)
        );
    });
}

#[test]
fn another_host_with_one_of_our_addresses_draws_a_warning() {
    isolated(TOOLS, || {
        let _router = router::start();
        for taken in ["198.18.0.1/24", "2001:db8::1/64"] {
            let mut server =
                Tidemark::serve(&format!("{PORT} --addr {taken} {SERVICES} --progress off"));
            let warning = format!(
                "the host at {ROUTER_MAC} also claims {}",
                taken.split('/').next().unwrap()
            );
            server.await_line(&warning);
            let results = server.stop();
            assert!(results.field("port.notices.0").as_str().unwrap().ends_with(&warning));
            assert!(results.count("drops.address_conflict") > 0);
        }
    });
}

#[test]
fn the_window_starts_once_the_next_hop_answers() {
    isolated(&[], || {
        echo_server();
        let mut load =
            load_on_tap(V4, 7, "--rate 1000 -c 4 --duration 500ms --set link_timeout=50s");
        load.await_line(
            "waiting up to 50s for an ARP reply from the target 198.18.0.1 on port tap:tm0",
        );
        address_linux("tm0");
        let results = load.succeed();
        // A window that had begun with the wait would be over before the next question.
        assert!(
            results.answered() > 250 && results.field("outages").as_array().unwrap().is_empty()
        );
    });
}

#[test]
fn a_load_starts_though_one_target_stays_silent_and_says_so() {
    isolated(&[], || {
        make_tap();
        echo_server();
        let flags = "--target 198.18.0.77:7 -c 4 --duration 300ms --set link_timeout=2s";
        let results = load_on_tap(V4, 7, flags).finish();
        assert!(
            results
                .stderr
                .contains("from the target 198.18.0.77 on port tap:tm0 in 2s; starting anyway")
        );
        assert!(results.count("requests.completed") > 0 && results.count("connections.failed") > 0);
    });
}

#[test]
fn a_load_outwaits_spanning_tree_and_a_snooping_switch_learns_its_group() {
    isolated(&["ethtool"], || {
        if !works("ip link add switch type bridge stp_state 1 forward_delay 200 mcast_snooping 1") {
            return excuse("this kernel has no bridge");
        }
        shell(
            "set -e
             ip link add ours type veth peer name edge
             ethtool -K switch tx off
             echo 1 > /proc/sys/net/ipv6/conf/ours/disable_ipv6
             ip link set edge master switch up
             ip link set ours up",
        );
        address_linux("switch");
        echo_server();
        // The port blocks for 4 s, which is longer than three solicitations take.
        let flags = format!(
            "--target {} --rate 100 -c 2 --duration 50s --set link_timeout=50s",
            V6.linux_at(7)
        );
        let mut load = Tidemark::start(&format!("load {PORT} {} {flags}", V6.addr()));
        load.await_line("for an NDP reply");
        wait_for("the report", || {
            shell("bridge mdb show").contains("port edge grp ff02::1:ff00:2 ")
        });
        load.await_line("req/s");
        load.stop().answered();
    });
}

#[test]
fn a_dscp_given_by_name_is_on_every_segment() {
    isolated(&["tshark"], || {
        make_tap();
        echo_server();
        let results =
            load_on_tap(V4, 7, &format!("{ONCE} -c 1 --dscp AF41 --pcap run.pcap")).succeed();
        let capture = results.folder.path().join("run.pcap");
        let filter = "-Y 'tcp && ip.src == 198.18.0.2' -T fields -e ip.dsfield.dscp";
        assert_eq!(shell(&format!("tshark -n -r {} {filter} | uniq", capture.display())), "34\n");
    });
}
