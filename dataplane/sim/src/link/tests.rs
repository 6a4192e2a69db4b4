use super::*;
use crate::packet::sample::{data, label, verified};
use crate::{Marking, Reorder};

const MS: Span = Span::from_millis(1);

struct Outcome {
    /// Each packet that arrived, with its time in microseconds.
    arrivals: Vec<(u64, Packet)>,
    report: Report,
    opposite: Pipe,
}

impl Outcome {
    fn labels(&self) -> Vec<u32> {
        self.arrivals.iter().map(|(_, packet)| label(packet)).collect()
    }

    fn times(&self) -> Vec<u64> {
        self.arrivals.iter().map(|(time, _)| *time).collect()
    }
}

/// Sends packets of 10,000 bits, `gap` apart, and measures over 10 ms.
fn run(link: Link, ecn: Ecn, count: u32, gap: Span) -> Outcome {
    let [mut pipe, mut opposite] = [1, 2].map(|seed| Pipe::new(&link, Rng::with_seed(seed)));
    pipe.add_flow(Span::ZERO);
    opposite.add_flow(Span::ZERO);
    let (mut arrivals, mut sent) = (Vec::new(), 0);
    loop {
        let due = if sent < count { Instant::ZERO + gap * sent.into() } else { Instant::NEVER };
        let now = due.min(pipe.wake_at()).min(pipe.next_delivery(0));
        if now == Instant::NEVER {
            return Outcome { arrivals, report: pipe.report(0..1, MS * 10), opposite };
        }
        pipe.advance(now);
        if now == due {
            pipe.send(now, 0, data(ecn, sent).frame, &mut opposite);
            sent += 1;
        } else if now == pipe.next_delivery(0) {
            while let Some(frame) = pipe.take_arrived(now, 0) {
                arrivals.push((now.nanos() / 1000, Packet::new(frame, 0).unwrap()));
            }
        }
    }
}

#[test]
fn a_packet_arrives_after_its_wait_its_serialisation_and_the_delay() {
    let link = Link { rate: Some(10_000_000), delay: MS * 5, queue: Some(2500), ..Link::default() };
    let outcome = run(link, Ecn::Ect0, 5, Span::ZERO);
    assert_eq!(outcome.times(), [6000, 7000, 8000]);
    assert_eq!(outcome.report.tally.overflowed, 2);
    assert!((outcome.report.utilisation.unwrap() - 0.3).abs() < 1e-9);
    assert_eq!(outcome.report.queue_delay.max().nanos() / 10_000, 200);
}

#[test]
fn rounding_to_nanoseconds_does_not_change_the_rate() {
    let link = Link { rate: Some(3_000_000_000_000), ..Link::default() };
    assert_eq!(run(link, Ecn::Ect0, 3000, Span::ZERO).times().last(), Some(&10));
}

#[test]
fn jitter_keeps_the_order_unless_told_otherwise() {
    for jitter_reorders in [false, true] {
        let link = Link { jitter: MS * 4, jitter_reorders, ..Link::default() };
        let outcome = run(link, Ecn::Ect0, 200, MS);
        assert_eq!(outcome.labels().is_sorted(), !jitter_reorders);
        let delay = |(time, packet): &(u64, Packet)| time - u64::from(label(packet)) * 1000;
        assert!((3500..=4000).contains(&outcome.arrivals.iter().map(delay).max().unwrap()));
    }
}

#[test]
fn a_reordered_packet_is_late_by_the_given_delay() {
    let reorder = Some(Reorder { probability: 0.1, delay: MS * 3 });
    let outcome = run(Link { reorder, ..Link::default() }, Ecn::Ect0, 500, MS);
    let is_late = |(time, packet): &&(u64, Packet)| *time == u64::from(label(packet) + 3) * 1000;
    let late = outcome.arrivals.iter().filter(is_late).count() as u64;
    assert_eq!(late, outcome.report.tally.reordered);
    assert!((30..70).contains(&late) && !outcome.labels().is_sorted());
}

#[test]
fn duplicates_arrive_twice_and_every_corruption_fails_the_checksum() {
    let twice = run(Link { duplicate: 1.0, ..Link::default() }, Ecn::Ect0, 2, MS);
    assert_eq!(twice.labels(), [0, 0, 1, 1]);
    let damaged = run(Link { corrupt: 1.0, ..Link::default() }, Ecn::Ect0, 500, MS);
    assert_eq!(damaged.arrivals.iter().filter(|(_, p)| verified(p).is_none()).count(), 500);
}

#[test]
fn marking_begins_at_its_time_and_is_counted_in_packets_and_payload_bytes() {
    let marking = Some(Marking { probability: 1.0, start: MS * 7 });
    let tally = |ecn| run(Link { marking, ..Link::default() }, ecn, 10, MS).report.tally;
    assert_eq!((tally(Ecn::Ect1).marked, tally(Ecn::Ect1).marked_bytes), (3, 3 * 1196));
    assert_eq!((tally(Ecn::NotEct).marked, tally(Ecn::NotEct).forwarded), (0, 10));
}

#[test]
fn a_packet_above_the_mtu_is_answered_unless_the_link_is_a_black_hole() {
    for (mtu, black_hole, arrived, answered) in
        [(1236, false, 1, false), (1235, false, 0, true), (1235, true, 0, false)]
    {
        let outcome = run(Link { mtu: Some(mtu), black_hole, ..Link::default() }, Ecn::Ect0, 1, MS);
        assert_eq!(outcome.arrivals.len(), arrived);
        assert_eq!(outcome.opposite.next_delivery(0) != Instant::NEVER, answered);
    }
}

#[test]
fn coalescing_delivers_what_arrived_meanwhile_in_one_burst() {
    let link = Link { coalesce: Span::from_micros(2500), ..Link::default() };
    assert_eq!(run(link, Ecn::Ect0, 5, MS).times(), [2500, 2500, 2500, 5500, 5500]);
}

#[test]
fn frames_past_the_memory_of_a_direction_overflow_until_others_have_arrived() {
    for rate in [None, Some(10_000_000)] {
        let link = Link { rate, delay: MS, ..Link::default() };
        let [mut pipe, mut opposite] = [1, 2].map(|seed| Pipe::new(&link, Rng::with_seed(seed)));
        pipe.add_flow(Span::ZERO);
        opposite.add_flow(Span::ZERO);
        let frame = || data(Ecn::Ect0, 0).frame;
        pipe.held = MOST_HELD - 2 * footprint(&frame());
        for round in 1..=2 {
            let now = Instant::ZERO + MS * 100 * round;
            (0..3).for_each(|_| pipe.send(now, 0, frame(), &mut opposite));
            pipe.advance(now + MS * 10);
            assert_eq!(std::iter::from_fn(|| pipe.take_arrived(now + MS * 50, 0)).count(), 2);
            assert_eq!(pipe.report(0..1, MS).tally.overflowed, round);
        }
    }
}
