//! What the application hears of a path that is failing (RFC 9293 §3.8.3, §3.9.1.8, §3.9.2.2).

use tidemark_stack::wire::checksum::Sum;
use tidemark_stack::wire::icmp::{Error, Message};
use tidemark_stack::wire::{ethernet, ip};
use tidemark_stack::*;

use crate::bench::*;

/// Two connections, and the unacknowledged echo that the second has sent.
fn echoing() -> (Bench, Sent) {
    let mut bench = Bench::acquainted(&settings());
    bench.accept(to_echo(4000));
    let next = bench.accept(to_echo(5000));
    let echo = bench.ask(segment(to_echo(5000), ACK, 1, next, b"hello"));
    (bench, echo)
}

fn error(error: Error, quoted: &[u8]) -> Vec<u8> {
    icmp(ip("198.18.0.9"), ip("198.18.0.2"), Message::Error(error, quoted))
}

#[test]
fn an_icmp_error_is_reported_to_the_connection_that_it_quotes_and_does_not_end_it() {
    for kind in [Error::Soft, Error::Hard] {
        let (mut bench, echo) = echoing();
        assert!(bench.give(error(kind, &echo.packet()[..28])).is_empty());
        let app = bench.worker.app();
        assert_eq!(app.troubles, [(app.opened[1], Trouble::Unreachable)]);
        assert!(app.closed.is_empty());
    }
}

#[test]
fn an_icmp_error_that_quotes_nothing_in_flight_is_not_reported() {
    let (mut bench, echo) = echoing();
    // The source address, each port, and the sequence number.
    for changed in [12, 21, 23, 24] {
        let mut quoted = echo.packet()[..28].to_vec();
        quoted[changed] ^= 1;
        bench.refuse(error(Error::Soft, &quoted), Discard::BadIcmp);
    }
    assert!(bench.worker.app().troubles.is_empty());
}

#[test]
fn source_quench_is_discarded() {
    let (mut bench, echo) = echoing();
    let quench = packet(ip("198.18.0.9"), ip("198.18.0.2"), ip::ICMP, |_, out| {
        out[0] = 4;
        out[8..36].copy_from_slice(&echo.packet()[..28]);
        let sum = Sum::of(&out[..36]).checksum();
        out[2..4].copy_from_slice(&sum.to_be_bytes());
        36
    });
    bench.refuse(quench, Discard::OtherProtocol);
    assert!(bench.worker.app().troubles.is_empty());
}

#[test]
fn the_third_timeout_is_reported_and_the_next_hop_is_asked_for_again() {
    let (mut bench, _) = echoing();
    let questions = |sent: Vec<Sent>| {
        sent.iter().filter(|frame| frame.link().ethertype == ethernet::ARP).count()
    };
    // The timeouts come at 0.2, 0.6 and 1.4 s.
    assert_eq!(questions(bench.wait(Span::from_millis(1300))), 0);
    assert!(bench.worker.app().troubles.is_empty());
    assert_eq!(questions(bench.wait(Span::from_millis(200))), 1);
    let app = bench.worker.app();
    assert_eq!(app.troubles, [(app.opened[1], Trouble::Unanswered)]);
}

#[test]
fn an_unanswered_syn_is_reported_and_so_is_its_end() {
    let mut bench = Bench::acquainted(&settings());
    let id = bench.connect("198.18.0.1:80").unwrap();
    bench.wait(Span::from_millis(1100));
    assert_eq!(bench.worker.app().troubles, [(id, Trouble::Unanswered)]);
    bench.wait(Span::from_secs(178));
    assert!(bench.worker.app().closed.is_empty());
    bench.wait(Span::from_secs(1));
    assert_eq!(bench.worker.app().closed, [CloseReason::TimedOut]);
}
