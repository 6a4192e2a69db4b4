//! Several workers on a port whose frames all arrive at the first.

use tidemark_stack::wire::arp::Operation::Reply;
use tidemark_stack::wire::icmp::{Error, Message};
use tidemark_stack::*;

use crate::bench::*;

fn three() -> Vec<Bench> {
    let seats = WorkerLink::group(Steering::software(3), 3);
    seats.into_iter().map(|seat| Bench::seated(&settings(), seat, Port::default())).collect()
}

/// What each worker sends in answer.
fn give(workers: &mut [Bench], frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<Vec<Sent>> {
    workers[0].worker.device_mut().incoming.extend(frames);
    workers.iter_mut().map(|bench| bench.wait(Span::ZERO)).collect()
}

#[test]
fn each_segment_reaches_the_worker_that_its_hash_names() {
    let mut workers = three();
    workers[0].meet();
    let answers = give(&mut workers, (0..300).map(|n| segment(to_echo(5000 + n), SYN, 0, 0, b"")));
    let steering = Steering::software(3);
    for (index, sent) in answers.iter().enumerate() {
        assert!(
            sent.len() > 60
                && sent.iter().all(|it| steering.queue(it.ends().0, it.ends().1) == index)
        );
    }
    assert_eq!(workers[0].worker.stats()[Count::HandedOver], 300 - answers[0].len() as u64);
}

#[test]
fn a_client_chooses_ports_whose_replies_are_its_own_and_hears_of_arp_and_icmp() {
    let mut workers = three();
    (0..20).for_each(|_| assert!(workers[2].connect("198.18.0.1:80").is_ok()));
    only(workers[2].wait(Span::ZERO));
    let syns = give(&mut workers, [arp(Reply, (PEER_MAC, "198.18.0.1"), "198.18.0.2")]).remove(2);
    let steering = Steering::software(3);
    assert!(
        syns.len() == 20 && syns.iter().all(|it| steering.queue(it.ends().0, it.ends().1) == 2)
    );

    let error = Message::Error(Error::Hard, &syns[0].packet()[..28]);
    give(&mut workers, [icmp(ip("198.18.0.1"), syns[0].ip().0.source, error)]);
    assert_eq!(workers[2].worker.app().closed, [CloseReason::Unreachable]);
}

#[test]
fn a_worker_that_falls_behind_holds_a_bounded_number_of_frames() {
    let mut workers = three();
    workers[0]
        .worker
        .device_mut()
        .incoming
        .extend((0..9000).map(|n| segment(to_echo(n), ACK, 0, 0, b"")));
    workers[0].wait(Span::ZERO);
    let stats = workers[0].worker.stats();
    assert!(stats[Count::HandedOver] <= 2 * 2048 && stats[Discard::HandoverFull] > 0);
}
