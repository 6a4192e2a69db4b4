//! Extended Data Offset. Sections are those of its draft.

use tidemark_stack::tcp::BadOption;

use super::*;

/// The Extension of a segment with no data and no other option: 7 words, and 28 bytes.
const BARE: &str = "fd080ed0 0007001c";

/// A server that has answered a SYN with EDO Supported.
fn asked(adjust: impl FnOnce(&mut Config)) -> Peer {
    let mut peer = Peer::new(|config| {
        config.edo = true;
        adjust(config);
    });
    assert_eq!(
        peer.ask(SYN, (0, 0), 8, &format!("{USUAL} fd040ed0")).rest,
        format!("{USUAL} fd040ed0")
    );
    peer
}

fn agreed(adjust: impl FnOnce(&mut Config)) -> Peer {
    let mut peer = asked(adjust);
    assert!(peer.send(ACK, (1, 1), 7, BARE).is_empty());
    assert_eq!((peer.info().edo, peer.count(Count::EdoAgreed)), (true, 1));
    peer
}

#[test]
fn a_client_offers_it_in_its_syn_and_has_the_extension_from_the_final_ack_on() {
    let mut peer = Peer::new(|config| config.edo = true);
    assert_eq!(peer.call().rest, format!("{USUAL} fd040ed0"));
    let ack = peer.ask(SYN | ACK, (0, 1), 8, &format!("{USUAL} fe040ed0"));
    assert_eq!((ack.offset, &*ack.rest), (7, BARE));
    assert_eq!(peer.act(|conn| _ = conn.send(b"\xd1\xd2\xd3"))[0].rest, "fd080ed0 0007001f d1d2d3");
    assert_eq!(peer.act(|conn| conn.close())[0].rest, BARE);
}

#[test]
fn a_client_whose_syn_ack_lacks_supported_uses_no_edo_option() {
    for options in [USUAL.into(), format!("{USUAL} fd080ed0 00090024")] {
        let mut peer = Peer::new(|config| config.edo = true);
        peer.call();
        assert_eq!(
            peer.ask(SYN | ACK, (0, 1), 5 + bytes(&options).len() as u8 / 4, &options).rest,
            ""
        );
        assert_eq!(peer.count(Count::EdoFellBack), 1);
    }
}

#[test]
fn a_server_whose_final_ack_lacks_the_extension_uses_none_and_ignores_later_ones() {
    let mut peer = asked(|_| {});
    assert!(peer.send(ACK, (1, 1), 6, "fd040ed0").is_empty());
    assert_eq!(peer.ask(ACK, (1, 1), 7, "fd080ed0 00080020 d1d2d3d4").rest, "d1d2d3d4");
    assert_eq!((peer.info().edo, peer.count(Count::EdoFellBack)), (false, 1));
}

#[test]
fn a_stray_ack_does_not_decide_the_handshake() {
    let mut peer = asked(|_| {});
    assert_eq!(peer.ask(ACK, (1, 77), 5, "").flags, RST);
    assert!(peer.send(ACK, (1, 1), 7, BARE).is_empty());
    assert!(peer.info().edo);
}

#[test]
fn an_extension_in_a_syn_is_ignored_and_not_acknowledged() {
    let mut peer = Peer::new(|config| config.edo = true);
    let answer = peer.ask(SYN, (0, 0), 7, &format!("fd080ed0 00090024 {USUAL}"));
    assert_eq!((answer.ack, &*answer.rest), (1, "020405b4"));
}

#[test]
fn both_variants_are_read_and_the_extended_area_is_not_data() {
    let mut peer = agreed(|_| {});
    let long = peer.ask(ACK, (1, 1), 7, &format!("fd080ed0 0014 0054 {} d1d2d3d4", nops(13)));
    assert_eq!((long.ack, &*long.rest), (5, "fd080ed0 00070020 d1d2d3d4"));
    assert_eq!(peer.ask(ACK, (5, 5), 7, "fd060ed0 0008 0101 6304a1a2 d5d6").ack, 7);
    assert_eq!(peer.ask(ACK, (7, 7), 8, "fd040ed0 0101 fe060ed0 0008 d7").ack, 8);
    assert_eq!(peer.received(), "d1d2d3d4 d5d6d7");
    assert_eq!(peer.bench.worker.app().options, [(0x63, vec![0xa1, 0xa2])]);
}

#[test]
fn the_simple_variant_is_sent_on_request() {
    let mut peer = agreed(|config| config.edo_segment_length = false);
    assert_eq!(peer.ask(ACK, (1, 1), 7, "fd080ed0 0007001d d1").rest, "fd060ed0 00070101 d1");
}

#[test]
fn a_segment_without_the_extension_inside_data_offset_is_silently_dropped() {
    let mut peer = agreed(|_| {});
    peer.refuse((1, 1), 5, "d1d2d3d4", Discard::EdoMissing);
    peer.refuse((1, 1), 6, "fd040ed0 d1d2d3d4", Discard::EdoMissing);
    peer.refuse((1, 1), 5, "fd080ed0 00070020 d1d2d3d4", Discard::EdoMissing);
    peer.refuse((1, 1), 8, "0101080a 00000001 00000001 d1d2d3d4", Discard::EdoMissing);
    assert_eq!(peer.received(), "");
}

#[test]
fn a_header_length_below_data_offset_or_past_the_segment_is_silently_dropped() {
    let mut peer = agreed(|_| {});
    for words in ["0000", "0006", "0009", "ffff"] {
        peer.refuse((1, 1), 7, &format!("fd080ed0 {words}0020 d1d2d3d4"), Discard::EdoHeaderLength);
    }
    peer.refuse((1, 1), 7, "fd080ed0 00080024 6305a1a2 d1d2d3d4", Discard::BadOption);
    assert_eq!(peer.received(), "");
}

#[test]
fn a_segment_that_was_split_or_merged_is_dropped() {
    let mut peer = agreed(|_| {});
    for length in ["001f", "0021"] {
        peer.refuse(
            (1, 1),
            7,
            &format!("fd080ed0 0007{length} d1d2d3d4"),
            Discard::EdoSegmentLength,
        );
    }
    assert_eq!(peer.received(), "");
}

#[test]
fn a_client_extends_nothing_until_it_has_seen_the_extension() {
    let mut peer = Peer::new(|config| (config.edo, config.option_padding) = (true, 64));
    peer.call();
    assert_eq!(peer.ask(SYN | ACK, (0, 1), 8, &format!("{USUAL} fd040ed0")).rest, BARE);
    assert_eq!(peer.act(|conn| _ = conn.send(b"\xd1"))[0].rest, "fd080ed0 0007001d d1");
    let echo = peer.ask(ACK, (1, 2), 7, "fd080ed0 0007001d d2");
    assert_eq!((echo.offset, echo.rest), (7, format!("fd080ed0 00150055 {}d2", nops(14))));
}

#[test]
fn a_reset_needs_no_extension_and_is_sent_with_none() {
    let mut peer = agreed(|_| {});
    let reset = peer.act(|conn| conn.abort()).remove(0);
    assert_eq!((reset.flags, &*reset.rest), (RST | ACK, ""));
    assert_eq!(peer.ask(ACK, (1, 1), 7, BARE).rest, "");

    for (offset, options) in [(5, ""), (7, BARE)] {
        let mut peer = agreed(|_| {});
        peer.send(RST, (1, 0), offset, options);
        assert_eq!(peer.bench.worker.app().closed, [CloseReason::Reset]);
    }
}

#[test]
fn time_wait_answers_with_the_extension() {
    let mut peer = agreed(|_| {});
    peer.act(|conn| conn.close());
    for _ in 0..2 {
        let ack = peer.ask(FIN | ACK, (1, 2), 7, "fd080ed0 00080020 01010101");
        assert_eq!((ack.ack, &*ack.rest), (2, BARE));
    }
    assert_eq!(peer.bench.worker.occupancy().time_wait, 1);
    peer.bench.refuse(peer.frame(FIN | ACK, (1, 2), 5, ""), Discard::TimeWait);
}

#[test]
fn sack_blocks_fill_the_room_up_to_the_limit() {
    let mut peer = agreed(|_| {});
    let acks: Vec<_> =
        (1..=40).map(|n| peer.ask(ACK, (1 + 0x600 * n, 1), 7, "fd080ed0 0007001d d1")).collect();
    assert_eq!((acks[2].offset, &acks[2].rest[..26]), (14, "fd080ed0 000e0038 0101051a"));
    assert_eq!((acks[3].offset, &acks[3].rest[..26]), (7, "fd080ed0 00100040 01010522"));
    assert!(
        acks[39].rest.starts_with("fd080ed0 00440110 010105f2 00010001 00010002 0000fa01 0000fa02")
    );
    let blocks: std::collections::HashSet<_> = acks[39].rest.split(' ').skip(3).collect();
    assert_eq!(blocks.len(), 60);
}

#[test]
fn an_attached_option_rides_on_every_segment_and_the_data_shrinks_to_fit() {
    let mut peer = agreed(|_| {});
    let sent = peer.act(|conn| {
        assert_eq!(conn.attach_option(8, &[0; 8]), Err(BadOption::Reserved));
        assert_eq!(conn.attach_option(253, &[0x0e, 0xd0]), Err(BadOption::Reserved));
        assert_eq!(conn.attach_option(0x63, &[0; 250]), Err(BadOption::TooLong));
        assert_eq!(conn.attach_option(0x63, &[0xa1; 99]), Ok(()));
        conn.send(&[0xd1; 2000]);
    });
    let option = hex(&[&[0x63, 101], &[0xa1; 99][..], &[1; 3]].concat());
    assert_eq!(sent[0].rest, format!("fd080ed0 002105c8 {option} {}", hex(&[0xd1; 1348])));
    assert_eq!(sent[1].rest, format!("fd080ed0 00210310 {option} {}", hex(&[0xd1; 652])));
    assert!(peer.ask(ACK, (1, 2001), 7, "fd080ed0 0007001d d2").rest.contains(&option));
    peer.act(|conn| conn.detach_option());
    assert_eq!(peer.ask(ACK, (2, 2002), 7, "fd080ed0 0007001d d3").rest, "fd080ed0 0007001d d3");

    let mut plain = Peer::new(|_| {});
    plain.bench.accept(plain.ends);
    plain.act(|conn| assert_eq!(conn.attach_option(0x63, &[]), Err(BadOption::NoRoom)));
}
