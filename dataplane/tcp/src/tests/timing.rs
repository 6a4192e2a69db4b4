//! The timers and their bounds, where an RFC sets a value.

use super::trace::{Trace, plain, segments};
use crate::{Config, KeepAlive, Span};

#[test]
fn an_ack_waits_less_than_half_a_second_whatever_is_configured() {
    Trace::open(Config { ack_delay: Span::from_secs(2), ..plain() }, "")
        .run("< . 1:11 ack=1 \n +499ms > . 1 ack=11");
}

#[test]
fn the_timeout_doubles_to_a_cap_of_no_less_than_a_minute_and_r2_is_five_minutes() {
    let waits = [300, 600, 1200, 2400, 4800, 9600, 19200, 38400, 60000, 60000, 60000];
    Trace::open(Config { rto_max: Span::from_secs(1), ..plain() }, "")
        .run("send 10 \n > . 1:11 ack=1")
        .run(&waits.map(|wait| format!("+{wait}ms > . 1:11 ack=1 \n")).concat())
        .run("+43500ms > R. 11 ack=1 \n ended TimedOut");
}

#[test]
fn a_half_open_connection_is_given_up_after_five_retransmissions() {
    let retries = [1, 2, 4, 8, 16].map(|wait| format!("+{wait}000ms > S. 0 ack=1 \n")).concat();
    Trace::new(plain())
        .run("< S 0 \n > S. 0 ack=1")
        .run(&retries)
        .run("+31999ms state SynReceived \n +1ms ended TimedOut");
}

#[test]
fn keep_alive_waits_for_two_hours_of_silence() {
    Trace::open(Config { keep_alive: Some(KeepAlive::default()), ..plain() }, "")
        .run("+3600000ms < . 1 ack=1 \n +7200000ms > . 0 ack=1 \n +75000ms > . 0 ack=1");
}

#[test]
fn keep_alive_is_silent_while_data_is_outstanding() {
    let keep_alive = Some(KeepAlive { idle: Span::from_millis(50), ..KeepAlive::default() });
    Trace::open(Config { keep_alive, ..plain() }, "").run(
        "send 10
                > . 1:11 ack=1
         +300ms > . 1:11 ack=1
                < . 1 ack=11
         +50ms  > . 10 ack=1",
    );
}

#[test]
fn congestion_avoidance_adds_one_segment_for_each_window() {
    Trace::open(plain(), "sackok")
        .run(&format!("send 4000 \n {}", segments(0, 4)))
        .run("+100ms < . 1 ack=1 sack=1001:4001 \n > . 1:1001 ack=1 \n +100ms < . 1 ack=4001")
        .run(&format!("cwnd 2000 \n ssthresh 2000 \n send 9000 \n {}", segments(4, 6)))
        .run(&format!("+100ms < . 1 ack=6001 \n cwnd 3000 \n {}", segments(6, 9)))
        .run(&format!("+100ms < . 1 ack=9001 \n cwnd 4000 \n {}", segments(9, 13)));
}

#[test]
fn the_reordering_window_grows_no_larger_than_srtt() {
    let mut trace = Trace::open(plain(), "sackok");
    // Six rounds with a D-SACK would make it 175 ms.
    for n in 0..6 {
        let end = n * 1000 + 1001;
        let ack = format!("+100ms < . 1 ack={end} sack=1:1001");
        trace = trace.run(&format!("send 1000 \n {} {ack}", segments(n, n + 1)));
    }
    trace
        .run(&format!("send 2000 \n {}", segments(6, 8)))
        .run("+100ms < . 1 ack=6001 sack=7001:8001 \n +100ms > . 6001:7001 ack=1");
}

#[test]
fn rack_times_a_quarter_of_an_rtt_of_eight_microseconds() {
    Trace::new(plain())
        .run("connect \n > S 0 \n +0.008ms < S. 0 ack=1 mss=1000 sackok \n > . 1 ack=1")
        .run(&format!("send 2000 \n {}", segments(0, 2)))
        .run("+0.008ms < . 1 ack=1 sack=1001:2001 \n +0.002ms > . 1:1001 ack=1");
}

#[test]
fn without_sack_agreed_blocks_are_ignored_and_no_probe_is_sent() {
    Trace::open(plain(), "").run(&format!("send 4000 \n {}", segments(0, 4))).run(
        "+100ms < . 1 ack=1 sack=1001:4001
         +200ms > . 1:1001 ack=1
         count tcp.rto 1
         count tcp.tlp 0",
    );
}
