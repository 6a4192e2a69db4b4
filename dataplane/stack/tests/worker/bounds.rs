//! Bounds on what peers can make a worker hold or send.

use tidemark_stack::wire::arp::Operation::{Reply, Request};
use tidemark_stack::wire::ethernet;
use tidemark_stack::wire::icmp::Message;
use tidemark_stack::wire::ip::Ecn;
use tidemark_stack::wire::tcp::{Flags, Header};
use tidemark_stack::*;

use crate::bench::*;

#[test]
fn answers_to_pings_are_limited() {
    let mut bench = Bench::new(&settings());
    let ping = icmp(ip("198.18.0.1"), ip("198.18.0.2"), Message::EchoRequest(b"abcd"));
    let mut flood = |wait| {
        bench.wait(wait);
        bench.worker.device_mut().incoming.extend(vec![ping.clone(); 600]);
        bench.wait(Span::ZERO).len()
    };
    assert!((500..=501).contains(&flood(Span::ZERO)));
    assert!((99..=101).contains(&flood(Span::from_millis(10))));
}

#[test]
fn answers_from_time_wait_are_limited() {
    let mut bench = Bench::acquainted(&settings());
    let next = bench.accept(to_echo(5000)).wrapping_add(1);
    bench.act(bench.worker.app().opened[0], |conn| conn.close());
    let fin = segment(to_echo(5000), Flags::FIN | ACK, 1, next, b"");
    bench.ask(fin.clone());
    assert_eq!((0..20).map(|_| bench.give(fin.clone()).len()).sum::<usize>(), 8);
}

#[test]
fn a_full_neighbour_table_learns_no_more_unasked_and_still_resolves_for_our_opens() {
    let mut small = settings();
    small.limits.neighbours = 4;
    let mut bench = Bench::new(&small);
    for host in 10..20 {
        bench.ask(arp(Request, (PEER_MAC, &format!("198.18.0.{host}")), "198.18.0.2"));
    }
    let mut is_known = |host| {
        bench.connect(&format!("198.18.0.{host}:80")).unwrap();
        let sent = bench.wait(Span::ZERO);
        assert_eq!(sent[0].arp().target.1, ip(&format!("198.18.0.{host}")));
        sent.iter().any(|frame| frame.link().ethertype == ethernet::IPV4)
    };
    assert_eq!((10..20).filter(|host| is_known(*host)).count(), 4);
}

#[test]
fn a_peer_that_sends_and_never_reads_holds_one_window_and_one_send_buffer() {
    let mut bench = Bench::acquainted(&settings());
    let next = bench.accept(to_echo(5000));
    let mut last = Header::default();
    for n in 0..300 {
        let header = Header { seq: 1 + n * 1000, ack: next, flags: ACK, window: 0, urgent: 0 };
        let data = written(to_echo(5000), Ecn::NotEct, header, |out| out.data(&[7; 1000]));
        last = bench.give(data).pop().map_or(last, |sent| sent.tcp().header);
    }
    assert_eq!((last.window, last.ack), (0, 1 + 65536 + 65535));
    assert_eq!(bench.worker.occupancy().buffer_bytes, 2 * 65536);
}

#[test]
fn a_byte_far_ahead_of_a_hole_holds_its_buffer_within_the_budget() {
    let mut poor = settings();
    poor.limits.buffer_bytes = 4 << 16;
    let mut bench = Bench::acquainted(&poor);
    for port in 0..6 {
        let next = bench.accept(to_echo(port));
        bench.give(segment(to_echo(port), ACK, 60_000, next, b"x"));
    }
    // The end of the budget is kept for small buffers.
    assert_eq!(bench.worker.occupancy().buffer_bytes, 3 << 16);
    assert_eq!(bench.worker.stats()[Discard::NoBuffer], 3);
}

/// A client that fills the echo's buffers and reads nothing.
fn hoard(bench: &mut Bench, port: u16) {
    let next = bench.accept(to_echo(port));
    let mut seq = 1;
    for _ in 0..100 {
        let header = Header { seq, ack: next, flags: ACK, window: 0, urgent: 0 };
        let data = written(to_echo(port), Ecn::NotEct, header, |out| out.data(&[7; 1400]));
        let acked = bench.give(data).pop().map_or(seq + 1400, |sent| sent.tcp().header.ack);
        if std::mem::replace(&mut seq, acked) == acked {
            break;
        }
    }
}

#[test]
fn clients_that_never_read_leave_memory_for_one_that_does() {
    let mut poor = settings();
    poor.limits.buffer_bytes = 1 << 20;
    let mut bench = Bench::acquainted(&poor);
    let is_served = |bench: &mut Bench, port| {
        let next = bench.accept(to_echo(port));
        let answers = bench.give(segment(to_echo(port), ACK, 1, next, &[1; 64]));
        bench.give(segment(to_echo(port), ACK, 65, next.wrapping_add(64), b""));
        answers.last().is_some_and(|answer| answer.tcp().payload == [1; 64])
    };
    // They would take nine times the budget.
    (0..47).for_each(|port| hoard(&mut bench, port));
    assert!(is_served(&mut bench, 5000) && bench.worker.app().closed.is_empty());
    // Enough of them take the reserve too, and are then reset.
    (47..600).for_each(|port| hoard(&mut bench, port));
    bench.wait(Span::from_secs(2));
    assert!(is_served(&mut bench, 5001) && !bench.worker.app().closed.is_empty());
    bench.wait(Span::from_secs(15));
    assert!(bench.worker.occupancy().buffer_bytes <= 3 << 18);
}

/// A port whose pool has only so many more buffers.
struct Rationed(Port, usize);

impl Device for Rationed {
    type Frame = Vec<u8>;

    fn capabilities(&self) -> Capabilities {
        self.0.capabilities()
    }

    fn receive(&mut self, now: Instant, frames: &mut Vec<Vec<u8>>) {
        self.0.receive(now, frames);
    }

    fn allocate(&mut self) -> Option<Vec<u8>> {
        self.1 = self.1.checked_sub(1)?;
        self.0.allocate()
    }

    fn transmit(&mut self, now: Instant, frames: &mut Vec<Vec<u8>>) {
        self.0.transmit(now, frames);
    }
}

#[test]
fn with_no_frame_buffer_strangers_are_refused_and_connections_wait_and_lose_nothing() {
    let (port, app) = (Rationed(Port::default(), 2), Recorder::default());
    let mut worker =
        Worker::new(&settings(), WorkerLink::alone(), port, app, Instant::ZERO).unwrap();
    let mut pass = |millis, refill, frame: Option<Vec<u8>>| {
        worker.device_mut().0.incoming.extend(frame);
        worker.device_mut().1 += refill;
        worker.poll(Instant::ZERO + Span::from_millis(millis));
        worker.device_mut().0.sent.drain(..).next().map(Sent)
    };
    // The SYN-ACK takes one buffer, and the question for the peer's address the other.
    let answer = pass(0, 0, Some(segment(to_echo(1), SYN, 0, 0, b""))).unwrap();
    let next = answer.tcp().header.seq.wrapping_add(1);
    pass(1, 0, Some(arp(Reply, (PEER_MAC, "198.18.0.1"), "198.18.0.2")));
    assert!(pass(2, 0, Some(segment(to_echo(1), ACK, 1, next, b"whole"))).is_none());
    assert!(pass(5000, 0, Some(segment(to_echo(2), ACK, 1, 1, b""))).is_none());
    // The ACK, which is overdue, goes ahead of the data.
    assert_eq!(pass(8000, 1, None).unwrap().tcp().header.ack, 6);
    assert_eq!(pass(9000, 1, None).unwrap().tcp().payload, b"whole");
    assert_eq!((worker.stats()[Discard::TxFull], worker.stats()[Count::Rto]), (1, 0));
}
