//! Which marks draw an ACK, and which feedback draws a response.

use super::trace::{Trace, plain};
use crate::{Config, Congestion, EcnMode};

const MARKED_ACK: &str = "< . 1 ack=1 ace=101 ip=ce \n";

fn open(options: &str) -> Trace {
    Trace::open(Config { ecn: EcnMode::Accurate, ..plain() }, &format!("sackok {options}"))
}

#[test]
fn a_burst_without_marks_draws_one_ack_under_any_feedback() {
    for congestion in [Congestion::Reno, Congestion::Dctcp] {
        Trace::open(Config { ecn: EcnMode::Classic, congestion, ..plain() }, "ace=001").run(
            "<< . 1:11 ack=1 ip=ect0
             << . 11:21 ack=1 ip=ect0
             < . 21:31 ack=1 ip=ect0
             > . 1 ack=31",
        );
    }
}

#[test]
fn only_the_first_large_ect_segment_is_acknowledged_at_once() {
    for (len, ip, wait) in [(1024, "ect0", ""), (1023, "ect0", "+40ms"), (1024, "not", "+40ms")] {
        let (first, second) = (len + 1, 2 * len + 1);
        open("ace=010").run(&format!(
            "< . 1:{first} ack=1 ace=101 ip={ip}
             {wait} > . 1 ack={first}
             < . {first}:{second} ack=1 ace=101 ip={ip}
             +40ms > . 1 ack={second}"
        ));
    }
}

#[test]
fn two_marks_are_enough_when_there_is_data_to_acknowledge() {
    open("ace=010").run(MARKED_ACK).run("< . 1:11 ack=1 ace=101 ip=ce \n > . 1 ack=11 ace=111");
    open("ace=010").run(
        "< . 1:11 ack=1 ace=101
         < . 11 ack=1 ace=101 ip=ce
         < . 11 ack=1 ace=101 ip=ce
         > . 1 ack=11 ace=111",
    );
}

#[test]
fn an_ack_that_answers_data_has_its_sack_blocks_whatever_was_marked() {
    open("ace=010").run("< . 11:21 ack=1 ace=101 ip=ce \n > . 1 ack=1 ace=110 sack=11:21");
    let mut trace = open("ace=010");
    trace.wire.blocked = true;
    trace = trace.run(&MARKED_ACK.repeat(3)).run("< . 11:21 ack=1 ace=101");
    trace.wire.blocked = false;
    trace.run("flush \n > . 1 ack=1 ace=000 sack=11:21");
}

#[test]
fn every_segment_of_a_run_repeats_the_feedback() {
    for (agreed, marked, ace) in [("010", "101", "110"), ("001", "000", "001")] {
        let data = |n: u32| format!("> . {}:{} ack=11 ace={ace} \n", n * 1000 + 1, n * 1000 + 1001);
        open(&format!("ace={agreed}"))
            .run(&format!("< . 1:11 ack=1 ace={marked} ip=ce \n > . 1 ack=11 ace={ace}"))
            .run(&format!("send 5000 \n {}", (0..5).map(data).collect::<String>()));
    }
}

#[test]
fn either_count_reduces_the_window_by_moving() {
    for (feedback, cwnd) in
        [("ace=101 e0,ce=11,0", 10000), ("ace=110 e0,ce=11,0", 5000), ("ace=101 e0,ce=1,10", 5000)]
    {
        open("ace=010 e0,ce=1,0")
            .run(&format!("send 10 \n > . 1:11 ack=1 \n < . 1 ack=11 {feedback} \n cwnd {cwnd}"));
    }
}

#[test]
fn an_ack_that_delivers_nothing_is_read_if_its_timestamp_is_the_newest() {
    open("ace=010 ts=1,0").run(
        "< . 1 ack=1 ace=110 ts=1,0
         count ecn.ce_fed_back 0
         < . 1 ack=1 ace=110 ts=2,0
         count ecn.ce_fed_back 1",
    );
}

#[test]
fn a_run_of_ece_counts_as_one_mark() {
    let echo = "< . 1 ack=1 ace=001 \n count ecn.ce_fed_back 1 \n";
    open("ace=001").run(&echo.repeat(3));
}
