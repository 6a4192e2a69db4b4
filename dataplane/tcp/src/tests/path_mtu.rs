//! When a reduced segment size is raised again.

use super::trace::{Trace, plain};
use crate::{Config, Count, Span};

/// Sends `len` bytes to a peer that takes only segments of up to `most`, until all are acknowledged.
/// Returns how long that took.
fn transfer(trace: &mut Trace, len: u32, most: usize) -> Span {
    let start = trace.now;
    if len > 0 {
        trace.line(&format!("send {len}"));
    }
    while trace.with(|tcp, _, _, _| tcp.queued()) > 0 {
        let mut acked = trace.with(|tcp, _, _, _| tcp.sender().una().wire()) - trace.isn.0;
        let before = acked;
        for (ecn, bytes) in std::mem::take(&mut trace.wire.sent) {
            let range = trace.describe(ecn, &bytes)["seq"].clone();
            let (from, to) = range.split_once(':').unwrap();
            if from == acked.to_string() && bytes.len() - 20 <= most {
                acked = to.parse().unwrap();
            }
        }
        if acked > before {
            trace.now += Span::from_millis(10);
            trace.line(&format!("< . 1 ack={acked}"));
        } else {
            trace.advance(trace.now + Span::from_secs(60));
        }
    }
    trace.now - start
}

fn open() -> Trace {
    Trace::new(Config { sack: false, ..plain() })
        .run("connect \n > S 0 \n +10ms < S. 0 ack=1 mss=1460 \n > . 1 ack=1")
}

#[test]
fn a_size_that_icmp_lowered_is_raised_after_ten_minutes_of_messages_with_pauses_between() {
    let mut trace = open().run(
        "send 1400 \n > . 1:1401 ack=1 \n icmp 1 1000 \n > . 1:1001 ack=1 \n > . 1001:1401 ack=1
         +10ms < . 1 ack=1401",
    );
    for seconds in (7..620).step_by(7) {
        trace.line("+7000ms");
        transfer(&mut trace, 1400, 1460);
        assert_eq!(trace.info().mss, if seconds < 600 { 1000 } else { 1460 }, "after {seconds} s");
    }
}

#[test]
fn the_full_size_is_back_within_seconds_of_an_outage() {
    let mut trace = open();
    for outage in 1..=3 {
        trace.line("send 1460");
        while trace.info().mss > 524 {
            trace.wire.sent.clear();
            trace.advance(trace.now + Span::from_secs(60));
        }
        transfer(&mut trace, 0, 1460);
        trace.line("+2000ms");
        transfer(&mut trace, 20_000, 1460);
        assert_eq!((trace.info().mss, trace.stats[Count::BlackHoles]), (1460, 2 * outage));
    }
}

#[test]
fn a_black_hole_is_tried_again_ever_less_often_and_each_try_costs_one_timeout() {
    let mut trace = open();
    assert!(transfer(&mut trace, 1460, 1300) > Span::from_secs(1));
    let (start, mut tries) = (trace.now, Vec::new());
    while trace.now - start < Span::from_secs(1000) {
        trace.line("+1000ms");
        let (timeouts, at) = (trace.stats[Count::Rto], (trace.now - start).secs() as u64);
        transfer(&mut trace, 1460, 1300);
        assert!(trace.stats[Count::Rto] <= timeouts + 1 && trace.info().mss == 1208);
        tries.extend((trace.stats[Count::Rto] > timeouts).then_some(at));
    }
    let near = tries.iter().zip([2, 18, 146, 746]).all(|(at, wanted)| at.abs_diff(wanted) <= 4);
    assert!(tries.len() == 4 && near, "{tries:?}");
}
