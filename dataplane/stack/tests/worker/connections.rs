//! LISTEN, CLOSED and TIME-WAIT, ports, timers, and what the application is told.

use std::collections::HashSet;

use tidemark_stack::wire::tcp::Flags;
use tidemark_stack::*;

use crate::bench::*;

#[test]
fn closed_resets_as_rfc_9293_says() {
    let (mut bench, closed) =
        (Bench::acquainted(&settings()), Ends(to_echo(5000).0, (ip("198.18.0.2"), 9)));
    let reset = bench.ask(segment(closed, SYN, 100, 0, b"abc"));
    assert_eq!(
        (reset.flags(), reset.tcp().header.seq, reset.tcp().header.ack),
        (Flags::RST | ACK, 0, 104)
    );
    let reset = bench.ask(segment(closed, ACK, 100, 300, b""));
    assert_eq!((reset.flags(), reset.tcp().header.seq), (Flags::RST, 300));
    bench.refuse(segment(closed, Flags::RST, 100, 0, b""), Discard::NoConnection);
}

#[test]
fn listen_resets_an_ack_ignores_the_rest_and_can_be_closed() {
    let mut bench = Bench::acquainted(&settings());
    assert_eq!(bench.ask(segment(to_echo(5000), SYN | ACK, 0, 300, b"")).flags(), Flags::RST);
    bench.refuse(segment(to_echo(5000), SYN | Flags::RST, 0, 0, b""), Discard::NoConnection);
    bench.refuse(segment(to_echo(5000), Flags::FIN, 0, 0, b""), Discard::NoConnection);
    bench.worker.with_host(|_, host| host.unlisten(ECHO));
    assert_eq!(bench.ask(segment(to_echo(5000), SYN, 0, 0, b"")).flags(), Flags::RST | ACK);
}

#[test]
fn a_listening_port_can_open_actively() {
    let mut bench = Bench::acquainted(&settings());
    let (local, remote) = ("198.18.0.2:7".parse().unwrap(), "198.18.0.1:5000".parse().unwrap());
    bench.worker.with_host(|_, host| host.connect_from(local, remote, Profile(0), ())).unwrap();
    let syn = only(bench.wait(Span::ZERO));
    assert_eq!((syn.flags(), syn.ends()), (SYN, to_echo(5000)));
}

#[test]
fn a_reset_half_open_connection_is_never_seen_and_the_port_listens_on() {
    let mut bench = Bench::acquainted(&settings());
    bench.ask(segment(to_echo(5000), SYN, 0, 0, b""));
    bench.give(segment(to_echo(5000), Flags::RST, 1, 0, b""));
    assert_eq!((bench.worker.occupancy().connections, bench.worker.app().closed.len()), (0, 0));
    bench.accept(to_echo(5000));
    assert_eq!(bench.worker.app().opened.len(), 1);
}

#[test]
fn a_reply_leaves_in_the_pass_that_its_request_came_in() {
    let mut bench = Bench::acquainted(&settings());
    let next = bench.accept(to_echo(5000));
    bench.worker.device_mut().incoming.push_back(segment(to_echo(5000), ACK, 1, next, b"ping"));
    bench.worker.poll(bench.now);
    let echo = Sent(bench.worker.device_mut().sent.pop_front().unwrap());
    assert_eq!((echo.tcp().payload, echo.tcp().header.ack), (&b"ping"[..], 5));
}

/// Closes first, and returns our last sequence number.
fn into_time_wait(bench: &mut Bench, ends: Ends) -> u32 {
    let next = bench.accept(ends).wrapping_add(1);
    let id = *bench.worker.app().opened.last().unwrap();
    assert_eq!(only(bench.act(id, |conn| conn.close())).flags(), Flags::FIN | ACK);
    assert_eq!(bench.ask(segment(ends, Flags::FIN | ACK, 1, next, b"")).tcp().header.ack, 2);
    assert!(bench.worker.with_host(|_, host| host.with(id, |_| ())).is_none());
    next
}

#[test]
fn time_wait_lasts_two_msl_from_the_last_fin() {
    let mut bench = Bench::acquainted(&settings());
    let next = into_time_wait(&mut bench, to_echo(5000));
    assert_eq!(bench.worker.app().closed, [CloseReason::Finished]);
    bench.wait(Span::from_secs(59));
    assert_eq!(bench.ask(segment(to_echo(5000), Flags::FIN | ACK, 1, next, b"")).flags(), ACK);
    bench.wait(Span::from_secs(59));
    assert_eq!(bench.worker.occupancy().time_wait, 1);
    bench.wait(Span::from_secs(2));
    assert_eq!(bench.worker.occupancy(), Occupancy::default());
}

#[test]
fn a_later_syn_reopens_time_wait_with_a_later_isn() {
    let mut bench = Bench::acquainted(&settings());
    let next = into_time_wait(&mut bench, to_echo(5000));
    assert_eq!(bench.ask(segment(to_echo(5000), SYN, 0, 0, b"")).flags(), ACK);
    let answer = bench.ask(segment(to_echo(5000), SYN, 50, 0, b""));
    assert_eq!(answer.flags(), SYN | ACK);
    assert!(answer.tcp().header.seq.wrapping_sub(next) as i32 > 0);
}

#[test]
fn a_full_time_wait_table_forgets_its_oldest() {
    let mut bench = Bench::acquainted(&settings());
    for n in 0..130 {
        into_time_wait(&mut bench, to_echo(5000 + n));
    }
    assert_eq!(
        (bench.worker.occupancy().time_wait, bench.worker.stats()[Count::TimeWaitEvicted]),
        (100, 30)
    );
    assert_eq!(bench.ask(segment(to_echo(5029), SYN, 0, 0, b"")).flags(), SYN | ACK);
    assert_eq!(bench.ask(segment(to_echo(5030), SYN, 0, 0, b"")).flags(), ACK);
}

#[test]
fn a_syn_may_follow_the_end_of_its_predecessor_in_one_burst() {
    let mut bench = Bench::acquainted(&settings());
    let next = bench.accept(to_echo(5000));
    bench.ask(segment(to_echo(5000), Flags::FIN | ACK, 1, next, b""));
    bench.worker.device_mut().incoming.push_back(segment(
        to_echo(5000),
        ACK,
        2,
        next.wrapping_add(1),
        b"",
    ));
    assert_eq!(bench.ask(segment(to_echo(5000), SYN, 900, 0, b"")).flags(), SYN | ACK);
}

#[test]
fn the_isn_depends_on_the_secret_the_ports_and_a_4_microsecond_clock() {
    let isn = |secret, port, after| {
        let mut keyed = settings();
        keyed.secret = secret;
        let mut bench = Bench::acquainted(&keyed);
        bench.wait(after);
        bench.accept(to_echo(port))
    };
    let base = isn(1, 5000, Span::ZERO);
    assert!(
        base.abs_diff(isn(2, 5000, Span::ZERO)) > 1 << 16
            && base.abs_diff(isn(1, 5001, Span::ZERO)) > 1 << 16
    );
    assert_eq!(isn(1, 5000, Span::from_micros(4096)).wrapping_sub(base), 1000);
}

#[test]
fn every_address_and_port_is_used_before_there_is_none() {
    let mut narrow = settings();
    narrow.source_ports = 2000..=2009;
    let mut bench = Bench::acquainted(&narrow);
    assert!((0..40).all(|_| bench.connect("198.18.0.1:80").is_ok()));
    assert_eq!(bench.connect("198.18.0.1:80"), Err(ConnectError::NoPort));
    assert_eq!(bench.wait(Span::ZERO).iter().map(Sent::ends).collect::<HashSet<_>>().len(), 40);
    assert!(bench.connect("198.18.0.1:81").is_ok());
}

#[test]
fn a_timer_ends_once_at_the_last_time_that_it_was_set_to() {
    let mut bench = Bench::acquainted(&settings());
    bench.accept(to_echo(5000));
    let (id, at) =
        (bench.worker.app().opened[0], |millis| Instant::ZERO + Span::from_millis(millis));
    for millis in [900, 20, 300] {
        bench.act(id, |conn| conn.set_timer(at(millis)));
    }
    bench.wait(Span::from_secs(2));
    let [fired] = bench.worker.app().timers[..] else { panic!("not once") };
    assert!(fired >= at(300) && fired - at(300) < Span::from_micros(5));
}

#[test]
fn abort_all_names_the_cause_for_what_never_answered() {
    let mut bench = Bench::acquainted(&settings());
    bench.accept(to_echo(5000));
    bench.connect("198.18.0.1:80").unwrap();
    bench.connect("198.18.0.9:80").unwrap();
    bench.wait(Span::from_millis(300));
    bench.connect("198.18.0.1:80").unwrap();
    bench.wait(Span::ZERO);
    bench.worker.abort_all();
    assert_eq!(only(bench.wait(Span::ZERO)).flags(), Flags::RST | ACK);
    use CloseReason::*;
    assert_eq!(bench.worker.app().closed, [Aborted, TimedOut, NoNeighbour, Aborted]);
    assert_eq!(bench.worker.stats()[Count::Failed], 2);
}

#[test]
fn a_short_time_wait_ends_on_time_behind_a_long_one() {
    let mut settings = settings();
    let mut brief = settings.profiles[0].clone();
    brief.time_wait = Span::from_secs(1);
    settings.profiles.push(brief);
    let mut bench = Bench::acquainted(&settings);
    into_time_wait(&mut bench, to_echo(1));
    bench.worker.with_host(|_, host| host.listen(ECHO, Profile(1)));
    // The second round finds the ports of the first free again.
    for _ in 0..2 {
        (2..40).for_each(|port| _ = into_time_wait(&mut bench, to_echo(port)));
        bench.wait(Span::from_millis(999));
        assert_eq!(bench.worker.occupancy().time_wait, 39);
        bench.wait(Span::from_millis(2));
        assert_eq!(bench.worker.occupancy().time_wait, 1);
    }
    bench.wait(Span::from_secs(58));
    assert_eq!(bench.worker.occupancy(), Occupancy::default());
}

#[test]
fn every_reset_that_answers_a_timestamp_echoes_it() {
    let stamped = |ends, flags, ack| {
        let header = wire::tcp::Header { seq: 1, ack, flags, window: 1000, urgent: 0 };
        let stamps = wire::options::Timestamps { value: 77, echo: 5 };
        written(ends, wire::ip::Ecn::NotEct, header, |out| out.timestamps(stamps))
    };
    let mut bench = Bench::acquainted(&settings());
    let iss = bench.ask(segment(to_echo(1), SYN, 0, 0, b"")).tcp().header.seq;
    let closed = Ends(to_echo(2).0, (ip("198.18.0.2"), 9));
    // To CLOSED, to LISTEN, and a wrong ACK in SYN-RECEIVED (RFC 7323 §5.2).
    for frame in
        [stamped(closed, SYN, 0), stamped(to_echo(2), ACK, 1), stamped(to_echo(1), ACK, iss)]
    {
        let reset = bench.ask(frame);
        let stamps = reset.tcp().options.timestamps.map(|stamps| (stamps.value, stamps.echo));
        assert_eq!((reset.flags().has(RST), stamps), (true, Some((0, 77))));
    }
    assert_eq!(bench.ask(segment(closed, SYN, 0, 0, b"")).tcp().options.timestamps, None);
}
