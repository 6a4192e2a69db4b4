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
