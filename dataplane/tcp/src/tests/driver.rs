//! What each of the driver's calls asks for, and what each kind of turn may send.

use super::trace::{Trace, plain, segments};
use crate::{CloseReason, Span, Turn, Want};

/// Gives one turn, which must send `lines` and then want this.
#[track_caller]
fn turn(mut trace: Trace, turn: Turn, lines: &str, want: Want) -> Trace {
    assert_eq!(trace.drive(|driver| driver.transmit(turn)).want, want);
    trace.run(lines)
}

fn after(mut trace: Trace, calls: &[&str]) -> Trace {
    calls.iter().for_each(|call| trace.act(&call.split_whitespace().collect::<Vec<_>>()));
    trace
}

fn open() -> Trace {
    Trace::open(plain(), "sackok")
}

#[test]
fn a_control_turn_sends_the_ack_that_is_due_and_leaves_new_data() {
    for len in [100, 1000] {
        let send = format!("send {len}");
        let trace = after(open(), &["<< . 1:11 ack=1", &send]);
        let trace = turn(trace, Turn::Control, "", Want::DataTurn);
        let trace = after(trace, &["<< . 11:21 ack=1"]);
        let trace = turn(trace, Turn::Control, "> . 1 ack=21", Want::DataTurn);
        turn(trace, Turn::Data, &format!("> . 1:{} ack=21", len + 1), Want::Nothing);
    }
}

#[test]
fn a_control_turn_sends_retransmissions_a_loss_probe_and_a_bare_fin() {
    let sending = || open().run(&format!("send 20000 \n {}", segments(0, 10)));
    let mut lossy = sending();
    lossy.now += Span::from_millis(100);
    let lossy = after(lossy, &["<< . 1 ack=1 sack=1001:10001"]);
    turn(lossy, Turn::Control, "> . 1:1001 ack=1", Want::DataTurn);

    let mut silent = sending();
    silent.now = silent.info().next_deadline;
    assert_eq!(silent.drive(|driver| driver.on_timer()).want, Want::ControlTurn);
    turn(silent, Turn::Control, "> . 10001:11001 ack=1", Want::Nothing);

    turn(after(open(), &["close"]), Turn::Control, "> F. 1 ack=1", Want::Nothing);
    turn(after(open(), &["send 5", "close"]), Turn::Control, "", Want::DataTurn);
}

#[test]
fn a_blocked_turn_wants_the_kind_of_turn_that_its_next_segment_needs() {
    for (call, want) in [("send 5", Want::DataTurn), ("abort", Want::ControlTurn)] {
        let mut trace = after(open(), &[call]);
        trace.wire.blocked = true;
        let next = trace.drive(|driver| driver.transmit(Turn::Data));
        assert_eq!((next.want, next.is_blocked), (want, true));
    }
}

#[test]
fn a_connection_is_released_after_its_reset_or_without_it_if_the_peer_is_unreachable() {
    let released = Want::Release(CloseReason::Aborted);
    turn(after(open(), &["abort"]), Turn::Control, "> R. 1 ack=1", released);
    turn(after(open(), &["abort"]), Turn::Unreachable, "", released);
}

#[test]
fn an_early_timer_does_nothing_and_names_the_true_deadline() {
    let mut trace = open().run("send 5 \n > . 1:6 ack=1");
    let next = trace.drive(|driver| driver.on_timer());
    assert_eq!((next.want, next.wake_at), (Want::Nothing, trace.info().next_deadline));
}
