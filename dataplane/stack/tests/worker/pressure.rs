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

#[test]
fn neither_an_ack_nor_a_syn_waits_behind_a_long_queue() {
    let mut bench = Bench::acquainted(&settings());
    let next = bench.accept(to_echo(5000));
    (0..1000).for_each(|_| assert!(bench.connect("198.18.0.1:80").is_ok()));
    for _ in 0..15 {
        bench.worker.device_mut().room = 20;
        bench.wait(Span::from_millis(10));
    }
    bench.worker.device_mut().room = 40;
    let sent = bench.give(segment(to_echo(5000), ACK, 1, next, b"request"));
    let ours: Vec<_> =
        sent.iter().filter(|sent| sent.ends() == to_echo(5000)).map(Sent::tcp).collect();
    assert_eq!((ours.len(), ours[0].header.ack, ours[0].payload.len()), (1, 8, 0));
    bench.connect("198.18.0.1:81").unwrap();
    bench.worker.device_mut().room = 40;
    assert!(bench.wait(Span::from_millis(1)).iter().any(|sent| sent.ends().0.1 == 81));
    bench.worker.device_mut().room = 40;
    let sent = bench.give(segment(to_echo(5001), SYN, 0, 0, b""));
    assert!(sent.iter().any(|sent| sent.ends() == to_echo(5001) && sent.flags().has(SYN)));
}

#[test]
fn a_connection_that_finds_the_port_full_keeps_its_place_in_a_long_queue() {
    let mut bench = Bench::acquainted(&settings());
    (1..=1000).for_each(|port| assert!(bench.connect(&format!("198.18.0.1:{port}")).is_ok()));
    let mut ports = Vec::new();
    for _ in 0..30 {
        bench.worker.device_mut().room = 40;
        ports.extend(bench.wait(Span::from_millis(10)).iter().map(|sent| sent.ends().0.1));
    }
    // The first to find it full does so before the queue is known to be slow.
    let passed_over = ports.windows(2).filter(|pair| pair[1] > pair[0] + 1).count();
    assert_eq!((ports.len(), passed_over), (1000, 1));
}

#[test]
fn opening_as_many_as_there_is_room_for_leaves_a_long_queue_half_of_the_turns() {
    let mut bench = Bench::acquainted(&settings());
    assert_eq!(bench.worker.host().room_to_open(), usize::MAX);
    (0..1200).for_each(|_| assert!(bench.connect("198.18.0.1:80").is_ok()));
    let mut ports = Vec::new();
    for pass in 0..30 {
        let room = if pass < 10 { 0 } else { bench.worker.host().room_to_open() };
        (0..room).for_each(|_| assert!(bench.connect("198.18.0.1:81").is_ok()));
        bench.worker.device_mut().room = 32;
        bench.now += Span::from_millis(1);
        bench.worker.poll(bench.now);
        let sent = bench.worker.device_mut().sent.drain(..);
        ports.extend(sent.filter(|_| pass >= 10).map(|frame| Sent(frame).ends().0.1));
    }
    let newcomers = ports.iter().filter(|port| **port == 81).count();
    assert_eq!(ports.len(), 640);
    assert!((288..=352).contains(&newcomers), "{newcomers}");
}

#[test]
fn a_client_that_is_behind_with_its_input_sends_less_than_it_reads() {
    let sent_in_a_pass = |listens: bool, queued: usize, waiting: usize| {
        let mut bench = Bench::acquainted(&settings());
        if !listens {
            bench.worker.with_host(|_, host| host.unlisten(ECHO));
        }
        (0..queued).for_each(|_| assert!(bench.connect("198.18.0.1:80").is_ok()));
        let unanswerable = segment(to_echo(5000), wire::tcp::Flags::RST, 0, 0, b"");
        bench.worker.device_mut().incoming.extend(vec![unanswerable; waiting]);
        bench.worker.poll(bench.now);
        bench.worker.device().sent.len()
    };
    assert_eq!(sent_in_a_pass(false, 1000, BURST), BURST / 2);
    assert_eq!(sent_in_a_pass(false, 200, BURST), BURST);
    // One that has caught up does not hold back, and a server's answers draw no input.
    assert_eq!(sent_in_a_pass(false, 1000, BURST - 1), 4 * BURST);
    assert_eq!(sent_in_a_pass(true, 1000, BURST), 4 * BURST);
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
