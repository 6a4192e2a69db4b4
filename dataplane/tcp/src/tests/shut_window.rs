//! A peer whose window is shut, or shrinks under what is in flight (RFC 9293 §3.8.6).

use super::trace::{Trace, plain, segments};
use crate::{Config, Span};

/// One segment is in flight, and the peer has shut its window without taking it.
fn shrunk(config: Config) -> Trace {
    Trace::open(config, "").run("send 1000 \n > . 1:1001 ack=1 \n +100ms < . 1 ack=1 win=0")
}

#[test]
fn a_window_that_shuts_while_a_small_segment_waits_for_the_link_is_probed() {
    let mut trace = Trace::open(plain(), "")
        .run("send 1000 \n > . 1:1001 ack=1 \n +100ms < . 1 ack=1001 win=100 \n send 1000");
    trace.wire.blocked = true;
    trace = trace.run("+200ms < . 1 ack=1001 win=0");
    trace.wire.blocked = false;
    trace.run("+300ms > . 1000 ack=1");
}

#[test]
fn the_silence_before_the_first_window_probe_does_not_count_against_the_peer() {
    Trace::open(plain(), "win=0").run(
        "+400000ms send 10
         +0ms      > . 0 ack=1
         +600ms    > . 0 ack=1
                   < . 1 ack=1
                   > . 1:11 ack=1",
    );
}

#[test]
fn a_window_that_shrank_to_zero_is_probed_for_as_long_as_the_peer_answers() {
    let mut trace = shrunk(Config { user_timeout: Span::from_secs(1), ..plain() });
    for wait in [200, 600, 1200, 2400, 4800] {
        trace = trace.run(&format!("+{wait}ms > . 1:1001 ack=1 \n < . 1 ack=1 win=0"));
    }
    trace.run("+9600ms > . 1:1001 ack=1 \n +1000ms > R. 1 ack=1 \n ended TimedOut");
}

#[test]
fn the_limit_on_a_shut_window_holds_with_or_without_data_in_flight() {
    let limited = || Config { zero_window_timeout: Some(Span::from_secs(2)), ..plain() };
    let idle = Trace::open(limited(), "win=0").run("+100ms send 10");
    for (trace, first, probe) in [(idle, 100, "0"), (shrunk(limited()), 200, "1:1001")] {
        trace.run(&format!(
            "+{first}ms > . {probe} ack=1
                        < . 1 ack=1 win=0
             +600ms     > . {probe} ack=1
                        < . 1 ack=1 win=0
             +1200ms    > R. 1 ack=1
             ended TimedOut"
        ));
    }
}

#[test]
fn acks_and_resets_stay_inside_a_window_that_shrank() {
    Trace::open(plain(), "").run(&format!("send 3000 \n {}", segments(0, 3))).run(
        "      < . 1:11 ack=1001 win=500
         +40ms > . 1501 ack=11
         abort
               > R. 1501 ack=11",
    );
}

#[test]
fn acks_stay_acceptable_to_a_peer_that_had_no_room_for_our_fin() {
    Trace::open(plain(), "win=0")
        .run("close \n > F. 1 ack=1 \n < . 1:11 ack=1 win=0 \n +40ms > . 1 ack=11");
}

#[test]
fn an_edge_that_only_scaling_moved_back_is_not_taken_for_a_shrunk_window() {
    Trace::open(plain(), "ws=7 win=2000")
        .run(&format!("send 2000 \n {}", segments(0, 2)))
        .run("< . 1:11 ack=1001 win=7 \n +40ms > . 2001 ack=11");
}
