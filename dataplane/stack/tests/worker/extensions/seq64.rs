//! 64-bit sequence numbers. Sections are those of their draft.

use super::*;

impl Peer {
    /// The worker's 64-bit number `n` past its ISN.
    fn ours(&self, n: u64) -> u64 {
        (u64::from(!self.iss) << 32 | u64::from(self.iss)).wrapping_add(n)
    }

    /// The option of a segment from a peer whose high half is `high`, that acknowledges `ack`.
    fn option(&self, high: u32, ack: u64) -> String {
        format!("fd0cee64 {high:08x} {:08x}", self.ours(ack) >> 32)
    }

    /// The option that the worker sends early in a connection.
    fn answer(&self) -> String {
        format!("fd0cee64 {:08x} {:08x}", !self.iss, !self.isn)
    }
}

fn asked_from(isn: u32, adjust: impl FnOnce(&mut Config)) -> Peer {
    let mut peer = Peer::new(|config| {
        config.seq64 = true;
        adjust(config);
    });
    peer.isn = isn;
    let answer = peer.ask(SYN, (0, 0), 9, &format!("{USUAL} fd08ee64 {:08x}", !isn));
    assert_eq!(answer.rest, format!("{USUAL} {}", peer.answer()));
    peer
}

fn agreed_from(isn: u32) -> Peer {
    let mut peer = asked_from(isn, |_| {});
    assert!(peer.send(ACK, (1, 1), 8, &peer.option(!isn, 1)).is_empty());
    assert_eq!((peer.info().seq64, peer.count(Count::Seq64Agreed)), (true, 1));
    peer
}

#[test]
fn a_clients_isn_has_the_inverse_for_its_high_half_and_every_later_segment_has_the_option() {
    let mut peer = Peer::new(|config| config.seq64 = true);
    assert_eq!(peer.call().rest, format!("{USUAL} fd08ee64 {:08x}", !peer.iss));
    let ack = peer.ask(SYN | ACK, (0, 1), 10, &format!("{USUAL} {}", peer.option(0xffff_efff, 1)));
    assert_eq!(ack.rest, peer.answer());
    let data = peer.act(|conn| _ = conn.send(&[0xd1; 1449]));
    assert_eq!(data[0].rest, format!("{} {}", peer.answer(), hex(&[0xd1; 1448])));
    assert_eq!(peer.wait(3000)[0].rest[..26], peer.answer());
    assert_eq!(peer.act(|conn| conn.abort())[0].rest, peer.answer());
}

#[test]
fn the_low_half_of_an_isn_is_the_one_that_32_bits_would_have() {
    let isn = |seq64| {
        let mut peer = Peer::new(|config| config.seq64 = seq64);
        peer.call();
        peer.iss
    };
    assert_eq!(isn(true), isn(false));
}

#[test]
fn a_server_answers_a_missing_or_invalid_option_with_none() {
    for option in ["01010101 01010101", "fd08ee64 ffffeffe", "fd08ee64 00001000"] {
        let mut peer = Peer::new(|config| config.seq64 = true);
        assert_eq!(peer.ask(SYN, (0, 0), 9, &format!("{USUAL} {option}")).rest, USUAL);
        assert_eq!(peer.ask(ACK, (1, 1), 5, "d1").rest, "d1");
        assert_eq!(peer.count(Count::Seq64FellBack), 1);
    }
}

/// Options for a handshake's second or third segment: none, a wrong half each, and one half only.
fn invalid(peer: &Peer) -> [String; 4] {
    let short = "fd08ee64 ffffefff 01010101".into();
    [nops(3), peer.option(0xffff_effe, 1), peer.option(0xffff_efff, 1 << 32), short]
}

#[test]
fn an_invalid_syn_ack_or_final_ack_falls_back_to_32_bits() {
    for case in 0..4 {
        let mut client = Peer::new(|config| config.seq64 = true);
        client.call();
        assert_eq!(client.ask(SYN | ACK, (0, 1), 8, &invalid(&client)[case]).rest, "");
        let mut server = asked_from(ISN, |_| {});
        assert!(server.send(ACK, (1, 1), 8, &invalid(&server)[case]).is_empty());
        for mut peer in [client, server] {
            assert_eq!(peer.ask(ACK, (1, 1), 5, "d1").rest, "d1");
            assert_eq!((peer.info().seq64, peer.count(Count::Seq64FellBack)), (false, 1));
        }
    }
}

#[test]
fn a_segment_that_is_invalid_in_32_bits_too_decides_nothing() {
    let mut server = asked_from(ISN, |_| {});
    server.send(ACK, (1, 2), 5, "");
    server.refuse((2, 1), 5, "d2", Discard::OutOfWindow);
    server.send(ACK, (1, 1), 8, &server.option(0xffff_efff, 1));
    let mut client = Peer::new(|config| config.seq64 = true);
    client.call();
    client.send(SYN | ACK, (0, 2), 5, "");
    client.send(SYN | ACK, (0, 1), 8, &client.option(0xffff_efff, 1));
    assert!(server.info().seq64 && client.info().seq64);
}

#[test]
fn a_segment_of_the_wrong_form_is_out_of_window() {
    let mut wide = agreed_from(ISN);
    let mut narrow = asked_from(ISN, |_| {});
    narrow.send(ACK, (1, 1), 5, "");
    let option = narrow.option(0xffff_efff, 1);
    for (peer, offset, options) in [(&mut wide, 5, ""), (&mut narrow, 8, &option)] {
        let answer = peer.ask(ACK, (1, 1), offset, &format!("{options} d1"));
        assert_eq!((answer.flags, answer.ack), (ACK, 1));
        assert!(peer.send(RST | ACK, (1, 1), offset, options).is_empty());
        assert_eq!((peer.received(), peer.count(Count::Seq64WrongForm)), ("".into(), 2));
        assert!(peer.bench.worker.app().closed.is_empty());
    }
    wide.send(RST, (1, 0), 7, "fd08ee64 ffffefff");
    assert_eq!(wide.bench.worker.app().closed, [CloseReason::Reset]);
}

#[test]
fn a_duplicate_from_2_to_the_32_bytes_earlier_is_rejected_with_timestamps_off() {
    let mut peer = agreed_from(ISN);
    for high in [0xffff_effe, 0xffff_f000, 0x7fff_efff] {
        assert_eq!(peer.ask(ACK, (1, 1), 8, &format!("{} d1", peer.option(high, 1))).ack, 1);
    }
    assert_eq!(
        peer.ask(ACK, (1, 1), 8, &format!("{} d1", peer.option(0xffff_efff, 1 + (1 << 32)))).ack,
        1
    );
    assert_eq!(peer.received(), "");
    assert_eq!(peer.ask(ACK, (1, 1), 8, &format!("{} d1", peer.option(0xffff_efff, 1))).ack, 2);
}

#[test]
fn the_high_half_carries_and_blocks_beyond_it_take_the_64_bit_sack_option() {
    let mut peer = agreed_from(0xffff_fff0);
    let ours = format!("fd0cee64 {:08x}", !peer.iss);
    let near = peer.ask(ACK, (5, 1), 8, &format!("{} d5", peer.option(0xf, 1)));
    assert_eq!(near.rest, format!("{ours} 0000000f 0101050a fffffff5 fffffff6"));
    let far = peer.ask(ACK, (0x12, 1), 8, &format!("{} d6", peer.option(0x10, 1)));
    assert_eq!(far.rest, format!("{ours} 0000000f fd14ee65 00000010 00000002 00000010 00000003"));
    let filled =
        peer.send(ACK, (1, 1), 8, &format!("{} {}", peer.option(0xf, 1), hex(&[0xd5; 17])));
    let duplicate = "fd14ee65 0000000f fffffff5 0000000f fffffff6";
    assert_eq!((filled[0].ack, &filled[0].rest), (0x13, &format!("{ours} 00000010 {duplicate}")));
}

#[test]
fn sack_blocks_of_either_width_are_read() {
    for (wide, high, resent) in [(false, 0, true), (true, 0, true), (true, 1 << 32, false)] {
        let mut peer = agreed_from(ISN);
        peer.act(|conn| _ = conn.send(&[0xd1; 5 * 1448]));
        let (left, right) = (peer.ours(1449 + high), peer.ours(5 * 1448 + 1 + high));
        let sack = if wide {
            format!("fd14ee65 {left:016x} {right:016x}")
        } else {
            format!("0101050a {:08x} {:08x} {}", left as u32, right as u32, nops(2))
        };
        let sent = peer.send(ACK, (1, 1), 13, &format!("{} {sack}", peer.option(0xffff_efff, 1)));
        assert_eq!((sent.len(), peer.count(Count::BadSacks)), (resent.into(), (!resent).into()));
    }
}

#[test]
fn the_window_shift_goes_up_to_46_and_after_a_fall_back_to_14() {
    for (offered, falls_back, shift, window) in
        [(46, false, 46, 4), (47, false, 46, 4), (46, true, 14, 8)]
    {
        let mut peer = Peer::new(|config| {
            (config.seq64, config.window_scaling, config.receive_buffer) = (true, true, 1 << 35);
        });
        let answer = peer.ask(SYN, (0, 0), 8, &format!("010303{offered:02x} fd08ee64 ffffefff"));
        assert_eq!(answer.rest, format!("020405b4 01030314 {}", peer.answer()));
        peer.window = 3;
        let option = if falls_back { nops(3) } else { peer.option(0xffff_efff, 1) };
        let echo = peer.ask(ACK, (1, 1), 8, &format!("{option} d1"));
        assert_eq!((peer.info().peer_window, echo.window), (3 << shift, window));
    }
}

#[test]
fn a_connection_that_requires_64_bits_is_reset_without_them() {
    let mut client = Peer::new(|config| (config.seq64, config.seq64_required) = (true, true));
    let syn = client.call().rest;
    assert!(client.wait(8000).iter().all(|again| again.rest == syn));
    assert_eq!(client.ask(SYN | ACK, (0, 1), 7, USUAL).flags, RST);
    assert_eq!(client.bench.worker.app().closed, [CloseReason::NoSeq64]);

    let mut server = asked_from(ISN, |config| config.seq64_required = true);
    assert_eq!(server.ask(ACK, (1, 1), 5, "d1").flags, RST);
    assert!(server.bench.worker.app().opened.is_empty());
    assert_eq!(server.bench.worker.occupancy().connections, 0);
}

#[test]
fn time_wait_and_a_reset_from_no_connection_have_the_option() {
    let mut peer = agreed_from(ISN);
    peer.act(|conn| conn.close());
    for _ in 0..2 {
        assert_eq!(
            peer.ask(FIN | ACK, (1, 2), 8, &peer.option(0xffff_efff, 2)).rest,
            peer.answer()
        );
    }
    peer.ends = to_echo(4001);
    let reset = peer.ask(ACK, (1, 1), 8, "fd0cee64 0000000a 0000000b");
    assert_eq!((reset.flags, &*reset.rest), (RST, "fd08ee64 0000000b"));
}

#[test]
fn a_port_that_cuts_aggregates_is_given_none() {
    let aggregation = Some(Aggregation { longest: 60_000, keeps_cwr: true });
    let mut peer = Peer::on(Port { offloads: true, aggregation, ..Port::default() }, |settings| {
        settings.profiles[0].seq64 = true;
    });
    peer.ask(SYN, (0, 0), 9, &format!("{USUAL} fd08ee64 ffffefff"));
    peer.send(ACK, (1, 1), 8, &peer.option(0xffff_efff, 1));
    assert_eq!(peer.act(|conn| _ = conn.send(&[0xd1; 10_000])).len(), 7);
    assert_eq!(peer.count(Count::Aggregates), 0);
}
