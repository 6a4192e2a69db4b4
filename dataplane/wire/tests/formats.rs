//! Formats, against bytes and values from outside this crate.

use std::net::SocketAddr;

use proptest::prelude::*;
use tidemark_wire::options::Options;
use tidemark_wire::toeplitz::{DEFAULT_KEY, Toeplitz};
use tidemark_wire::*;

#[test]
fn toeplitz_matches_microsofts_verification_vectors() {
    let toeplitz = Toeplitz::new(&DEFAULT_KEY).unwrap();
    let end =
        |text: &str| text.parse::<SocketAddr>().map(|it| (Ip::from(it.ip()), it.port())).unwrap();
    for (destination, source, hash) in [
        ("161.142.100.80:1766", "66.9.149.187:2794", 0x51ccc178),
        ("65.69.140.83:4739", "199.92.111.2:14230", 0xc626b0ea),
        ("12.22.207.184:38024", "24.19.198.95:12898", 0x5c2b394a),
        ("209.142.163.6:2217", "38.27.205.30:48228", 0xafc7327f),
        ("202.188.127.2:1303", "153.39.163.191:44251", 0x10e828a2),
        ("[3ffe:2501:200:3::1]:1766", "[3ffe:2501:200:1fff::7]:2794", 0x40207d3d),
        ("[ff02::1]:4739", "[3ffe:501:8::260:97ff:fe40:efab]:14230", 0xdde51bbf),
        (
            "[fe80::200:f8ff:fe21:67cf]:38024",
            "[3ffe:1900:4545:3:200:f8ff:fe21:67cf]:44251",
            0x02d1feef,
        ),
    ] {
        assert_eq!(toeplitz.hash(end(source), end(destination)), hash, "{source}");
    }
}

#[test]
fn ipv4_options_and_link_padding_are_skipped() {
    let packet = [
        0x46, 3, 0, 26, 0, 0, 0x40, 0, 64, 6, 0, 0, 198, 18, 0, 1, 198, 18, 0, 2, 1, 1, 1, 0, 0xaa,
        0xbb, 0, 0,
    ];
    let (header, payload) = ip::Header::parse_v4(&packet, Verify::Done).unwrap();
    assert_eq!((header.ecn, header.protocol, payload), (ip::Ecn::Ce, 6, &[0xaa, 0xbb][..]));
    assert_eq!(ip::Header::parse_v4(&packet, Verify::InSoftware), Err(Malformed::Checksum));
}

#[test]
fn ipv6_extension_headers_are_skipped_only_where_that_is_safe() {
    let parse = |first: u8, extension: [u8; 8]| {
        let packet =
            [&[0x60, 0x10, 0, 0, 0, 9, first, 64][..], &[0x20; 32], &extension, &[0xaa]].concat();
        ip::Header::parse_v6(&packet)
            .map(|(header, payload)| (header.protocol, header.ecn, payload.to_vec()))
    };
    let skipped = Ok((6, ip::Ecn::Ect1, vec![0xaa]));
    assert_eq!(parse(0, [6, 0, 1, 4, 0, 0, 0, 0]), skipped);
    assert_eq!(parse(44, [6, 0, 0, 0, 1, 2, 3, 4]), skipped);
    assert_eq!(parse(44, [6, 0, 0, 1, 1, 2, 3, 4]), Err(Malformed::Fragment));
    assert_eq!(parse(43, [6, 0, 4, 1, 0, 0, 0, 0]), Err(Malformed::Header));
    assert_eq!(parse(60, [6, 0, 0x81, 4, 0, 0, 0, 0]), Err(Malformed::Option));
    assert_eq!(parse(60, [6, 1, 1, 4, 0, 0, 0, 0]), Err(Malformed::Truncated));
}

#[test]
fn tcp_options_may_be_unaligned_unknown_or_of_the_wrong_length() {
    let options = Options::parse(&[1, 2, 4, 5, 0xb4, 99, 3, 0, 3, 4, 7, 7, 4, 2, 0, 2, 9]).unwrap();
    assert_eq!(
        (options.mss, options.window_scale, options.sack_permitted),
        (Some(1460), None, true)
    );
}

#[test]
fn an_option_of_impossible_length_is_an_error() {
    for bytes in [&[99, 0, 1, 1][..], &[99, 1, 1, 1], &[99, 5, 1, 1], &[1, 1, 1, 99]] {
        assert_eq!(Options::parse(bytes).unwrap_err(), Malformed::Option);
    }
}

#[test]
fn an_accecn_option_is_laid_out_as_in_rfc_9768_figure_4() {
    let mut bytes = [0; 32];
    let mut writer = tcp::Writer::new(&mut bytes);
    writer.accecn(options::Order::Ect1First, 0xff01_0203, 0xff04_0506, Some(0xff07_0809));
    writer
        .finish((0, 0), &tcp::Header { flags: tcp::Flags::from_ace(0b101), ..Default::default() });
    assert_eq!(bytes[12..14], [0x81, 0x40]);
    assert_eq!(bytes[20..], [174, 11, 1, 2, 3, 4, 5, 6, 7, 8, 9, 1]);
}

proptest! {
    #[test]
    fn a_parser_returns_no_more_than_it_was_given(mut bytes in prop::collection::vec(any::<u8>(), 1..100), version in 0..3u8) {
        bytes[0] = [0x45, 0x4f, 0x60][usize::from(version)];
        let lens = [
            ethernet::Header::parse(&bytes).map(|(_, rest)| rest.len()),
            ip::Header::parse_quoted(&bytes).map(|(_, rest)| rest.len()),
            tcp::Segment::parse(&bytes).map(|segment| segment.payload.len()),
            arp::Packet::parse(&bytes).map(|_| 0),
        ];
        prop_assert!(lens.into_iter().flatten().all(|len| len < bytes.len()));
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(5000))]

    #[test]
    fn an_envelope_opens_every_plain_frame_and_reads_it_as_the_general_parsers_do(
        (is_v4, vlan) in (any::<bool>(), prop::option::of(1..4095u16)),
        (len, padding, ecn) in (20..60usize, 0..8usize, 0..4u8),
        damage in prop::option::of((0..62usize, 0..8u8)),
    ) {
        let (mac, ecn) = (Mac([2, 0, 0, 0, 0, 1]), ip::Ecn::from_bits(ecn));
        let [source, destination] = [0xc612_0102, 0xc612_0001]
            .map(|low| if is_v4 { Ip::v4(low) } else { Ip::from_bits(0x2001_0db8 << 96).with_low(low) });
        let header = ip::Header { source, destination, protocol: ip::TCP, ecn, hop_limit: 64 };
        let (mut frame, link_len) = (vec![7; 128], if vlan.is_some() { 18 } else { 14 });
        ethernet::Header { destination: mac, source: Mac([2; 6]), vlan, ethertype: header.ethertype() }.write(&mut frame);
        header.write_with_dscp(&mut frame[link_len..], len, 0);
        frame.truncate(link_len + ip::header_len(source) + len + padding);
        if let Some((at, bit)) = damage.filter(|(at, _)| *at < frame.len()) {
            frame[at] ^= 1 << bit;
        }

        let envelope = envelope::Envelope::new(mac, vlan, destination);
        let opened = match is_v4 {
            true => envelope.open(&frame, Verify::InSoftware).map(|it| (Ip::v4(it.source), it.destination, it.ecn, it.segment, it.pseudo_sum())),
            false => envelope.open_v6(&frame).map(|it| (it.source, it.destination, it.ecn, it.segment, it.pseudo_sum)),
        };
        prop_assert!(opened.is_some() || damage.is_some());
        if let Some((source, low, ecn, segment, pseudo)) = opened {
            let (link, packet) = ethernet::Header::parse(&frame).unwrap();
            prop_assert_eq!((link.destination, link.vlan, link.ethertype), (mac, vlan, header.ethertype()));
            let parsed = if is_v4 { ip::Header::parse_v4(packet, Verify::InSoftware) } else { ip::Header::parse_v6(packet) };
            let (read, payload) = parsed.unwrap();
            prop_assert_eq!((read.source, read.destination, read.ecn, read.protocol), (source, destination.with_low(low), ecn, ip::TCP));
            prop_assert_eq!((payload, read.pseudo_sum(payload.len()).fold()), (segment, pseudo.fold()));
        }
    }

    #[test]
    fn a_common_segment_reads_as_any_other_does(
        (has_timestamps, fields) in (any::<bool>(), prop::sample::select(&[0, 2, 3][..])),
        damage in prop::option::of((0..48usize, any::<u8>())),
        numbers in any::<[u32; 3]>(),
    ) {
        let mut bytes = vec![0; 48];
        let mut out = tcp::Writer::new(&mut bytes);
        if has_timestamps {
            out.timestamps(options::Timestamps { value: numbers[0], echo: numbers[1] });
        }
        if fields > 0 {
            out.accecn(options::Order::Ect1First, numbers[0], numbers[1], (fields == 3).then_some(numbers[2]));
        }
        out.data(b"data");
        let len = out.finish((1, 2), &tcp::Header { seq: numbers[2], ..Default::default() }).len;
        if let Some((at, byte)) = damage {
            bytes[at] = byte;
        }
        let common = tcp::CommonSegment::recognise(&bytes[..len]).map(tcp::Segment::from);
        prop_assert!(common.is_some() || damage.is_some());
        if let Some(common) = common {
            let any = tcp::Segment::parse(&bytes[..len]).unwrap();
            prop_assert_eq!((common.header, common.payload), (any.header, any.payload));
            prop_assert_eq!((common.options.timestamps, common.options.accecn), (any.options.timestamps, any.options.accecn));
            prop_assert!(!any.options.is_unusual() && !any.options.has_sack());
        }
    }
}
