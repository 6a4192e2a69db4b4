//! Frames that come at a bad moment, or from where none should.

use tidemark_stack::wire::icmp::Message;
use tidemark_stack::wire::ip::Ecn;
use tidemark_stack::wire::options::Timestamps;
use tidemark_stack::wire::tcp::{Flags, Header};
use tidemark_stack::*;

use crate::bench::*;

#[test]
fn an_open_that_meets_a_syn_and_never_learns_its_next_hop_gives_its_slot_back() {
    let mut bench = Bench::new(&settings());
    let (local, remote) = ("198.18.0.2:7".parse().unwrap(), "198.18.0.1:5000".parse().unwrap());
    bench.worker.with_host(|_, host| host.connect_from(local, remote, Profile(0), ())).unwrap();
    bench.give(segment(to_echo(5000), SYN, 0, 0, b""));
    let sent = bench.wait(Span::from_secs(4));
    assert!(sent.iter().all(|frame| frame.link().ethertype == wire::ethernet::ARP));
    assert_eq!(bench.worker.app().closed, [CloseReason::NoNeighbour]);
    assert_eq!(bench.worker.occupancy(), Occupancy::default());
}

#[test]
fn a_timestamp_that_we_will_not_use_does_not_let_an_old_syn_reopen_time_wait() {
    let mut unstamped = settings();
    unstamped.profiles[0].timestamps = false;
    let mut bench = Bench::acquainted(&unstamped);
    let next = bench.accept(to_echo(5000)).wrapping_add(1);
    bench.act(bench.worker.app().opened[0], |conn| conn.close());
    bench.ask(segment(to_echo(5000), Flags::FIN | ACK, 1, next, b""));
    let syn = |seq| {
        let header = Header { seq, flags: SYN, ..Header::default() };
        written(to_echo(5000), Ecn::NotEct, header, |out| {
            out.timestamps(Timestamps { value: 1, echo: 0 })
        })
    };
    assert_eq!(bench.ask(syn(0)).flags(), ACK);
    assert_eq!(bench.ask(syn(2)).flags(), SYN | ACK);
}

#[test]
fn a_solicitation_from_a_group_draws_no_advertisement() {
    let (mut bench, ours) = (Bench::new(&settings()), ip("2001:db8::2"));
    for (from, mac) in [("ff02::1", PEER_MAC), ("2001:db8::1", Mac::BROADCAST)] {
        let question = Message::Solicitation { target: ours, source: Some(mac) };
        bench.refuse(icmp(ip(from), ours, question), Discard::BadSource);
    }
}
