//! Announcing our addresses, contested addresses, and MLD.

use tidemark_stack::wire::arp::Operation::{Reply, Request};
use tidemark_stack::wire::checksum::Sum;
use tidemark_stack::wire::icmp::Message;
use tidemark_stack::wire::{ethernet, ip};
use tidemark_stack::*;

use crate::bench::*;

fn announcing(addresses: &str) -> Bench {
    let mut settings = settings();
    settings.addresses = addresses.split(' ').map(|it| it.parse().unwrap()).collect();
    let mut bench = Bench::new(&settings);
    bench.worker.announce();
    bench
}

/// The ICMPv6 messages of this type.
fn of_type(sent: &[Sent], kind: u8) -> Vec<&[u8]> {
    sent.iter().map(|it| it.ip().1).filter(|message| message[0] == kind).collect()
}

/// An MLD query of `len` bytes, which allows a second for the answer.
fn query(from: &str, group: &str, len: usize) -> Vec<u8> {
    let mut frame = packet(ip(from), Ip::ALL_NODES, ip::ICMPV6, |header, out| {
        out[..8].copy_from_slice(&[130, 0, 0, 0, 0x03, 0xe8, 0, 0]);
        out[8..24].copy_from_slice(&ip(group).bits().to_be_bytes());
        let checksum = (header.pseudo_sum(len) + Sum::of(&out[..len])).checksum();
        out[2..4].copy_from_slice(&checksum.to_be_bytes());
        len
    });
    frame[14 + 7] = 1;
    frame
}

#[test]
fn each_address_on_the_link_is_announced_three_times_and_probed_for_the_first_and_last() {
    let mut bench = announcing("198.18.0.2-198.18.0.3/24 198.19.0.1/32");
    let mut senders = |span| {
        let sent = bench.wait(span);
        assert!(
            sent.iter()
                .all(|it| it.link().destination == Mac::BROADCAST && it.arp().operation == Request)
        );
        let pair = |it: &Sent| {
            format!("{}>{}", it.arp().sender.1.low() as u8, it.arp().target.1.low() as u8)
        };
        sent.iter().map(pair).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(senders(Span::from_millis(1999)), "0>2 2>2 0>3 3>3");
    assert_eq!(senders(Span::from_secs(29)), "2>2 3>3");
    assert_eq!(senders(Span::from_secs(1000)), "0>2 2>2 0>3 3>3");
}

#[test]
fn a_wide_range_is_announced_at_a_steady_pace_and_only_so_far() {
    let mut bench = announcing("198.18.0.1-198.19.255.254/15");
    assert_eq!(bench.wait(Span::from_micros(99_999)).len(), 2 * 400);
    assert_eq!(bench.wait(Span::from_secs(1000)).len(), 5 * 65_536 - 2 * 400);
}

#[test]
fn ipv6_reports_its_group_then_probes_and_advertises() {
    let (mut bench, ours) =
        (announcing("2001:db8::12:3456/64 2001:db8:9::1/128"), ip("2001:db8::12:3456"));
    let sent = bench.wait(Span::from_secs(1));
    let [report, probe, advertisement] = &sent[..] else { panic!("{} frames", sent.len()) };
    // RFC 3810 §5: from a link-local address, with a hop limit of 1 and a Router Alert.
    let (header, message) = report.ip();
    assert_eq!((header.source, header.destination), (ip("fe80::ff:fe00:2"), ip("ff02::16")));
    assert_eq!((header.hop_limit, &report.packet()[40..46]), (1, &[58, 0, 5, 2, 0, 0][..]));
    assert!((header.pseudo_sum(message.len()) + Sum::of(message)).is_valid());
    assert_eq!((message[0], &message[4..12]), (143, &[0, 0, 0, 1, 4, 0, 0, 0][..]));
    assert_eq!(message[12..], ip("ff02::1:ff12:3456").bits().to_be_bytes());

    assert_eq!(probe.icmp(), Message::Solicitation { target: ours, source: None });
    let (mac, solicited, overrides) = (Some(OUR_MAC), false, true);
    assert_eq!(
        advertisement.icmp(),
        Message::Advertisement { target: ours, mac, solicited, overrides }
    );
    assert_eq!(advertisement.ip().0.destination, Ip::ALL_NODES);
}

#[test]
fn a_query_is_answered_in_time_and_in_its_own_version() {
    let mut bench = announcing("2001:db8::1-2001:db8::64/64");
    bench.wait(Span::from_secs(100));
    let mut answers = |query| {
        [bench.give(query), bench.wait(Span::from_secs(1))]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
    };
    let all = answers(query("fe80::1", "::", 28));
    let shapes: Vec<_> = of_type(&all, 143).iter().map(|it| (it[7], it[8])).collect();
    assert_eq!(shapes, [(60, 2), (40, 2)]);
    assert_eq!(of_type(&answers(query("fe80::1", "ff02::1:ff00:64", 28)), 143)[0][7], 1);
    for ignored in [
        query("fe80::1", "ff02::1:ff00:65", 28),
        query("2001:db8::99", "::", 28),
        query("fe80::1", "::", 26),
    ] {
        assert!(answers(ignored).is_empty());
    }
    let old = answers(query("fe80::1", "::", 24));
    assert_eq!((of_type(&old, 131).len(), old[0].ip().0.destination), (100, ip("ff02::1:ff00:1")));
}

#[test]
fn a_contested_address_is_noted_and_defended_once_in_ten_seconds() {
    let mut settings = settings();
    settings.addresses.push("198.19.0.1/32".parse().unwrap());
    let mut bench = Bench::new(&settings);
    // A balancer holds the VIP too, and may ask from it.
    assert_eq!(
        bench.ask(arp(Request, (PEER_MAC, "198.19.0.1"), "198.18.0.2")).arp().operation,
        Reply
    );
    assert_eq!(bench.worker.conflict(), None);

    let claim = arp(Reply, (PEER_MAC, "198.18.0.3"), "0.0.0.0");
    assert_eq!(bench.ask(claim.clone()).arp().sender, (OUR_MAC, ip("198.18.0.3")));
    let conflict = bench.worker.conflict().unwrap();
    assert_eq!((Ip::from(conflict.ip), conflict.mac), (ip("198.18.0.3"), PEER_MAC));
    bench.wait(Span::from_secs(9));
    bench.refuse(claim, Discard::AddressConflict);
    bench.wait(Span::from_millis(1001));
    let (target, mac) = (ip("2001:db8::2"), Some(PEER_MAC));
    let claim = icmp(
        target,
        Ip::ALL_NODES,
        Message::Advertisement { target, mac, solicited: false, overrides: true },
    );
    assert_eq!(bench.ask(claim).link().ethertype, ethernet::IPV6);
    assert_eq!(bench.worker.stats()[Discard::AddressConflict], 3);
}

#[test]
fn a_worker_that_only_probes_leaves_an_address_to_its_owner() {
    let mut bench = Bench::new(&settings());
    let takes = bench.worker.probe();
    assert_eq!(bench.wait(takes).len(), 5);
    bench.refuse(arp(Reply, (PEER_MAC, "198.18.0.3"), "0.0.0.0"), Discard::AddressConflict);
    assert!(bench.wait(Span::from_secs(100)).is_empty() && bench.worker.conflict().is_some());
}

#[test]
fn another_hosts_announcements_are_no_drops() {
    let sent = announcing("198.18.0.9/24 2001:db8::9/64").wait(Span::from_secs(100));
    let mut bench = Bench::new(&settings());
    assert!(sent.len() > 8 && sent.into_iter().all(|frame| bench.give(frame.0).is_empty()));
    assert_eq!(bench.worker.stats().total_drops(), 0);
}
