//! Aggregates on the way out, and coalescing on the way in, under AccECN.

use proptest::prelude::*;
use tidemark_stack::wire::ip::Ecn;
use tidemark_stack::wire::tcp::{Flags, Header, Segment};
use tidemark_stack::*;

use crate::bench::*;

static DATA: [u8; 1 << 15] = [7; 1 << 15];

/// An open connection whose SYN had the ECN flags `asked`, and our next sequence number.
fn open(settings: &Settings, aggregation: Option<Aggregation>, asked: u8) -> (Bench, u32) {
    let mut bench =
        Bench::seated(settings, WorkerLink::alone(), Port { aggregation, ..Port::default() });
    bench.meet();
    let header = Header { flags: SYN | Flags::from_ace(asked), ..Header::default() };
    let syn = written(to_echo(1), Ecn::NotEct, header, |out| {
        out.mss(1000);
        out.sack_permitted();
    });
    let next = bench.ask(syn).tcp().header.seq.wrapping_add(1);
    bench.wait(Span::from_millis(1));
    bench.give(segment(
        to_echo(1),
        ACK | Flags::from_ace(if asked == 0b111 { 0b010 } else { 0 }),
        1,
        next,
        b"",
    ));
    (bench, next)
}

fn data(ecn: Ecn, seq: u32, ack: u32, ace: u8, payload: &[u8]) -> Vec<u8> {
    let header = Header { seq, ack, flags: ACK | Flags::from_ace(ace), window: 65535, urgent: 0 };
    written(to_echo(1), ecn, header, |out| out.data(payload))
}

/// The payload length and ECN flags of each frame that carries `len` newly written bytes.
fn send(bench: &mut Bench, len: usize) -> Vec<(usize, u8)> {
    let id = bench.worker.app().opened[0];
    let sent = bench.act(id, |conn| assert!(conn.send_static(&DATA[..len])));
    let segments = sent.iter().map(|frame| Segment::parse(frame.ip().1).unwrap());
    segments.map(|segment| (segment.payload.len(), segment.header.flags.ace())).collect()
}

#[test]
fn an_aggregate_never_carries_cwr_as_part_of_ace_unless_the_port_keeps_it() {
    for (marks, keeps_cwr) in (0..8).flat_map(|marks| [(marks, false), (marks, true)]) {
        let (mut bench, next) =
            open(&settings(), Some(Aggregation { longest: 60_000, keeps_cwr }), 0b111);
        for _ in 0..marks {
            bench.give(data(Ecn::Ce, 1, next, 5, b""));
        }
        let ace = (5 + marks) % 8;
        let expected = if keeps_cwr || ace & 0b010 == 0 {
            vec![(8000, ace), (500, ace)]
        } else {
            [vec![(1000, ace); 8], vec![(500, ace)]].concat()
        };
        assert_eq!(send(&mut bench, 8500), expected);
    }
}

#[test]
fn an_aggregate_respects_the_ports_limit_and_the_window() {
    let (mut bench, _) =
        open(&settings(), Some(Aggregation { longest: 4500, keeps_cwr: false }), 0);
    assert_eq!(send(&mut bench, 30_000), [(4000, 0), (4000, 0), (2000, 0)]);
    assert_eq!(bench.worker.stats()[Count::Aggregates], 3);
}

#[test]
fn a_paced_aggregate_holds_a_quarter_of_a_millisecond() {
    let mut paced = settings();
    paced.profiles[0].pacing = true;
    // Slow start paces twice the window of 10,000 bytes over the RTT of 1 ms.
    let (mut bench, _) = open(&paced, Some(Aggregation { longest: 60_000, keeps_cwr: false }), 0);
    assert_eq!(send(&mut bench, 30_000)[0], (5000, 0));
}

#[test]
fn classic_cwr_goes_out_once_on_a_segment_of_its_own() {
    for keeps_cwr in [false, true] {
        let (mut bench, next) =
            open(&settings(), Some(Aggregation { longest: 60_000, keeps_cwr }), 0b011);
        send(&mut bench, 10);
        bench.give(data(Ecn::NotEct, 1, next.wrapping_add(10), 0b001, b""));
        assert_eq!(send(&mut bench, 5500), [(1000, 0b010), (4000, 0), (500, 0)]);
    }
}

#[test]
fn the_record_of_an_aggregate_splits_on_sack() {
    let (mut bench, next) =
        open(&settings(), Some(Aggregation { longest: 60_000, keeps_cwr: false }), 0);
    send(&mut bench, 8001);
    bench.wait(Span::from_millis(1));
    let header =
        Header { seq: 1, ack: next.wrapping_add(2000), flags: ACK, window: 65535, urgent: 0 };
    let sack = written(to_echo(1), Ecn::NotEct, header, |out| {
        out.sack(&[(next.wrapping_add(3000), next.wrapping_add(8001))])
    });
    let again = bench.ask(sack);
    assert_eq!(
        (again.tcp().header.seq.wrapping_sub(next), again.tcp().payload.len()),
        (2000, 1000)
    );
}

#[test]
fn each_segment_of_a_marked_aggregate_is_counted_and_ace_shows_every_step() {
    let (mut bench, next) = open(&settings(), None, 0b111);
    let sent = bench.give(data(Ecn::Ce, 1, next, 5, &DATA[..20 * 1460]));
    assert_eq!(
        (bench.worker.stats()[Count::CeReceived], bench.worker.stats()[Count::CeBytesReceived]),
        (20, 20 * 1460)
    );
    let mut aces = sent.iter().map(|frame| frame.tcp().header.flags.ace());
    assert_eq!(
        aces.by_ref().fold((5, 0), |(last, sum), ace| (ace, sum + ace.wrapping_sub(last) % 8)).1,
        20
    );
}

#[test]
fn an_unmarked_aggregate_is_acknowledged_without_delay() {
    let mut deaf = settings();
    deaf.profiles[0].send_buffer = 1;
    let (mut bench, next) = open(&deaf, None, 0);
    bench.give(data(Ecn::NotEct, 1, next, 0, b"x"));
    assert_eq!(bench.ask(data(Ecn::NotEct, 2, next, 0, &DATA[..3000])).tcp().header.ack, 3002);
}

#[test]
fn a_run_of_like_segments_is_coalesced_and_a_change_of_ace_ends_it() {
    let (mut bench, next) = open(&settings(), None, 0b111);
    let frames = (0..)
        .zip([5, 5, 5, 6, 6])
        .map(|(n, ace)| data(Ecn::Ect0, 1 + n * 10, next, ace, &DATA[..10]));
    bench.worker.device_mut().incoming.extend(frames);
    assert_eq!(only(bench.wait(Span::ZERO)).tcp().payload.len(), 50);
    assert_eq!(bench.worker.stats()[Count::Coalesced], 3);
}

/// A segment: its length, a jump in its sequence number, its codepoint, the steps of its ACK and its
/// ACE, whether it is corrupt, and whether it ends a burst.
fn step() -> impl Strategy<Value = (usize, i32, u8, u32, u8, bool, bool)> {
    let (len, jump) =
        (prop_oneof![9 => 1..300usize, 1 => Just(0)], prop_oneof![20 => Just(0), 1 => -300..300]);
    let (ack, ace) =
        (prop_oneof![6 => Just(0), 1 => 0..400u32], prop_oneof![6 => Just(0), 1 => 0..8u8]);
    (len, jump, 0..4u8, ack, ace, prop::bool::weighted(0.02), prop::bool::weighted(0.1))
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn coalescing_changes_no_data_no_counter_and_no_ack(steps in prop::collection::vec(step(), 1..150), asked in prop::sample::select(&[0b111, 0b011, 0][..])) {
        let run = |coalescing| {
            let mut settings = settings();
            settings.coalescing = coalescing;
            let (mut bench, first) = open(&settings, None, asked);
            let (mut seq, mut acked, mut echoed, mut ace, mut sent) = (1u32, 0, 0, 5u8, Vec::new());
            for &(len, jump, ecn, more, marks, corrupt, ends_burst) in &steps {
                let at = seq.wrapping_add_signed(jump);
                (acked, ace) = ((acked + more).min(echoed), ace.wrapping_add(marks));
                let payload: Vec<u8> = (0..len as u32).map(|n| at.wrapping_add(n) as u8).collect();
                let mut frame = data(Ecn::from_bits(ecn), at, first.wrapping_add(acked), ace, &payload);
                frame[50] ^= u8::from(corrupt);
                bench.worker.device_mut().incoming.push_back(frame);
                seq += if jump == 0 && !corrupt { len as u32 } else { 0 };
                if ends_burst {
                    let burst = bench.wait(Span::from_micros(100));
                    echoed += burst.iter().filter(|it| it.tcp().header.seq == first.wrapping_add(echoed)).map(|it| it.tcp().payload.len() as u32).sum::<u32>();
                    sent.extend(burst);
                }
            }
            sent.extend(bench.wait(Span::from_millis(50)));
            let counters: Vec<_> = bench.worker.stats().iter().filter(|(name, _)| *name != Count::Coalesced.name()).collect();
            (sent.into_iter().map(|it| it.0).collect::<Vec<_>>(), counters)
        };
        prop_assert_eq!(run(true), run(false));
    }
}
