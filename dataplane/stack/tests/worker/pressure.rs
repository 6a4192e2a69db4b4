//! A full port, a full table and a spent budget.

use tidemark_stack::*;

use crate::bench::*;

#[test]
fn a_full_port_delays_segments_and_loses_none() {
    let mut bench = Bench::acquainted(&settings());
    (0..1000).for_each(|_| assert!(bench.connect("198.18.0.1:80").is_ok()));
    let mut syns = 0;
    for _ in 0..10 {
        bench.worker.device_mut().room = 100;
        syns += bench.wait(Span::from_millis(90)).len();
    }
    let stats = bench.worker.stats();
    assert_eq!((syns, stats.total_drops(), stats[Count::Retransmits]), (1000, 0, 0));
    // Only the first hundred have been out for a second, and the burst that waited at the port.
    bench.worker.device_mut().room = usize::MAX;
    assert!((100..=132).contains(&bench.wait(Span::from_millis(150)).len()));
}

/// A worker whose port is full, and whose connections from ports 1 to `count` each have a request to
/// send. Returns the next number of each.
fn backlogged(count: u16) -> (Bench, Vec<u32>) {
    backlogged_under(&settings(), count)
}

fn backlogged_under(settings: &tidemark_stack::Settings, count: u16) -> (Bench, Vec<u32>) {
    let mut bench = Bench::acquainted(settings);
    let numbers = (1..=count).map(|port| bench.accept(to_echo(port))).collect();
    bench.worker.device_mut().room = 0;
    bench.worker.with_host(|app, host| {
        app.opened
            .iter()
            .for_each(|id| assert_eq!(host.with(*id, |conn| conn.send(b"data")), Some(4)));
    });
    (bench, numbers)
}

/// What a port with room for 40 frames sends in the next `millis`.
fn trickle(bench: &mut Bench, millis: u64) -> Vec<Sent> {
    bench.worker.device_mut().room = 40;
    bench.wait(Span::from_millis(millis))
}

#[test]
fn neither_an_ack_nor_a_syn_waits_behind_a_long_queue() {
    // Nothing is acknowledged, and retransmissions would fill the port.
    let mut patient = settings();
    (patient.profiles[0].rto_min, patient.profiles[0].peer_ack_delay) =
        (Span::from_secs(1), Span::from_secs(1));
    let (mut bench, _) = backlogged_under(&patient, 1200);
    (0..3).for_each(|_| drop(trickle(&mut bench, 1)));
    let to = |sent: &[Sent], port| -> Vec<_> {
        let ours = sent.iter().filter(|sent| sent.ends() == to_echo(port));
        ours.map(|sent| (sent.flags(), sent.tcp().header.ack, sent.tcp().payload.len())).collect()
    };
    bench.connect("198.18.0.1:8100").unwrap();
    assert!(trickle(&mut bench, 1).iter().any(|sent| sent.ends().0.1 == 8100));
    bench.worker.device_mut().incoming.push_back(segment(to_echo(5000), SYN, 0, 0, b""));
    let sent = trickle(&mut bench, 1);
    assert_eq!(to(&sent, 5000), [(SYN | ACK, 1, 0)]);

    // Its echo joins the queue. Each part of the request is acknowledged well within 200 ms.
    let answer = sent.iter().find(|sent| sent.ends() == to_echo(5000)).unwrap();
    let next = answer.tcp().header.seq.wrapping_add(1);
    for seq in [1, 8] {
        bench.give(segment(to_echo(5000), ACK, seq, next, b"request"));
        let sent: Vec<_> = (0..7).flat_map(|_| trickle(&mut bench, 25)).collect();
        assert_eq!(to(&sent, 5000), [(ACK, seq + 7, 0)]);
    }
    assert!(bench.worker.host().backlog() > 300);
}

#[test]
fn an_ack_rides_on_an_answer_that_gets_its_turn_within_100_ms() {
    let (mut bench, numbers) = backlogged(300);
    bench.give(segment(to_echo(300), ACK, 1, numbers[299], b"request"));
    let sent = (0..9).flat_map(|_| trickle(&mut bench, 11));
    let ours = sent.filter(|sent| sent.ends() == to_echo(300));
    assert!(ours.map(|sent| (sent.tcp().header.ack, sent.tcp().payload.len())).eq([(8, 11)]));
}

#[test]
fn neither_a_retransmission_nor_a_reset_waits_behind_a_long_queue() {
    let (mut bench, numbers) = backlogged(1000);
    // Nothing is acknowledged, so the first data times out while the last still waits.
    let sent: Vec<_> = (0..8).flat_map(|_| trickle(&mut bench, 40)).collect();
    let copies = sent.iter().filter(|sent| sent.ends() == to_echo(1));
    assert!(copies.map(|sent| sent.tcp().header.seq).eq([numbers[0]; 2]));
    let last = *bench.worker.app().opened.last().unwrap();
    bench.act(last, |conn| conn.abort());
    let sent: Vec<_> = (0..4).flat_map(|_| trickle(&mut bench, 0)).collect();
    assert!(sent.iter().any(|sent| sent.ends() == to_echo(1000) && sent.flags().has(RST)));
    assert!(bench.worker.host().backlog() > 300);
}

#[test]
fn aborting_resets_every_connection_of_a_long_queue() {
    let (mut bench, _) = backlogged(1000);
    trickle(&mut bench, 1);
    bench.worker.abort_all();
    let sent: Vec<_> = (0..30).flat_map(|_| trickle(&mut bench, 1)).collect();
    assert_eq!(sent.iter().filter(|sent| sent.flags().has(RST)).count(), 1000);
    assert_eq!((bench.worker.occupancy().connections, bench.worker.app().closed.len()), (0, 1000));
}

#[test]
fn a_connection_that_finds_the_port_full_keeps_its_place_in_a_long_queue() {
    let mut opening = Bench::acquainted(&settings());
    (1..=1000).for_each(|port| assert!(opening.connect(&format!("198.18.0.1:{port}")).is_ok()));
    for mut bench in [opening, backlogged(1000).0] {
        let sent = (0..30).flat_map(|_| trickle(&mut bench, 1));
        assert!(sent.map(|sent| sent.ends().0.1).eq(1..=1000));
    }
}

#[test]
fn opening_as_many_as_there_is_credit_for_leaves_a_long_queue_most_of_the_turns() {
    assert_eq!(Bench::acquainted(&settings()).worker.host().send_credit(), 4 * BURST);
    let (mut bench, _) = backlogged(1400);
    let mut ports = Vec::new();
    for pass in 0..30 {
        let credit = if pass < 10 { 0 } else { bench.worker.host().send_credit() };
        (0..credit).for_each(|_| assert!(bench.connect("198.18.0.1:8100").is_ok()));
        bench.worker.device_mut().room = 32;
        bench.now += Span::from_millis(1);
        bench.worker.poll(bench.now);
        let sent = bench.worker.device_mut().sent.drain(..);
        ports.extend(sent.filter(|_| pass >= 10).map(|frame| Sent(frame).ends().0.1));
    }
    // One for every two turns of the queue.
    let newcomers = ports.iter().filter(|port| **port == 8100).count();
    assert_eq!(ports.len(), 640);
    assert!((192..=240).contains(&newcomers), "{newcomers}");
}

#[test]
#[allow(deprecated)]
fn there_is_room_to_open_any_number_until_data_waits() {
    assert_eq!(Bench::acquainted(&settings()).worker.host().room_to_open(), usize::MAX);
    let (mut bench, _) = backlogged(1400);
    trickle(&mut bench, 1);
    assert!(bench.worker.host().room_to_open() <= BURST);
}

#[test]
fn a_client_that_is_behind_with_its_input_sends_less_than_it_reads() {
    // The requests that it sends in each of two passes.
    let sent_in_passes = |is_client: bool, waiting: usize, queued: u16| {
        let (mut bench, _) = backlogged(queued);
        bench.worker.device_mut().room = usize::MAX;
        if is_client {
            bench.connect("198.18.0.1:8100").unwrap();
        }
        [(); 2].map(|()| {
            let unanswerable = segment(to_echo(5000), RST, 0, 0, b"");
            bench.worker.device_mut().incoming.extend(vec![unanswerable; waiting]);
            bench.worker.poll(bench.now);
            let sent = bench.worker.device_mut().sent.drain(..).map(Sent);
            sent.filter(|sent| !sent.tcp().payload.is_empty()).count()
        })
    };
    assert_eq!(sent_in_passes(true, BURST, 1000), [BURST, BURST / 2]);
    assert_eq!(sent_in_passes(true, BURST, 200)[0], BURST);
    // A client that has caught up does not hold back, and a server's answers draw no input.
    assert_eq!(sent_in_passes(true, BURST - 1, 1000), [4 * BURST; 2]);
    assert_eq!(sent_in_passes(false, BURST, 1000), [4 * BURST; 2]);
}

#[test]
fn a_port_that_takes_nothing_does_not_hang_its_connections() {
    let mut bench = Bench::acquainted(&settings());
    bench.accept(to_echo(5000));
    bench.worker.device_mut().room = 0;
    let id = bench.worker.app().opened[0];
    bench.act(id, |conn| assert_eq!(conn.send(b"lost"), 4));
    bench.wait(Span::from_secs(1));
    assert!(bench.worker.stats()[Discard::TxStalled] > 0);
    bench.worker.device_mut().room = usize::MAX;
    assert_eq!(bench.wait(Span::from_secs(1))[0].tcp().payload, b"lost");
}

#[test]
fn a_full_table_refuses_new_connections_and_recovers() {
    let mut small = settings();
    small.limits.connections = 3;
    let mut bench = Bench::acquainted(&small);
    let next = bench.accept(to_echo(1));
    bench.ask(segment(to_echo(2), SYN, 0, 0, b""));
    bench.connect("198.18.0.1:80").unwrap();
    bench.wait(Span::ZERO);
    bench.refuse(segment(to_echo(3), SYN, 0, 0, b""), Discard::TableFull);
    assert_eq!(bench.connect("198.18.0.1:80"), Err(ConnectError::TableFull));
    bench.wait(Span::from_secs(64));
    bench.accept(to_echo(3));
    assert_eq!(bench.ask(segment(to_echo(1), ACK, 1, next, b"whole")).tcp().payload, b"whole");
}

#[test]
fn a_connection_that_was_refused_a_buffer_goes_on_when_one_is_free() {
    let mut poor = settings();
    poor.limits.buffer_bytes = 1024 + 256;
    let mut bench = Bench::acquainted(&poor);
    let (first, second) = (bench.accept(to_echo(1)), bench.accept(to_echo(2)));
    bench.ask(segment(to_echo(1), ACK, 1, first, &[1; 1000]));
    // The echo's copy takes the last 256 bytes, so what it leaves unread cannot be kept.
    let partial = bench.ask(segment(to_echo(2), ACK, 1, second, &[2; 400]));
    assert_eq!((partial.tcp().payload.len(), partial.tcp().header.ack), (200, 201));
    bench.give(segment(to_echo(1), ACK, 1001, first.wrapping_add(1000), b""));
    let rest = bench.ask(segment(to_echo(2), ACK, 1, second, &[2; 400]));
    assert_eq!((rest.tcp().payload.len(), rest.tcp().header.ack), (200, 401));
}

#[test]
fn resets_to_strangers_are_limited() {
    let mut bench = Bench::acquainted(&settings());
    bench
        .worker
        .device_mut()
        .incoming
        .extend((0..6000).map(|n| segment(to_echo(n), ACK, 0, 0, b"")));
    assert!((5000..5010).contains(&bench.wait(Span::ZERO).len()));
}

#[test]
fn a_flood_of_sources_asks_the_link_a_bounded_number_of_questions() {
    let mut wide = settings();
    wide.addresses[0] = "198.18.0.2/15".parse().unwrap();
    let mut bench = Bench::new(&wide);
    let syn =
        |n| segment(Ends((Ip::v4(ip("198.19.0.1").low() + n), 5000), to_echo(0).1), SYN, 0, 0, b"");
    bench.worker.device_mut().incoming.extend((0..1500).map(syn));
    let sent = bench.wait(Span::from_millis(10));
    let questions = sent.iter().filter(|it| it.link().ethertype == wire::ethernet::ARP).count();
    assert_eq!((questions, sent.len() - questions), (256, 1500));
}
