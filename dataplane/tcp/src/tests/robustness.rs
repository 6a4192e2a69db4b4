//! Segments that do not belong (RFC 5961), and TIME-WAIT (RFC 6191, RFC 1337).

use tidemark_wire::options::Timestamps;
use tidemark_wire::tcp::{Flags, Header, Segment};

use super::trace::{Trace, plain};
use crate::{Span, TimeWait, TimeWaitVerdict};

fn established() -> Trace {
    Trace::open(plain(), "sackok")
}

#[test]
fn only_an_exact_reset_counts_and_one_in_the_window_is_challenged() {
    established().run(
        "< R 900000 \n < R 0 \n < R 2 \n > . 1 ack=1 \n state Established \n < R 1 \n ended Reset",
    );
}

#[test]
fn a_reset_is_judged_by_its_number_alone_whatever_data_it_has() {
    established().run("< R 0:10 \n state Established \n < R 1:11 \n received 0 \n ended Reset");
}

#[test]
fn a_syn_is_challenged_whatever_its_number() {
    established().run("< S 1 \n > . 1 ack=1 \n < S 900000 \n > . 1 ack=1 \n state Established");
}

#[test]
fn data_with_an_ack_out_of_range_is_refused() {
    established().run(
        "< . 1:11 ack=2
         > . 1 ack=1
         < . 1:11 ack=-65535
         > . 1 ack=1
         received 0
         < . 1:11 ack=-65534
         received 10",
    );
}

#[test]
fn a_segment_without_ack_is_dropped() {
    established().run("< F 1:11 \n received 0 \n count drops.bad_ack 1");
}

#[test]
fn challenge_acks_are_limited_for_each_connection() {
    established()
        .run(&"< R 2 \n > . 1 ack=1 \n".repeat(8))
        .run("< R 2 \n +600ms < R 2 \n > . 1 ack=1");
}

#[test]
fn a_keep_alive_is_answered() {
    established().run("< . 0 ack=1 \n > . 1 ack=1");
}

#[test]
fn tiny_scattered_segments_open_a_bounded_number_of_holes() {
    let mut trace = established();
    for n in 1..1000 {
        trace.act(&["<<", ".", &format!("{}:{}", 2 * n, 2 * n + 1), "ack=1"]);
    }
    assert!(trace.stats[crate::Discard::TooManyHoles] > 950);
}

/// TIME-WAIT with RCV.NXT at 9,002, and if there are timestamps, TS.Recent at 50.
fn time_wait(stamps: &str) -> (TimeWait, crate::Instant) {
    let mut trace = Trace::open(plain(), stamps)
        .run(&format!("close \n > F. 1 ack=1 \n < F. 1 ack=2 {stamps} \n > . 2 ack=2"));
    (trace.with(|tcp, cx, _, _| tcp.time_wait(cx)).unwrap(), trace.now)
}

fn verdict(stamps: &str, flags: Flags, seq: u32, value: Option<u32>) -> TimeWaitVerdict {
    let (mut waiting, now) = time_wait(stamps);
    let mut segment =
        Segment { header: Header { seq, flags, ..Header::default() }, ..Segment::default() };
    segment.options.timestamps = value.map(|value| Timestamps { value, echo: 0 });
    waiting.on_segment(now, &segment)
}

#[test]
fn a_syn_reopens_time_wait_by_the_rules_of_rfc_6191() {
    for (before, seq, value, reopens) in [
        ("ts=50,0", 100, Some(51), true),
        ("ts=50,0", 9500, Some(50), true),
        ("ts=50,0", 100, Some(50), false),
        ("ts=50,0", 9500, Some(49), false),
        ("ts=50,0", 9500, None, true),
        ("ts=50,0", 100, None, false),
        ("", 100, Some(1), true),
        ("", 9500, None, true),
        ("", 9001, None, false),
    ] {
        assert_eq!(
            verdict(before, Flags::SYN, seq, value) == TimeWaitVerdict::Reopen,
            reopens,
            "{before} {seq} {value:?}"
        );
    }
}

#[test]
fn time_wait_answers_a_repeated_fin_and_ignores_a_reset() {
    assert!(matches!(
        verdict("", Flags::FIN | Flags::ACK, 9001, None),
        TimeWaitVerdict::AnswerAndRestart(_)
    ));
    assert_eq!(verdict("", Flags::RST, 9002, None), TimeWaitVerdict::Drop);
}

#[test]
fn we_reuse_time_wait_only_with_timestamps_that_have_moved_on() {
    let (waiting, now) = time_wait("ts=50,0");
    assert!(!waiting.is_reusable(now + Span::from_millis(1)));
    assert!(waiting.is_reusable(now + Span::from_millis(3)));
    assert!(!time_wait("").0.is_reusable(now + Span::from_secs(30)));
    assert_eq!((waiting.next_iss(8000), waiting.next_iss(0)), (8000, 7002 + 65536));
}
