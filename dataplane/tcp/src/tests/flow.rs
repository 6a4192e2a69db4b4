//! Windows, segment sizes and urgent data (RFC 9293 §3.7, §3.8.5, §3.8.6).

use super::trace::{Trace, plain, segments};
use crate::{Config, Connection, Context, Driver, Nagle, Turn, User};

/// Consumes so many bytes, and then no more.
struct Sipper(usize);

impl User for Sipper {
    fn established(&mut self, _: &mut Connection, _: &mut Context) {}
    fn finished(&mut self, _: &mut Connection, _: &mut Context) {}
    fn urgent(&mut self, _: &mut Connection, _: &mut Context) {}
    fn writable(&mut self, _: &mut Connection, _: &mut Context) {}

    fn data(&mut self, _: &mut Connection, _: &mut Context, bytes: &[u8]) -> usize {
        std::mem::take(&mut self.0).min(bytes.len())
    }
}

fn sip(mut trace: Trace, len: usize) -> Trace {
    trace.with(|tcp, cx, user, wire| {
        tcp.resume();
        let _ = Driver::new(tcp, cx.reborrow(), Sipper(len), wire).transmit(Turn::Data);
        user.received += len as u64;
    });
    trace
}

/// A receiver whose window of 3,000 bytes is full.
fn full() -> Trace {
    Trace::open(Config { receive_buffer: 3000, ..plain() }, "")
        .run("stall \n < . 1:1001 ack=1 \n < . 1001:2001 ack=1 \n > . 1 ack=2001 win=1000")
        .run("< . 2001:3001 ack=1 \n +40ms > . 1 ack=3001 win=0")
}

#[test]
fn a_window_with_its_top_bit_set_is_a_large_one() {
    Trace::open(Config { initial_window: 50, ..plain() }, "win=40000")
        .run(&format!("send 50000 \n {}", segments(0, 40)));
}

#[test]
fn the_receiver_opens_its_window_only_by_a_whole_segment() {
    let trace = sip(full(), 999).run("flush \n < . 3000 ack=1 \n > . 1 ack=3001 win=0");
    sip(trace, 1).run("flush \n > . 1 ack=3001 win=1000");
}

#[test]
fn the_right_edge_stays_where_it_was_while_data_goes_unread() {
    let mut trace = Trace::open(Config { receive_buffer: 3000, ..plain() }, "").run("stall");
    for end in (301..=3001).step_by(300) {
        let (start, window) = (end - 300, 3001 - end);
        trace =
            trace.run(&format!("< . {start}:{end} ack=1 \n +40ms > . 1 ack={end} win={window}"));
    }
}

#[test]
fn a_shut_window_still_takes_urg_and_rst() {
    let trace = full().run("< U. 3001:3002 ack=1 urg=1 \n > . 1 ack=3001 win=0");
    assert_eq!(trace.user.events, ["established", "urgent"]);
    trace.run("< R 3001 \n ended Reset");
}

#[test]
fn the_user_hears_each_time_the_urgent_pointer_advances_and_only_then() {
    let mut trace = Trace::open(plain(), "").run("stall");
    for (start, pointer, notices) in [(1, 100, 1), (11, 90, 1), (21, 50, 1), (31, 71, 2)] {
        trace.line(&format!("<< U. {start}:{} ack=1 urg={pointer}", start + 10));
        assert_eq!(trace.user.events[1..], vec!["urgent"; notices]);
    }
}

#[test]
fn urgent_data_may_be_longer_than_the_pointer_can_say() {
    static DATA: [u8; 251] = {
        let (mut bytes, mut n) = ([0; 251], 0);
        while n < 251 {
            (bytes[n], n) = (n as u8, n + 1);
        }
        bytes
    };
    let mut trace = Trace::open(plain(), "win=1000");
    trace.with(|tcp, cx, _, _| {
        assert!(tcp.send_cycle(cx, &DATA, 1, 67_000));
        tcp.mark_urgent(cx);
    });
    trace.run(
        "flush
         > U. 1:1001 ack=1 urg=65535
         < . 1 ack=1001 win=1000
         > U. 1001:2001 ack=1 urg=65535
         < . 1 ack=2001 win=1000
         > U. 2001:3001 ack=1 urg=65000",
    );
}

#[test]
fn nagle_can_be_turned_off_for_one_connection() {
    let mut trace = Trace::open(Config { nagle: true, ..plain() }, "")
        .run("send 10 \n > . 1:11 ack=1 \n send 10");
    trace.with(|tcp, _, _, _| tcp.set_nagle(Nagle::Off));
    trace.run("flush \n > . 11:21 ack=1");
}

#[test]
fn the_writes_of_one_pass_fill_whole_segments_and_only_the_last_is_pushed() {
    let mut trace = Trace::open(plain(), "");
    (0..7).for_each(|_| trace.act(&["send", "300"]));
    trace.run(
        "flush
         > . 1:1001 ack=1 psh=none
         > . 1001:2001 ack=1 psh=none
         > . 2001:2101 ack=1 psh",
    );
}

#[test]
fn a_window_that_shrank_has_what_is_inside_it_retransmitted_and_nothing_else() {
    Trace::open(plain(), "sackok win=5000").run(&format!("send 9000 \n {}", segments(0, 5))).run(
        "+100ms < . 1 ack=1 win=2000 sack=4001:5001
         +25ms  > . 1:1001 ack=1
         +100ms < . 1 ack=1001 win=1000 sack=4001:5001
                > . 1001:2001 ack=1",
    );
}

#[test]
fn a_challenged_segment_delivers_nothing_and_the_reset_that_answers_ends_the_connection() {
    Trace::open(plain(), "").run("send 10 \n > . 1:11 ack=1").run(
        "< S. 1:11 ack=11
         > . 11 ack=1
         < R. 2:12 ack=11
         > . 11 ack=1
         count bytes.rx 0
         count bytes.tx 0
         count tcp.out_of_order 0
         < R 1
         ended Reset",
    );
}
