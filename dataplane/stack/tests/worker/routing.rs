//! Several addresses, routed pools, routes and fixed neighbours.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use tidemark_stack::wire::arp::Operation::{Reply, Request};
use tidemark_stack::wire::icmp::Message;
use tidemark_stack::*;

use crate::bench::*;

const BALANCER_MAC: Mac = Mac([2, 0, 0, 0, 0, 9]);

fn with(addresses: &str, routes: &str) -> Settings {
    let mut settings = settings();
    settings.addresses = addresses.split(' ').map(|it| it.parse().unwrap()).collect();
    settings.routes = routes.split_terminator(' ').map(|it| it.parse().unwrap()).collect();
    settings
}

/// Makes 198.18.0.1 and 2001:db8::1 fixed neighbours, and the default routers.
fn behind_fixed_routers(mut settings: Settings) -> Settings {
    for router in ["198.18.0.1", "2001:db8::1"].map(|it| it.parse::<std::net::IpAddr>().unwrap()) {
        if settings.addresses.iter().any(|range| range.first().is_ipv4() == router.is_ipv4()) {
            settings.gateways.push(router);
            settings.neighbours.push((router, PEER_MAC));
        }
    }
    settings
}

fn through_balancer(mut frame: Vec<u8>) -> Vec<u8> {
    frame[6..12].copy_from_slice(&BALANCER_MAC.0);
    frame
}

#[test]
fn every_address_is_served_and_only_those_on_the_link_are_claimed() {
    let addresses = "198.18.0.2/24 198.19.0.1-198.19.0.9/24 198.18.0.77/24 198.17.255.2/32 \
                     2001:db8::2/64 2001:db8:9::1-2001:db8:9::9/64 2001:db8::7:0:2/64 2001:db7::2/128";
    let mut bench = Bench::new(&behind_fixed_routers(with(addresses, "")));
    for (ours, is_claimed) in [
        ("198.18.0.2", true),
        ("198.18.0.77", true),
        ("198.19.0.2", false),
        ("198.17.255.2", false),
        // These differ only before their last 32 bits.
        ("2001:db8::2", true),
        ("2001:db8::7:0:2", true),
        ("2001:db8:9::2", false),
        ("2001:db7::2", false),
    ] {
        let (local, is_v4) = (ip(ours), ip(ours).is_v4());
        let peer = ip(if is_v4 { "198.18.0.1" } else { "2001:db8::1" });
        let ends = Ends((peer, 5000), (local, ECHO));
        let next = bench.accept(ends);
        let echo = bench.ask(segment(ends, ACK, 1, next, ours.as_bytes()));
        assert_eq!((echo.ends(), echo.tcp().payload), (ends, ours.as_bytes()));
        let id = *bench.worker.app().opened.last().unwrap();
        bench.act(id, |conn| assert_eq!(conn.local().ip().to_string(), ours));
        assert_eq!(
            bench.ask(icmp(peer, local, Message::EchoRequest(b"abcd"))).ip().0.source,
            local
        );

        let question = match is_v4 {
            true => arp(Request, (PEER_MAC, "198.18.0.1"), ours),
            false => icmp(
                peer,
                local.solicited_node(),
                Message::Solicitation { target: local, source: None },
            ),
        };
        assert_eq!(bench.give(question).len(), usize::from(is_claimed), "{ours}");
    }
    let stray = Ends((ip("198.18.0.1"), 5000), (ip("198.19.0.10"), ECHO));
    bench.refuse(segment(stray, SYN, 0, 0, b""), Discard::OtherAddress);
}

#[test]
fn connections_come_from_the_pools_if_there_are_any_and_arp_from_the_link() {
    let sources = |addresses| {
        let mut bench = Bench::new(&with(addresses, ""));
        (0..3).for_each(|_| assert!(bench.connect("198.18.0.1:80").is_ok()));
        assert_eq!(only(bench.wait(Span::ZERO)).arp().sender.1, ip("198.18.0.2"));
        let syns = bench.give(arp(Reply, (PEER_MAC, "198.18.0.1"), "198.18.0.2"));
        syns.iter().map(|syn| syn.ends().1.0.to_string()).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(sources("198.18.0.2/24 198.18.0.8/24"), "198.18.0.2 198.18.0.8 198.18.0.2");
    assert_eq!(
        sources("198.18.0.2/24 198.19.1.1/32 198.19.0.1-198.19.0.2/24"),
        "198.19.0.1 198.19.0.2 198.19.1.1"
    );
}

#[test]
fn a_link_local_address_is_claimed_and_is_no_pool() {
    let mut bench = Bench::new(&behind_fixed_routers(with("2001:db8::2/64 fe80::2/64", "")));
    let (target, source) = (ip("fe80::2"), Some(PEER_MAC));
    bench.ask(icmp(
        ip("fe80::1"),
        target.solicited_node(),
        Message::Solicitation { target, source },
    ));
    (0..2).for_each(|_| assert!(bench.connect("[2001:db8:1::1]:80").is_ok()));
    let sources: Vec<_> = bench.wait(Span::ZERO).iter().map(|syn| syn.ends().1.0).collect();
    assert_eq!(sources, [ip("2001:db8::2"); 2]);
}

#[test]
fn a_few_connections_to_many_targets_each_have_an_address_of_their_own() {
    let mut bench =
        Bench::new(&behind_fixed_routers(with("198.18.0.2/24 198.19.0.1-198.19.0.200/24", "")));
    let targets = (8000..8100)
        .flat_map(|port| (1..=10).map(move |host| SocketAddr::from(([198, 18, 1, host], port))));
    bench.worker.with_host(|_, host| {
        host.expect_targets(targets.clone());
        targets.take(200).for_each(|target| assert!(host.connect(target, Profile(0), ()).is_ok()));
    });
    let sources: BTreeSet<_> = bench.wait(Span::ZERO).iter().map(|syn| syn.ends().1.0).collect();
    assert_eq!(sources.len(), 200);
}

#[test]
fn the_longest_prefix_chooses_the_next_hop() {
    let routes = "198.19.0.0/16=198.18.0.10 198.19.5.0/24=198.18.0.11 198.18.0.128/25=198.18.0.12 \
                  198.19.5.5=198.18.7.7 2001:db8:1::/48=fe80::1";
    let mut settings = with("198.18.0.2/24 2001:db8::2/64", routes);
    settings.gateways.push("198.18.0.1".parse().unwrap());
    settings.neighbours.push(("198.19.9.9".parse().unwrap(), PEER_MAC));
    settings.neighbours.push(("198.18.0.200".parse().unwrap(), PEER_MAC));
    settings.validate().unwrap();
    for (remote, next_hop) in [
        ("198.18.0.127", Some("198.18.0.127")),
        ("198.18.0.128", Some("198.18.0.12")),
        ("198.18.0.200", Some("198.18.0.200")),
        ("198.18.0.255", None),
        ("198.19.4.255", Some("198.18.0.10")),
        ("198.19.5.0", Some("198.18.0.11")),
        ("198.19.5.5", Some("198.18.7.7")),
        ("198.18.7.7", Some("198.18.7.7")),
        ("198.19.9.9", Some("198.19.9.9")),
        ("198.18.1.1", Some("198.18.0.1")),
        ("2001:db8:1:2::3", Some("fe80::1")),
        ("2001:db8:2::3", None),
    ] {
        let found = settings.next_hops([remote.parse().unwrap()]).next().unwrap();
        assert_eq!(found, next_hop.map(|it| it.parse().unwrap()), "{remote}");
    }
}

#[test]
fn a_fixed_neighbour_is_never_asked_for_and_never_moves() {
    let mut bench = Bench::new(&behind_fixed_routers(with("198.18.0.2/32", "")));
    bench.give(arp(Reply, (BALANCER_MAC, "198.18.0.1"), "198.18.0.2"));
    bench.wait(Span::from_secs(100));
    bench.connect("198.19.0.1:80").unwrap();
    let sent = bench.wait(Span::from_secs(20));
    assert!(
        sent.len() > 2
            && sent.iter().all(|it| it.link().destination == PEER_MAC && it.flags() == SYN)
    );
}

#[test]
fn the_first_syn_ack_waits_for_its_next_hop_and_never_goes_to_the_balancer() {
    // A client beyond the router, and one on the link that writes to the VIP.
    for (client, local) in [("198.19.7.7", "198.18.0.2"), ("198.18.0.1", "198.19.0.1")] {
        let mut bench = Bench::new(&with("198.18.0.2/24 198.19.0.1/32", "0.0.0.0/0=198.18.0.1"));
        let ends = |port| Ends((ip(client), 5000), (ip(local), port));
        let question = bench.ask(through_balancer(segment(ends(ECHO), SYN, 0, 0, b"")));
        assert_eq!(question.arp().target.1, ip("198.18.0.1"));
        let closed = through_balancer(segment(ends(81), SYN, 0, 0, b""));
        bench.refuse(closed.clone(), Discard::NoNeighbour);

        let syn_ack = bench.ask(arp(Reply, (PEER_MAC, "198.18.0.1"), "198.18.0.2"));
        assert_eq!((syn_ack.link().destination, syn_ack.flags()), (PEER_MAC, SYN | ACK));
        let ping = through_balancer(icmp(ip(client), ip(local), Message::EchoRequest(b"abcd")));
        assert_eq!([closed, ping].map(|it| bench.ask(it).link().destination), [PEER_MAC; 2]);
    }
}

#[test]
fn syns_whose_next_hop_never_answers_leave_nothing_behind() {
    let mut settings = with("198.18.0.2/24", "0.0.0.0/0=198.18.0.1");
    settings.limits.half_open = 10;
    let mut bench = Bench::new(&settings);
    let syn = |port| segment(Ends((ip("198.19.7.7"), port), to_echo(0).1), SYN, 0, 0, b"");
    for round in 1..=2 {
        let sent: Vec<_> = (0..12).flat_map(|port| bench.give(syn(5000 + port))).collect();
        assert_eq!((sent.len(), bench.worker.stats()[Discard::NoNeighbour]), (1, 2 * round));
        assert!(bench.wait(Span::from_secs(4)).iter().all(|it| it.arp().operation == Request));
        assert_eq!(bench.worker.occupancy(), Occupancy::default());
    }
}

#[test]
fn named_targets_share_the_addresses_evenly_over_all_workers() {
    for (last, workers, each) in
        [("15.254", 1, 1), ("15.254", 4, 1), ("0.200", 2, 10), ("0.50", 1, 40)]
    {
        let settings =
            behind_fixed_routers(with(&format!("198.18.0.2/24 198.19.0.1-198.19.{last}/20"), ""));
        let targets: Vec<_> =
            (1..=50).map(|host| SocketAddr::from(([198, 18, 1, host], 80))).collect();
        let mut uses = BTreeMap::<_, usize>::new();
        for link in WorkerLink::group(Steering::software(workers), workers) {
            let mut bench = Bench::seated(&settings, link, Port::default());
            bench.worker.with_host(|_, host| {
                host.expect_targets(targets.clone());
                for target in targets.iter().cycle().take(2000 / workers) {
                    host.connect(*target, Profile(0), ()).unwrap();
                }
            });
            bench
                .wait(Span::ZERO)
                .iter()
                .for_each(|syn| *uses.entry(syn.ends().1.0).or_default() += 1);
        }
        assert!(
            uses.len() == 2000 / each && uses.values().all(|count| *count == each),
            "{last}, {workers}"
        );
    }
}

#[test]
fn addresses_and_routes_that_cannot_work_say_why() {
    for (addresses, routes, complaint) in [
        ("198.18.0.2-198.18.0.9/24 198.18.0.9/32", "", "overlap"),
        (
            "198.18.0.2/24 198.18.0.250-198.18.1.9/16",
            "",
            "partly in the link's subnet, 198.18.0.0/24",
        ),
        ("2001:db8::1-2001:db8::ffff:ffff/64 2001:db8:1::1/64", "", "narrow a range"),
        ("198.18.0.2/24", "198.19.0.0/16=198.18.0.2", "one of the local addresses"),
        ("198.18.0.2/24", "198.19.0.0/16=224.0.0.1", "unicast"),
        ("198.18.0.2/24", "198.19.0.0/16=198.18.0.255", "unicast"),
        ("198.18.0.2/24", "::/0=2001:db8::1", "add an IPv6 address"),
        ("198.18.0.2/24", "198.19.0.0/16=198.18.0.1 198.19.0.0/16=198.18.0.3", "two gateways"),
    ] {
        let error = with(addresses, routes).validate().unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
    for (route, complaint) in [
        ("198.19.0.0/16", "is not PREFIX=GATEWAY"),
        ("198.19.0.0/33=198.18.0.1", "from 0 to 32"),
        ("198.19.0.1/16=198.18.0.1", "write 198.19.0.0/16"),
        ("198.19.0.0/16=2001:db8::1", "mixes"),
    ] {
        let error = route.parse::<Route>().unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
}
