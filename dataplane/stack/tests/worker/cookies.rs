//! SYN cookies.

use tidemark_stack::tcp::EcnMode;
use tidemark_stack::wire::ip::Ecn;
use tidemark_stack::wire::tcp::{Flags, Header};
use tidemark_stack::*;

use crate::bench::*;

/// A worker with no room for another half-open connection, and the cookie that it gives a SYN with
/// every option and the ECN flags `ace`.
fn flooded(ace: u8) -> (Bench, Sent) {
    let mut tight = settings();
    tight.limits.half_open = 1;
    let mut bench = Bench::acquainted(&tight);
    bench.ask(segment(to_echo(1), SYN, 0, 0, b""));
    let header = Header { flags: SYN | Flags::from_ace(ace), ..Header::default() };
    let answer = bench.ask(written(to_echo(2), Ecn::Ect0, header, |out| {
        out.mss(1400);
        out.sack_permitted();
        out.window_scale(7);
    }));
    assert_eq!(
        (bench.worker.occupancy().connections, bench.worker.stats()[Count::CookiesSent]),
        (1, 1)
    );
    (bench, answer)
}

fn ack_of(answer: &Sent, ace: u8, data: &[u8]) -> Vec<u8> {
    segment(
        to_echo(2),
        ACK | Flags::from_ace(ace),
        1,
        answer.tcp().header.seq.wrapping_add(1),
        data,
    )
}

#[test]
fn a_completed_handshake_makes_room_for_a_syn_in_the_same_burst() {
    let mut tight = settings();
    tight.limits.half_open = 1;
    let mut bench = Bench::acquainted(&tight);
    let answer = bench.ask(segment(to_echo(2), SYN, 0, 0, b""));
    let syn = |port| segment(to_echo(port), SYN, 0, 0, b"");
    bench.worker.device_mut().incoming.extend([ack_of(&answer, 0, b""), syn(3), syn(4)]);
    assert_eq!(bench.wait(Span::ZERO).len(), 2);
    assert_eq!(
        (bench.worker.occupancy().connections, bench.worker.stats()[Count::CookiesSent]),
        (2, 1)
    );
}

#[test]
fn a_cookie_keeps_mss_window_scale_sack_and_the_ecn_mode() {
    for (asked, agreed, mode) in
        [(0b111, 0b100, EcnMode::Accurate), (0b011, 0b001, EcnMode::Classic), (0, 0, EcnMode::Off)]
    {
        let (mut bench, answer) = flooded(asked);
        assert_eq!(
            (answer.tcp().header.flags.ace(), answer.tcp().options.sack_permitted),
            (agreed, true)
        );
        bench.give(ack_of(&answer, if mode == EcnMode::Accurate { 0b010 } else { 0 }, b""));
        let id = bench.worker.app().opened[0];
        let info = bench.worker.with_host(|_, host| host.with(id, |conn| conn.info())).unwrap();
        assert_eq!(
            (info.mss, info.peer_window, info.sack, info.ecn),
            (1360, 65535 << 7, true, mode)
        );
        assert_eq!((info.cwnd, info.srtt, info.rto), (13600, None, Span::from_secs(1)));
    }
}

#[test]
fn a_cookie_may_come_back_with_data() {
    let (mut bench, answer) = flooded(0b111);
    let echo = bench.ask(ack_of(&answer, 0b101, b"hello"));
    assert_eq!((echo.tcp().payload, echo.tcp().header.flags.ace()), (&b"hello"[..], 0b101));
}

#[test]
fn a_cookie_is_good_only_unchanged_for_its_own_ports_and_for_a_minute() {
    let (mut bench, answer) = flooded(0);
    let next = answer.tcp().header.seq.wrapping_add(1);
    for bit in 0..32 {
        bench.refuse(
            segment(to_echo(2), ACK, 1, (next.wrapping_sub(1) ^ 1 << bit).wrapping_add(1), b""),
            Discard::BadCookie,
        );
    }
    bench.refuse(segment(to_echo(3), ACK, 1, next, b""), Discard::BadCookie);
    bench.refuse(segment(to_echo(2), ACK, 2, next, b""), Discard::BadCookie);
    bench.wait(Span::from_secs(70));
    assert_eq!(bench.ask(ack_of(&answer, 0, b"")).flags(), Flags::RST);
    assert!(bench.worker.app().opened.is_empty());
}
