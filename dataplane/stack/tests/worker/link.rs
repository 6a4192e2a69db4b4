//! Below TCP: Ethernet, ARP, NDP, ICMP and routes.

use proptest::prelude::*;
use tidemark_stack::wire::arp::Operation::{Reply, Request};
use tidemark_stack::wire::icmp::{Error, Message};
use tidemark_stack::*;

use crate::bench::*;

const OTHER_MAC: Mac = Mac([2, 0, 0, 0, 0, 9]);

#[test]
fn arp_is_answered_for_each_address_of_the_range_and_no_other() {
    let mut bench = Bench::new(&settings());
    let answer = bench.ask(arp(Request, (PEER_MAC, "198.18.0.1"), "198.18.0.5"));
    assert_eq!((answer.link().destination, answer.arp().operation), (PEER_MAC, Reply));
    assert_eq!(answer.arp().sender, (OUR_MAC, ip("198.18.0.5")));
    bench.refuse(arp(Request, (PEER_MAC, "198.18.0.1"), "198.18.0.6"), Discard::OtherAddress);
}

#[test]
fn a_syn_waits_for_arp_and_then_leaves_at_once() {
    let mut bench = Bench::new(&settings());
    bench.connect("198.18.0.1:80").unwrap();
    let question = only(bench.wait(Span::from_millis(500)));
    assert_eq!(
        (question.link().destination, question.arp().target.1),
        (Mac::BROADCAST, ip("198.18.0.1"))
    );
    let syn = bench.ask(arp(Reply, (PEER_MAC, "198.18.0.1"), "198.18.0.2"));
    assert_eq!((syn.link().destination, syn.flags()), (PEER_MAC, SYN));
}

#[test]
fn three_unanswered_requests_fail_the_connections_that_waited() {
    let mut bench = Bench::new(&settings());
    (0..2).for_each(|_| assert!(bench.connect("198.18.0.1:80").is_ok()));
    assert_eq!(bench.wait(Span::from_millis(2900)).len(), 3);
    assert!(bench.worker.app().closed.is_empty());
    assert!(bench.wait(Span::from_millis(200)).is_empty());
    assert_eq!(bench.worker.app().closed, [CloseReason::NoNeighbour; 2]);
    assert_eq!(bench.worker.stats()[Count::Failed], 2);
}

#[test]
fn an_old_address_is_used_while_it_is_checked() {
    let mut bench = Bench::acquainted(&settings());
    bench.wait(Span::from_secs(31));
    bench.connect("198.18.0.1:80").unwrap();
    let sent = bench.wait(Span::ZERO);
    assert_eq!((sent[0].arp().operation, sent[1].flags()), (Request, SYN));
}

#[test]
fn open_connections_follow_a_neighbour_that_moves() {
    let mut bench = Bench::acquainted(&settings());
    let next = bench.accept(to_echo(5000));
    bench.give(arp(Request, (OTHER_MAC, "198.18.0.1"), "198.18.0.1"));
    assert_eq!(
        bench.ask(segment(to_echo(5000), ACK, 1, next, b"hi")).link().destination,
        OTHER_MAC
    );
}

#[test]
fn what_is_off_the_link_goes_to_the_gateway_or_nowhere() {
    assert_eq!(Bench::new(&settings()).connect("198.19.0.1:80"), Err(ConnectError::NoRoute));
    let mut routed = settings();
    routed.gateways.push("198.18.0.1".parse().unwrap());
    let mut bench = Bench::acquainted(&routed);
    bench.connect("198.19.0.1:80").unwrap();
    let syn = only(bench.wait(Span::ZERO));
    assert_eq!((syn.link().destination, syn.ip().0.destination), (PEER_MAC, ip("198.19.0.1")));
}

#[test]
fn a_syn_from_a_load_balancer_is_answered_through_the_gateway() {
    let mut routed = settings();
    routed.gateways.push("198.18.0.1".parse().unwrap());
    let mut syn = segment(Ends((ip("198.19.0.1"), 5000), to_echo(0).1), SYN, 0, 0, b"");
    syn[6..12].copy_from_slice(&OTHER_MAC.0);
    assert_eq!(Bench::acquainted(&routed).ask(syn).link().destination, PEER_MAC);
}

#[test]
fn ndp_answers_resolves_and_defends() {
    let (ours, theirs) = (ip("2001:db8::2"), ip("2001:db8::1"));
    let mut bench = Bench::new(&settings());
    bench.connect("[2001:db8::1]:80").unwrap();
    let question = only(bench.wait(Span::ZERO));
    assert_eq!(question.icmp(), Message::Solicitation { target: theirs, source: Some(OUR_MAC) });
    assert_eq!(
        (question.ip().0.destination, question.link().destination),
        (ip("ff02::1:ff00:1"), Mac([0x33, 0x33, 0xff, 0, 0, 1]))
    );

    let answer = |target, mac, solicited| Message::Advertisement {
        target,
        mac: Some(mac),
        solicited,
        overrides: true,
    };
    let mut routed = icmp(theirs, ours, answer(theirs, OTHER_MAC, true));
    routed[14 + 7] = 254;
    bench.refuse(routed, Discard::BadHeader);
    assert_eq!(bench.ask(icmp(theirs, ours, answer(theirs, PEER_MAC, true))).flags(), SYN);

    let ask = |from, source| {
        icmp(from, ours.solicited_node(), Message::Solicitation { target: ours, source })
    };
    assert_eq!(bench.ask(ask(theirs, Some(PEER_MAC))).icmp(), answer(ours, OUR_MAC, true));
    assert_eq!(bench.ask(ask(Ip::UNSPECIFIED, None)).icmp(), answer(ours, OUR_MAC, false));
}

#[test]
fn ping_is_answered_in_both_families_and_udp_is_refused() {
    let mut bench = Bench::new(&settings());
    for (theirs, ours) in
        [(ip("198.18.0.1"), ip("198.18.0.3")), (ip("2001:db8::1"), ip("2001:db8::2"))]
    {
        let answer = bench.ask(icmp(theirs, ours, Message::EchoRequest(b"abcd, and more")));
        assert_eq!(
            (answer.icmp(), answer.ip().0.source),
            (Message::EchoReply(b"abcd, and more"), ours)
        );
        assert!(matches!(
            bench.ask(packet(theirs, ours, 17, |_, _| 8)).icmp(),
            Message::Error(Error::Hard, _)
        ));
    }
    bench.refuse(
        icmp(ip("198.18.0.1"), ip("198.18.0.2"), Message::EchoRequest(&[0; 1477])),
        Discard::TooLong,
    );
}

#[test]
fn too_big_lowers_the_segment_size_but_not_below_the_least_mtu() {
    let mut bench = Bench::acquainted(&settings());
    let next = bench.accept(to_echo(5000));
    let echo = bench.ask(segment(to_echo(5000), ACK, 1, next, &[7; 1400]));
    let mut too_big = |mtu| {
        let sent = bench.give(icmp(
            ip("198.18.0.9"),
            ip("198.18.0.2"),
            Message::Error(Error::TooBig(mtu), &echo.packet()[..28]),
        ));
        sent[0].packet().len()
    };
    assert_eq!((too_big(1200), too_big(68)), (1200, 576));
}

#[test]
fn a_vlan_is_sent_and_required() {
    let mut tagged = settings();
    tagged.vlan = Some(5);
    let mut bench = Bench::new(&tagged);
    let mut ping = icmp(ip("198.18.0.1"), ip("198.18.0.2"), Message::EchoRequest(b"abcd"));
    bench.refuse(ping.clone(), Discard::OtherVlan);
    ping.splice(12..12, [0x81, 0, 0xe0, 5]);
    assert_eq!(bench.ask(ping).0[12..18], [0x81, 0, 0, 5, 8, 0]);
}

#[test]
fn each_bad_frame_is_counted_under_its_reason() {
    let mut bench = Bench::acquainted(&settings());
    let changed = |at: usize, value: u8| {
        let mut syn = segment(to_echo(5000), SYN, 0, 0, b"");
        syn[at] = value;
        syn
    };
    bench.refuse(changed(0, 4), Discard::OtherMac);
    bench.refuse(changed(13, 0x42), Discard::OtherProtocol);
    bench.refuse(changed(14, 0x44), Discard::BadHeader);
    bench.refuse(changed(16, 1), Discard::Truncated);
    bench.refuse(changed(22, 3), Discard::BadChecksum);
    bench.refuse(changed(40, 1), Discard::BadChecksum);
    for source in ["198.18.0.255", "224.0.0.1", "0.0.0.0", "198.18.0.2"] {
        bench.refuse(
            segment(Ends((ip(source), 5000), to_echo(0).1), SYN, 0, 0, b""),
            Discard::BadSource,
        );
    }
}

#[test]
fn a_port_that_sums_gets_the_pseudo_headers_sum() {
    let syn_ack = |offloads| {
        let mut bench =
            Bench::seated(&settings(), WorkerLink::alone(), Port { offloads, ..Port::default() });
        bench.meet();
        bench.ask(segment(to_echo(5000), SYN, 0, 0, b"")).0
    };
    let mut frame = syn_ack(true);
    let finished = wire::checksum::Sum::of(&frame[34..]).checksum();
    frame[50..52].copy_from_slice(&finished.to_be_bytes());
    assert_eq!(frame, syn_ack(false));
}

#[test]
fn an_address_says_what_is_wrong_with_it() {
    for (text, complaint) in [
        ("198.18.0.2", "no prefix length"),
        ("198.18.0.256/24", "not an IP address"),
        ("198.18.0.2/33", "from 0 to 32"),
        ("224.0.0.1/4", "unicast"),
        ("198.18.0.9-198.18.0.2/24", "ends before it starts"),
        ("198.18.0.2-198.18.1.2/24", "runs out of its prefix"),
        ("2001:db8::2-2001:db8::1:0:2/64", "too wide"),
    ] {
        let error = text.parse::<AddressRange>().unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    /// Random bytes under valid checksums, so that they reach the parsers behind those.
    #[test]
    fn arbitrary_packets_are_survived(packets in prop::collection::vec((any::<bool>(), 0..4usize, prop::collection::vec(any::<u8>(), 0..90)), 50)) {
        let mut bench = Bench::acquainted(&settings());
        for (v4, kind, mut bytes) in packets {
            let (from, to) = if v4 { ("198.18.0.1", "198.18.0.2") } else { ("2001:db8::1", "2001:db8::2") };
            let (protocol, sum_at) = [(6, 16), (1, 2), (58, 2), (60, 90)][kind];
            if let [first, _, port @ .., _] = &mut bytes[..] && port.len() > 2 {
                *first = [3, 8, 2, 128, 135, 136][usize::from(*first) % 6];
                port[..2].copy_from_slice(&ECHO.to_be_bytes());
            }
            bench.give(packet(ip(from), ip(to), protocol, |header, out| {
                out[..bytes.len()].copy_from_slice(&bytes);
                out[sum_at..sum_at + 2].fill(0);
                let pseudo = if protocol == 1 { Default::default() } else { header.pseudo_sum(bytes.len()) };
                let sum = (pseudo + wire::checksum::Sum::of(&out[..bytes.len()])).checksum();
                out[sum_at..sum_at + 2].copy_from_slice(&sum.to_be_bytes());
                bytes.len()
            }));
        }
        bench.wait(Span::from_secs(200));
        prop_assert_eq!(bench.worker.occupancy(), Occupancy::default());
    }
}
