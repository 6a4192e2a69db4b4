//! Every transition of RFC 9293 figure 5. Those out of LISTEN that make no connection, and the end of
//! TIME-WAIT, belong to the stack and are tested there.

use super::trace::{Trace, plain};
use crate::{Config, KeepAlive, Span};

fn fresh() -> Trace {
    Trace::new(plain())
}

fn established() -> Trace {
    Trace::open(plain(), "sackok")
}

fn syn_received() -> Trace {
    fresh().run("listen \n < S 0 mss=1000 \n > S. 0 ack=1 \n state SynReceived")
}

#[test]
fn an_active_open_goes_through_syn_sent() {
    let trace = fresh().run(
        "connect
                > S 0 mss=1460 sackok ws=9 echo=0 win=65535
         state SynSent
         +100ms < S. 0 ack=1 mss=1000
                > . 1 ack=1 echo=none
         state Established",
    );
    assert_eq!(trace.user.events, ["established"]);
}

#[test]
fn a_passive_open_goes_through_syn_received() {
    syn_received().run("+100ms < . 1 ack=1 \n state Established \n count connections.opened 1");
}

#[test]
fn a_syn_ack_offers_only_what_the_syn_did() {
    fresh().run("< S 0 \n > S. 0 ack=1 mss=1460 sackok=none ws=none echo=none");
    fresh().run("< S 0 sackok ws=2 ts=77,0 \n > S. 0 ack=1 sackok ws=9 echo=77");
}

#[test]
fn a_simultaneous_open_follows_figure_7() {
    fresh().run(
        "connect
         > S 0
         < S 0
         > S. 0 ack=1
         state SynReceived
         < S. 0 ack=1
         > . 1 ack=1
         state Established",
    );
}

#[test]
fn an_old_duplicate_syn_is_reset_as_in_figure_8() {
    fresh().run(
        "connect
         > S 0
         < S. 0 ack=-9
         > R -9
         state SynSent
         < S. 0 ack=1
         > . 1 ack=1",
    );
}

#[test]
fn a_reset_in_syn_received_returns_to_listen_unseen() {
    let trace = syn_received().run("< R 1 \n ended Reset");
    assert!(trace.user.events.is_empty());
}

#[test]
fn a_new_syn_in_the_window_of_syn_received_returns_to_listen() {
    syn_received().run("< S 500 \n ended Reset");
}

#[test]
fn a_reset_after_a_simultaneous_open_is_a_refusal() {
    fresh().run("connect \n > S 0 \n < S 0 \n > S. 0 ack=1 \n < R 1 \n ended Refused");
}

#[test]
fn a_wrong_ack_in_syn_received_is_reset_and_changes_nothing() {
    syn_received().run("< . 1 ack=5 \n > R 5 \n state SynReceived");
}

#[test]
fn a_reset_in_syn_sent_counts_only_with_the_right_ack() {
    fresh().run("connect \n > S 0 \n < R 0 \n < R. 0 ack=2 \n state SynSent \n < R. 0 ack=1 \n ended Refused");
}

#[test]
fn closing_in_syn_sent_sends_nothing() {
    fresh().run("connect \n > S 0 \n close \n ended Aborted");
}

#[test]
fn closing_in_syn_received_leads_to_fin_wait_1() {
    syn_received().run("close \n < . 1 ack=1 \n > F. 1 ack=1 \n state FinWait1");
}

#[test]
fn a_fin_on_the_last_ack_of_the_handshake_leads_to_close_wait() {
    syn_received().run("< F. 1:11 ack=1 \n > . 1 ack=12 \n received 10 \n state CloseWait");
}

#[test]
fn data_and_fin_on_a_syn_ack_are_taken() {
    fresh().run(
        "connect \n > S 0 \n < SF. 0:10 ack=1 \n > . 1 ack=12 \n received 10 \n state CloseWait",
    );
}

#[test]
fn data_on_a_syn_is_taken_when_it_is_sent_again() {
    fresh().run("< S 0:10 \n > S. 0 ack=1 \n < . 1:11 ack=1 \n received 10");
}

#[test]
fn an_active_close_follows_figure_12() {
    established().run(
        "close
                > F. 1 ack=1
         state FinWait1
         +100ms < . 1 ack=2
         state FinWait2
                < F. 1 ack=2
                > . 2 ack=2
         state TimeWait
         ended Finished",
    );
}

#[test]
fn a_fin_that_arrives_before_ours_has_left_spares_us_time_wait() {
    let mut trace = Trace::open(plain(), "");
    trace.act(&["close"]);
    trace.run("< F. 1 ack=1 \n > F. 1 ack=2 \n state LastAck \n < . 2 ack=2 \n state Closed");
}

#[test]
fn a_passive_close_follows_figure_12() {
    let trace = established().run(
        "       < F. 1 ack=1
                > . 1 ack=2
         state CloseWait
         close
                > F. 1 ack=2
         state LastAck
         +100ms < . 2 ack=2
         state Closed
         ended Finished",
    );
    assert_eq!(trace.user.events, ["established", "finished"]);
}

#[test]
fn a_simultaneous_close_follows_figure_13() {
    established().run(
        "close
         > F. 1 ack=1
         < F. 1 ack=1
         > . 2 ack=2
         state Closing
         < . 2 ack=2
         state TimeWait",
    );
}

#[test]
fn a_fin_that_acknowledges_ours_goes_straight_to_time_wait() {
    established().run("close \n > F. 1 ack=1 \n < F. 1 ack=2 \n > . 2 ack=2 \n state TimeWait");
}

#[test]
fn data_flows_each_way_after_a_half_close() {
    established()
        .run("close \n > F. 1 ack=1 \n < . 1:101 ack=2 \n received 100 \n +40ms > . 2 ack=101");
    established().run("< F. 1 ack=1 \n > . 1 ack=2 \n send 100 \n > . 1:101 ack=2");
}

#[test]
fn a_reset_ends_every_synchronised_state_but_time_wait() {
    let fin = "close \n > F. 1 ack=1 \n";
    for (way_there, next) in [
        ("state Established".into(), 1),
        (format!("{fin} state FinWait1"), 1),
        (format!("{fin} < . 1 ack=2 \n state FinWait2"), 1),
        (format!("{fin} < F. 1 ack=1 \n > . 2 ack=2 \n state Closing"), 2),
        ("< F. 1 ack=1 \n > . 1 ack=2 \n state CloseWait".into(), 2),
        ("< F. 1 ack=1 \n > . 1 ack=2 \n close \n > F. 1 ack=2 \n state LastAck".into(), 2),
    ] {
        established().run(&way_there).run(&format!("< R {next} \n ended Reset"));
    }
    established().run(fin).run("< F. 1 ack=2 \n > . 2 ack=2 \n < R 2 \n state TimeWait");
}

#[test]
fn an_abort_resets_the_peer() {
    established().run("send 10 \n > . 1:11 ack=1 \n abort \n > R. 11 ack=1 \n ended Aborted");
    syn_received().run("abort \n > R. 1 ack=1 \n ended Aborted");
}

#[test]
fn a_connection_outlives_its_close_until_its_data_is_read() {
    let mut trace = established()
        .run("stall \n close \n > F. 1 ack=1 \n < F. 1:11 ack=2 \n > . 2 ack=12 \n state TimeWait");
    assert_eq!(trace.with(|tcp, _, _, _| tcp.outcome()), None);
    trace.run("read \n received 10 \n ended Finished");
}

#[test]
fn a_syn_backs_off_from_one_second_and_is_tried_for_three_minutes() {
    let retries: String = [1, 2, 4, 8, 16, 32, 60].map(|s| format!("+{s}000ms > S 0\n")).concat();
    fresh()
        .run("connect \n > S 0")
        .run(&retries)
        .run("+56999ms state SynSent \n +1ms ended TimedOut");
}

#[test]
fn a_lost_syn_leaves_one_segment_of_window_and_three_seconds_of_timeout() {
    fresh().run(
        "connect
                 > S 0
         +1000ms > S 0
                 < S. 0 ack=1 mss=1000
                 > . 1 ack=1
         send 2000
                 > . 1:1001 ack=1
         +3000ms > . 1:1001 ack=1",
    );
}

#[test]
fn a_repeated_syn_draws_the_syn_ack_again() {
    syn_received().run("+10ms < S 0 mss=1000 \n > S. 0 ack=1 \n +1000ms > S. 0 ack=1");
}

#[test]
fn a_silent_peer_ends_fin_wait_2() {
    established()
        .run("close \n > F. 1 ack=1 \n < . 1 ack=2 \n +60000ms > R. 2 ack=1 \n ended TimedOut");
}

#[test]
fn keep_alive_is_off_unless_asked_for() {
    established().run("+100000000ms state Established");
}

#[test]
fn keep_alive_probes_until_answered_or_exhausted() {
    let keep_alive =
        Some(KeepAlive { idle: Span::from_secs(10), interval: Span::from_secs(1), probes: 2 });
    Trace::open(Config { keep_alive, ..plain() }, "").run(
        "+10000ms > . 0 ack=1
                  < . 1 ack=1
         +10000ms > . 0 ack=1
         +1000ms  > . 0 ack=1
         +1000ms  > R. 1 ack=1
         ended TimedOut",
    );
}

#[test]
fn r2_ends_a_connection_whose_data_goes_unanswered() {
    Trace::open(Config { user_timeout: Span::from_secs(3), ..plain() }, "").run(
        "send 10
                 > . 1:11 ack=1
         +300ms  > . 1:11 ack=1
         +600ms  > . 1:11 ack=1
         +1200ms > . 1:11 ack=1
         icmp 1 soft
         +900ms  > R. 11 ack=1
         ended Unreachable",
    );
}
