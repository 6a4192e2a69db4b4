//! The sender on a path without loss: sizes, windows and their timers.

use super::trace::{Trace, plain, segments};
use crate::{Config, Span};

#[test]
fn the_initial_window_is_ten_segments_and_doubles() {
    Trace::open(plain(), "sackok")
        .run(&format!("send 40000 \n {}", segments(0, 10)))
        .run(&format!("+100ms < . 1 ack=10001 \n cwnd 20000 \n {}", segments(10, 30)));
}

#[test]
fn the_window_does_not_grow_while_the_application_is_the_limit() {
    Trace::open(plain(), "sackok")
        .run(&format!("send 3000 \n {} +100ms < . 1 ack=3001 \n cwnd 10000", segments(0, 3)));
}

#[test]
fn the_window_restarts_after_an_idle_time() {
    Trace::open(plain(), "sackok")
        .run(&format!("send 10000 \n {} +100ms < . 1 ack=10001 \n cwnd 20000", segments(0, 10)))
        .run(&format!("+400ms send 20000 \n {}", segments(10, 20)));
}

#[test]
fn a_peer_that_names_no_mss_gets_536_and_none_gets_less_than_88() {
    let open =
        |mss| Trace::new(plain()).run(&format!("< S 0 {mss} \n > S. 0 ack=1 \n < . 1 ack=1"));
    open("").run("send 600 \n > . 1:537 ack=1 psh=none \n > . 537:601 ack=1 psh");
    open("mss=0").run("send 100 \n > . 1:89 ack=1 \n > . 89:101 ack=1");
}

#[test]
fn options_come_out_of_the_segment() {
    Trace::open(plain(), "sackok ts=1,0").run(
        "< . 101:201 ack=1
         > . 1 ack=1 sack=101:201
         send 1000
         > . 1:989 ack=1 sack=101:201
         > . 989:1001 ack=1 sack=101:201",
    );
}

#[test]
fn the_peers_window_is_scaled_and_a_shift_above_14_counts_as_14() {
    let mut trace = Trace::open(plain(), "ws=20 win=3");
    assert_eq!(trace.info().peer_window, 3);
    assert_eq!(trace.run("< . 1 ack=1 win=3").info().peer_window, 3 << 14);
}

#[test]
fn nagle_holds_a_small_segment_while_another_is_in_flight() {
    let script = "send 10 \n > . 1:11 ack=1 \n send 10";
    Trace::open(plain(), "").run(&format!("{script} \n > . 11:21 ack=1"));
    Trace::open(Config { nagle: true, ..plain() }, "")
        .run(script)
        .run("send 10 \n < . 1 ack=11 \n > . 11:31 ack=1");
}

#[test]
fn a_silly_window_is_used_only_after_the_override_timeout() {
    Trace::open(plain(), "").run(
        "send 1000
                > . 1:1001 ack=1
         +100ms < . 1 ack=1001 win=100
         send 1000
         +200ms > . 1001:1101 ack=1",
    );
}

#[test]
fn a_zero_window_is_probed_with_back_off_for_as_long_as_the_peer_answers() {
    let mut trace = Trace::open(Config { user_timeout: Span::from_secs(5), ..plain() }, "").run(
        "send 10
                > . 1:11 ack=1
         +100ms < . 1 ack=11 win=0
         send 10
         +300ms > . 10 ack=1",
    );
    for wait in [600, 1200, 2400, 4800, 9600, 19200, 38400, 60000, 60000] {
        trace = trace.run(&format!("< . 1 ack=11 win=0 \n +{wait}ms > . 10 ack=1"));
    }
    trace.run("< . 1 ack=11 \n > . 11:21 ack=1");
}

#[test]
fn unanswered_window_probes_end_in_a_timeout() {
    Trace::open(Config { user_timeout: Span::from_secs(1), ..plain() }, "win=0")
        .run("send 10 \n +200ms > . 0 ack=1 \n +600ms > . 0 ack=1 \n +1200ms > R. 1 ack=1 \n ended TimedOut");
}

#[test]
fn a_window_that_shrinks_stops_new_data_but_not_the_first_retransmission() {
    Trace::open(plain(), "win=2000").run(&format!("send 4000 \n {}", segments(0, 2))).run(
        "+100ms < . 1 ack=1001 win=0
         +300ms > . 1001:2001 ack=1
                < . 1 ack=2001 win=2000
                > . 2001:3001 ack=1
                > . 3001:4001 ack=1",
    );
}

#[test]
fn an_older_segment_does_not_update_the_window() {
    let mut trace = Trace::open(plain(), "").run(
        "< . 101:201 ack=1 win=5000
         > . 1 ack=1
         < . 1:101 ack=1 win=9000
         > . 1 ack=201",
    );
    assert_eq!(trace.info().peer_window, 5000);
}

#[test]
fn the_urgent_pointer_names_the_byte_after_the_urgent_data() {
    Trace::open(plain(), "").run("urgent 1500 \n > U. 1:1001 ack=1 urg=1500 \n > U. 1001:1501 ack=1 urg=500 \n send 1 \n > . 1501:1502 ack=1");
}

#[test]
fn a_segment_that_the_link_refused_is_not_timed_as_sent() {
    let mut trace = Trace::open(plain(), "");
    trace.wire.blocked = true;
    trace = trace.run("send 10 \n +5000ms count tcp.rto 0");
    trace.wire.blocked = false;
    trace = trace.run("flush \n > . 1:11 ack=1 \n +100ms < . 1 ack=11");
    assert_eq!(trace.info().srtt, Some(Span::from_millis(100)));
}

#[test]
fn the_timeout_follows_rfc_6298() {
    let config = Config { rto_min: Span::from_millis(1), ..plain() };
    // SRTT = 7/8 * 100 + 1/8 * 180 = 110, and RTTVAR = 3/4 * 50 + 1/4 * 80 = 57.5.
    let mut trace = Trace::open(config, "").run("send 10 \n > . 1:11 ack=1 \n +180ms < . 1 ack=11");
    assert_eq!(trace.info().rto, Span::from_millis(110 + 230));
}

#[test]
fn a_short_send_is_followed_by_writable() {
    let trace = Trace::open(Config { send_buffer: 2000, ..plain() }, "")
        .run(&format!("send 3000 \n {} < . 1 ack=1001", segments(0, 2)));
    assert_eq!(trace.user.events, ["established", "writable"]);
}

#[test]
fn pacing_spreads_a_window_over_the_round_trip() {
    // Twice ten segments in 100 ms is one in 5 ms, and the first may be 0.25 ms late.
    Trace::open(Config { pacing: true, ..plain() }, "sackok").run(
        "send 3000
                 > . 1:1001 ack=1
         +4.75ms > . 1001:2001 ack=1
         +5ms    > . 2001:3001 ack=1",
    );
}

#[test]
fn too_big_resends_at_the_new_size_and_is_not_congestion() {
    Trace::open(plain(), "sackok").run(
        "send 1000
         > . 1:1001 ack=1
         icmp 5000 600        # not in flight
         count drops.bad_icmp 1
         icmp 1 1400          # not a reduction
         icmp 1 600
         > . 1:601 ack=1
         > . 601:1001 ack=1
         cwnd 10000",
    );
}

#[test]
fn a_hard_error_ends_a_handshake_but_not_a_connection() {
    Trace::new(plain()).run(
        "connect \n > S 0 \n icmp 0 soft \n state SynSent \n icmp 0 hard \n ended Unreachable",
    );
    Trace::open(plain(), "").run("send 1 \n > . 1:2 ack=1 \n icmp 1 hard \n state Established");
}

#[test]
fn the_third_timeout_of_a_large_segment_tries_a_smaller_one() {
    Trace::open(plain(), "").run(
        "send 1000
                 > . 1:1001 ack=1
         +300ms  > . 1:1001 ack=1
         +600ms  > . 1:1001 ack=1
         +1200ms > . 1:525 ack=1
         +100ms  < . 1 ack=525
                 > . 525:1001 ack=1
         count tcp.black_holes 1",
    );
}
