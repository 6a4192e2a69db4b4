//! Loss recovery: RACK-TLP, PRR, NewReno and undo. The RTT is 100 ms, so the reordering window is 25 ms
//! and the RTO 300 ms.

use super::trace::{Trace, plain, segments};
use crate::{Config, Congestion, Span};

fn sent(count: u32, config: Config, options: &str) -> Trace {
    Trace::open(config, options).run(&format!("send {} \n {}", count * 1000, segments(0, count)))
}

fn cubic() -> Config {
    Config { congestion: Congestion::Cubic, ..plain() }
}

/// Three segments, each sent 30 ms after the one before.
fn spaced() -> Trace {
    sent(1, cubic(), "sackok")
        .run("+30ms send 1000 \n > . 1001:2001 ack=1 \n +30ms send 1000 \n > . 2001:3001 ack=1")
}

#[test]
fn rfc_8985_section_3_4_recovers_a_tail_and_a_lost_retransmission() {
    sent(4, cubic(), "sackok").run(
        "+100ms < . 1 ack=1001                    # 2: P0 arrived
         +200ms > . 3001:4001 ack=1               # 3: the probe is P3
         +100ms < . 1 ack=1001 sack=3001:4001     # 5: P1 and P2 are lost
                > . 1001:2001 ack=1
                > . 2001:3001 ack=1
         ssthresh 7000
         +100ms < . 1 ack=1001 sack=2001:4001     # 7: so is the retransmission of P1
                > . 1001:2001 ack=1
         ssthresh 4900                            # a second congestion response
         +100ms < . 1 ack=4001
         count tcp.tlp 1
         count tcp.rto 0",
    );
}

#[test]
fn rfc_8985_section_3_5_marks_only_the_old_segment_on_a_timeout() {
    // A lost SYN leaves no RTT sample and so no probe, which the example does not have either.
    Trace::new(plain()).run(
        "connect
                 > S 0
         +1000ms > S 0
         +100ms  < S. 0 ack=1 mss=1000 sackok
                 > . 1 ack=1
         send 300
                 > . 1:301 ack=1
         +2990ms send 300
                 > . 301:601 ack=1
         send 300
                 > . 601:901 ack=1
         +10ms   > . 1:301 ack=1
         count tcp.rto 2                          # the SYN's, and this one
         +1ms    < . 1 ack=301                    # the other two are not retransmitted
         +90ms   < . 1 ack=901
         count tcp.retransmits 2",
    );
}

#[test]
fn rfc_8985_section_9_1_repairs_drops_at_the_end_of_a_flight() {
    spaced().run(
        "+70ms  < . 1 ack=1 sack=1001:2001
                > . 1:1001 ack=1
         +100ms < . 1 ack=2001
                > . 2001:3001 ack=1
         +100ms < . 1 ack=3001
         count tcp.rto 0",
    );
}

#[test]
fn rfc_8985_section_9_1_repairs_a_lost_retransmission() {
    spaced().run(
        "+100ms < . 1 ack=1 sack=2001:3001
                > . 1:1001 ack=1
                > . 1001:2001 ack=1
         +100ms < . 1 ack=1 sack=1001:3001
                > . 1:1001 ack=1
         +100ms < . 1 ack=3001
         count tcp.rto 0",
    );
}

#[test]
fn rfc_8985_section_9_1_tolerates_reordering_within_the_window_and_no_more() {
    let reordered = || {
        Trace::open(cubic(), "sackok").run(&format!(
            "send 2001 \n {} > . 2001:2002 ack=1 \n +100ms < . 1 ack=1 sack=2001:2002",
            segments(0, 2)
        ))
    };
    reordered().run("+24ms < . 1 ack=2002 \n +1000ms count tcp.retransmits 0");
    reordered().run("+25ms > . 1:1001 ack=1");
}

#[test]
fn three_sacked_segments_start_recovery_at_once_until_reordering_is_seen() {
    sent(4, plain(), "sackok").run("+100ms < . 1 ack=1 sack=1001:4001 \n > . 1:1001 ack=1");
    sent(6, plain(), "sackok").run(
        "+100ms < . 1 ack=1 sack=1001:2001
                < . 1 ack=2001                    # reordering
                < . 1 ack=2001 sack=3001:6001
         +25ms  > . 2001:3001 ack=1",
    );
}

#[test]
fn a_dsack_undoes_the_reduction_and_widens_the_reordering_window() {
    sent(4, plain(), "sackok")
        .run(
            "+100ms < . 1 ack=1 sack=1001:4001
                    > . 1:1001 ack=1
             +30ms  < . 1 ack=4001
             cwnd 2000
             +70ms  < . 1 ack=4001 sack=1:1001
             cwnd 10000
             count tcp.undone 1",
        )
        .run(&format!("send 4000 \n {}", segments(4, 8)))
        .run("+100ms < . 1 ack=4001 sack=5001:8001 \n +50ms > . 4001:5001 ack=1");
}

#[test]
fn one_needless_retransmission_of_two_undoes_nothing() {
    sent(8, cubic(), "sackok").run(
        "+100ms < . 1 ack=1 sack=2001:8001
                > . 1:1001 ack=1
                > . 1001:2001 ack=1
         +100ms < . 1 ack=8001 sack=1:1001
         cwnd 7000",
    );
}

#[test]
fn an_echo_of_the_original_undoes_a_timeout() {
    sent(4, plain(), "ts=1,0").run(
        "+300ms > . 1:1001 ack=1
         cwnd 1000
         +10ms  < . 1 ack=1001 ts=2,95
         cwnd 10000
         count tcp.undone 1",
    );
}

#[test]
fn an_echo_of_the_retransmission_confirms_a_timeout_and_times_the_path() {
    let mut trace = sent(4, plain(), "ts=1,0").run(
        "+300ms > . 1:1001 ack=1
         +100ms < . 1 ack=1001 ts=2,381
                > . 1001:2001 ack=1
                > . 2001:3001 ack=1
         count tcp.undone 0",
    );
    assert_eq!(trace.info().rto, Span::from_millis(300));
}

#[test]
fn without_timestamps_a_retransmission_gives_no_sample_and_the_back_off_stays() {
    let mut trace = sent(1, plain(), "").run("+300ms > . 1:1001 ack=1 \n +10ms < . 1 ack=1001");
    assert_eq!(
        (trace.info().srtt, trace.info().rto),
        (Some(Span::from_millis(100)), Span::from_millis(600))
    );
}

fn frto() -> Trace {
    Trace::open(plain(), "").run(&format!("send 12000 \n {}", segments(0, 10))).run(
        "+300ms > . 1:1001 ack=1
         +10ms  < . 1 ack=1001
                > . 10001:11001 ack=1             # new data, not retransmissions
                > . 11001:12001 ack=1",
    )
}

#[test]
fn frto_finds_a_timeout_spurious_when_an_original_is_acknowledged() {
    frto().run("< . 1 ack=2001 \n count tcp.undone 1 \n count tcp.retransmits 1");
}

#[test]
fn frto_goes_back_to_retransmitting_on_a_duplicate() {
    frto().run("+100ms < . 1 ack=1001 \n > . 1001:2001 ack=1 \n count tcp.undone 0");
}

#[test]
fn a_probe_carries_new_data_if_there_is_any_and_there_is_only_one() {
    Trace::open(plain(), "sackok")
        .run(&format!("send 12000 \n {}", segments(0, 10)))
        .run("+200ms > . 10001:11001 ack=1 \n count tcp.tlp 1 \n +300ms > . 1:1001 ack=1 \n count tcp.rto 1");
}

#[test]
fn a_probe_that_repairs_a_loss_reduces_the_window_and_a_needless_one_does_not() {
    let probed =
        || sent(2, cubic(), "sackok").run("+200ms > . 1001:2001 ack=1 \n +100ms < . 1 ack=2001");
    let more = "send 10 \n > . 2001:2011 ack=1 \n +100ms < . 1 ack=2011";
    probed().run(more).run("cwnd 7000 \n count tcp.tlp_repairs 1");
    probed().run("< . 1 ack=2001 sack=1001:2001").run(more).run("cwnd 10000");
}

#[test]
fn the_probe_timeout_has_a_floor() {
    Trace::new(plain()).run(
        "connect
                  > S 0
         +0.008ms < S. 0 ack=1 mss=1000 sackok
                  > . 1 ack=1
         send 2000
                  > . 1:1001 ack=1
                  > . 1001:2001 ack=1
         +10ms    > . 1001:2001 ack=1",
    );
}

#[test]
fn a_lost_fin_is_probed_for() {
    Trace::open(plain(), "sackok")
        .run("close \n > F. 1 ack=1 \n +300ms > F. 1 ack=1 \n count tcp.rto 0");
}

fn lone_retransmission() -> Trace {
    sent(4, cubic(), "sackok").run(
        "+100ms < . 1 ack=1 sack=1001:4001
                > . 1:1001 ack=1
         +200ms > . 1:1001 ack=1
         count tcp.tlp 1",
    )
}

#[test]
fn a_lost_retransmission_with_nothing_behind_it_is_probed_for_and_reduces_the_window_again() {
    let more = "send 10 \n > . 4001:4011 ack=1 \n +100ms < . 1 ack=4011 \n count tcp.rto 0";
    lone_retransmission().run("+100ms < . 1 ack=4001").run(more).run("ssthresh 4900");
    // Only the ACK was lost.
    lone_retransmission().run("+100ms < . 1 ack=4001 sack=1:1001").run(more).run("ssthresh 7000");
}

#[test]
fn a_probe_in_recovery_is_followed_by_the_timeout() {
    lone_retransmission().run("+300ms > . 1:1001 ack=1 \n count tcp.rto 1 \n count tcp.tlp 1");
}

/// What each of the duplicate ACKs of RFC 6937 §3.1 releases, when the first `lost` of 20 are lost.
fn prr_example(lost: u32) -> String {
    let mut trace = Trace::open(Config { initial_window: 20, ..plain() }, "sackok")
        .run(&format!("send 60000 \n {} +100ms", segments(0, 20)));
    let released = (lost..20).map(|last| {
        trace.line(&format!("< . 1 ack=1 sack={}:{}", lost * 1000 + 1, last * 1000 + 1001));
        let sent: Vec<_> = trace.wire.sent.drain(..).collect();
        let is_new = |(ecn, bytes): &(_, Vec<u8>)| {
            trace.describe(*ecn, bytes)["seq"].find(':') == Some(5) && {
                trace.describe(*ecn, bytes)["seq"].as_str() > "20000"
            }
        };
        sent.iter().map(|it| if is_new(it) { 'N' } else { 'R' }).collect::<String>()
    });
    released.collect::<Vec<_>>().join(",")
}

#[test]
fn prr_spreads_the_reduction_over_the_round_trip() {
    // The figure divides by a RecoverFS of 20. By §3's definition it is 22, so two come one ACK later.
    assert_eq!(prr_example(1), "N,N,R,,N,,N,,N,,N,,,N,,N,,,N");
}

#[test]
fn prr_slow_starts_when_losses_exceed_the_reduction() {
    assert_eq!(prr_example(15), "N,N,RR,RR,RR");
}

#[test]
fn newreno_uses_limited_transmit_fast_retransmit_and_partial_acks() {
    Trace::open(plain(), "").run(&format!("send 12000 \n {}", segments(0, 10))).run(
        "+100ms < . 1 ack=1
                > . 10001:11001 ack=1
                < . 1 ack=1
                > . 11001:12001 ack=1
                < . 1 ack=1
                > . 1:1001 ack=1
         ssthresh 5000
         +100ms < . 1 ack=4001
                > . 4001:5001 ack=1
         +100ms < . 1 ack=12001
         cwnd 5000
         count tcp.recoveries 1",
    );
}

#[test]
fn without_sack_a_duplicate_ack_stands_for_one_segment_of_the_size_that_was_sent() {
    let small = |n: u32| format!("send 100 \n > . {}:{} ack=1 \n", n * 100 + 1, n * 100 + 101);
    Trace::open(Config { initial_window: 1, ..plain() }, "")
        .run(&(0..10).map(small).collect::<String>())
        .run("send 100 \n +100ms < . 1 ack=1 \n > . 1001:1101 ack=1 \n send 100")
        .run("+10ms < . 1 ack=1 \n > . 1101:1201 ack=1");
}

#[test]
fn a_window_update_is_no_duplicate_ack() {
    sent(5, plain(), "")
        .run("< . 1 ack=1 win=60000 \n < . 1 ack=1 win=61000 \n < . 1 ack=1 win=62000");
}

#[test]
fn a_second_timeout_of_one_segment_keeps_ssthresh() {
    sent(8, plain(), "").run(
        "+300ms > . 1:1001 ack=1 \n ssthresh 4000 \n +600ms > . 1:1001 ack=1 \n ssthresh 4000",
    );
}

#[test]
fn data_that_the_peer_sacked_and_dropped_is_sent_again() {
    sent(2, plain(), "sackok").run(
        "+100ms < . 1 ack=1 sack=1001:2001
         +25ms  > . 1:1001 ack=1
         +100ms < . 1 ack=1001
         +300ms > . 1001:2001 ack=1
         count tcp.reneging 1",
    );
}

#[test]
fn sack_blocks_that_are_out_of_range_or_cover_part_of_a_segment_prove_nothing() {
    sent(4, plain(), "sackok").run(
        "+100ms < . 1 ack=1 sack=1001:9001,3001:2001,-5:3001
         count tcp.bad_sacks 3
                < . 1 ack=1 sack=1002:2500,3001:4000
         +100ms > . 3001:4001 ack=1
         count tcp.recoveries 0",
    );
}

#[test]
fn acks_split_byte_by_byte_gain_no_more_window_than_one_ack() {
    let acks: String = (2..=1001).map(|n| format!("< . 1 ack={n}\n")).collect();
    sent(10, plain(), "sackok").run("+100ms").run(&acks).run("cwnd 11000");
}
