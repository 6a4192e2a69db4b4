//! Loss and reordering, as RACK-TLP should meet them.

use std::cell::RefCell;
use std::rc::Rc;

use tidemark_sim::{Direction, Loss, Reorder, Simulation};
use tidemark_stack::tcp::Congestion;
use tidemark_stack::{Count, Instant, Span, Stats};

use crate::experiments::{Bulk, at, bulk, flow, path, segment};
use crate::talker::{self, Plan, Write};

/// What fills this many segments. The first ten lose 8 bytes to the AccECN option, which is on trial.
fn bytes_in(segments: u64) -> u64 {
    segments * 1448 - segments.min(10) * 8
}

/// Sends `segments`, loses the numbered packets, and leaves the connection open, so that no FIN
/// reveals a loss. Returns the sender's counters, and the sequence number of each data packet.
fn lose(segments: u64, lost: &[u64]) -> (Stats, Vec<u32>) {
    let mut path = path(Some(100), 40);
    path.forward.loss = Loss::Scripted(lost.to_vec());
    let mut sim = Simulation::new(&path, 1).unwrap();
    let quiet = Plan { close_at: Instant::NEVER, ..Plan::default() };
    let writes = [Write { at: at(100), len: bytes_in(segments), by_copy: true }].into();
    let plans = [Plan { writes, ..quiet.clone() }, quiet];
    talker::add(&mut sim, 0, &flow(Congestion::Cubic, |_| {}), plans);
    let sent = Rc::new(RefCell::new(Vec::new()));
    let log = sent.clone();
    sim.capture(move |_, frame| {
        let data = segment(frame).filter(|(segment, _)| !segment.payload.is_empty());
        log.borrow_mut().extend(data.map(|(segment, _)| segment.header.seq));
    });
    sim.run_until(at(10_000));
    assert_eq!(sim.server(0).app().read, bytes_in(segments));
    assert_eq!(sim.report(Direction::Forward).tally.lost, lost.len() as u64);
    (sim.client(0).stats().clone(), sent.take())
}

#[test]
fn a_tail_loss_of_any_length_is_repaired_by_a_probe_with_no_rto() {
    for first in 31..=40 {
        let lost: Vec<u64> = (first..=40).collect();
        let (stats, _) = lose(40, &lost);
        let counts = [Count::Rto, Count::Tlp, Count::Retransmits].map(|count| stats[count]);
        assert_eq!(counts, [0, 1, lost.len() as u64], "lost {lost:?}");
    }
}

#[test]
fn a_lost_retransmission_is_repaired_with_no_rto() {
    let mut lost = vec![25];
    for _ in 0..2 {
        let (_, sent) = lose(300, &lost);
        lost.push(sent.iter().rposition(|seq| *seq == sent[24]).unwrap() as u64 + 1);
        let (stats, sent) = lose(300, &lost);
        assert_eq!(sent.iter().filter(|seq| **seq == sent[24]).count(), lost.len() + 1);
        assert_eq!([stats[Count::Rto], stats[Count::Retransmits]], [0, lost.len() as u64]);
    }
}

#[test]
fn any_loss_in_an_application_limited_flight_is_repaired_with_no_rto() {
    for segments in 1..=5 {
        for subset in 1..1 << segments {
            let lost: Vec<u64> = (1..=segments).filter(|n| subset >> (n - 1) & 1 == 1).collect();
            assert_eq!(lose(segments, &lost).0[Count::Rto], 0, "lost {lost:?} of {segments}");
        }
    }
}

/// A flow with a min_RTT of 40 ms on a path that loses nothing, and holds 2% of its packets back.
fn reordered_by(delay: Span) -> Bulk {
    let mut path = path(Some(50), 40);
    path.forward.reorder = Some(Reorder { probability: 0.02, delay });
    bulk(&path, &[flow(Congestion::Cubic, |tcp| tcp.receive_buffer = 256 << 10)], None)
}

/// The retransmissions from now until `millis`.
fn retransmits_until(sim: &mut Bulk, millis: u64) -> u64 {
    let before = sim.client(0).stats()[Count::Retransmits];
    sim.run_until(at(millis));
    let tally = sim.report(Direction::Forward).tally;
    assert_eq!(tally.lost + tally.overflowed, 0);
    sim.client(0).stats()[Count::Retransmits] - before
}

#[test]
fn reordering_below_a_quarter_of_min_rtt_is_not_retransmitted_once_it_has_been_seen() {
    for micros in [1000, 5000, 9500] {
        let mut sim = reordered_by(Span::from_micros(micros));
        while sim.server(0).stats()[Count::OutOfOrder] == 0 {
            sim.run_until(sim.next_event());
        }
        // The sender has seen it when the late segment's ACK is back, well within two round trips.
        sim.run_until(sim.now() + Span::from_millis(80));
        assert_eq!(retransmits_until(&mut sim, 20_000), 0, "{micros} µs");
        assert!(sim.report(Direction::Forward).tally.reordered > 1000);
    }
}

#[test]
fn under_deeper_reordering_spurious_retransmissions_die_away() {
    for millis in [15, 25, 35] {
        let mut sim = reordered_by(Span::from_millis(millis));
        assert!(retransmits_until(&mut sim, 5000) > 0, "{millis} ms");
        let cwnd = sim.sample(0).cwnd;
        assert_eq!(retransmits_until(&mut sim, 25_000), 0, "{millis} ms");
        assert!(sim.report(Direction::Forward).tally.reordered > 500);
        // The receiver is the limit, and an undone recovery must not pass for a full window.
        assert_eq!(sim.sample(0).cwnd, cwnd, "{millis} ms");
    }
}

#[test]
fn a_smaller_path_mtu_is_found_with_or_without_icmp() {
    for (black_hole, counter) in [(false, Count::PathMtuReductions), (true, Count::BlackHoles)] {
        for ipv6 in [false, true] {
            let (mut path, mut flow) = (path(Some(50), 20), flow(Congestion::Cubic, |_| {}));
            (path.forward.mtu, path.forward.black_hole, flow.ipv6) = (Some(1300), black_hole, ipv6);
            let mut sim = bulk(&path, &[flow], Some(1_000_000));
            sim.run_until(at(20_000));
            assert_eq!(sim.server(0).stats()[Count::BytesRx], 1_000_000);
            let stats = sim.client(0).stats();
            assert_eq!((stats[counter], stats[Count::Rto] > 0), (1, black_hole), "IPv6: {ipv6}");
        }
    }
}

#[test]
fn the_least_black_hole_is_passed_whatever_options_the_segments_carry() {
    for (bytes, padding) in [(100_000, 0), (450, 256)] {
        let mut path = path(Some(50), 20);
        (path.forward.mtu, path.forward.black_hole) = (Some(576), true);
        let flow = flow(Congestion::Cubic, |tcp| {
            (tcp.extended_options, tcp.seq64, tcp.option_padding) = (true, true, padding);
        });
        let mut sim = bulk(&path, &[flow], Some(bytes));
        sim.run_until(at(60_000));
        assert_eq!(sim.server(0).stats()[Count::BytesRx], bytes);
    }
}
