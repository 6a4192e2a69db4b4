//! File formats, link types and IP headers.

use std::io::Read;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

const THINK: Options = Options { conversation: None, port: None, lengths: false, think: true };
const LITTLE: Order = u32::to_le_bytes;
const BIG: Order = u32::to_be_bytes;

type Order = fn(u32) -> [u8; 4];

fn talk() -> [Vec<u8>; 3] {
    [client(0, 0, "a"), server(0, 1, "b"), client(1, 1, "c")].map(|it| it.ipv4())
}

fn words(order: Order, words: &[u32]) -> Vec<u8> {
    words.iter().copied().flat_map(order).collect()
}

/// The word that `order` writes as the 16-bit fields `first` and then `second`.
fn pair(order: Order, first: u32, second: u32) -> u32 {
    if order(1)[0] == 1 { second << 16 | first } else { first << 16 | second }
}

fn block(order: Order, kind: u32, fields: &[u32], data: &[u8]) -> Vec<u8> {
    let mut body = [&words(order, fields), data].concat();
    body.resize(body.len().next_multiple_of(4), 0);
    let len = body.len() as u32 + 12;
    [words(order, &[kind, len]), body, words(order, &[len])].concat()
}

fn section(order: Order) -> Vec<u8> {
    block(order, 0x0a0d_0d0a, &[0x1a2b_3c4d, pair(order, 1, 0), !0, !0], &[])
}

fn interface(order: Order, link_type: u32, resolution: u8) -> Vec<u8> {
    block(order, 1, &[pair(order, link_type, 0), 0, pair(order, 9, 1)], &[resolution])
}

fn enhanced(order: Order, interface: u32, ticks: u32, packet: &[u8]) -> Vec<u8> {
    block(order, 6, &[interface, 0, ticks, packet.len() as u32, packet.len() as u32], packet)
}

fn pcapng() -> Vec<u8> {
    let [first, second, third] = talk();
    let blocks = [
        section(LITTLE),
        interface(LITTLE, RAW_IP, 6),
        block(LITTLE, 3, &[first.len() as u32], &first),
        block(LITTLE, 0xbad, &[1, 2], &[]),
        enhanced(LITTLE, 0, 250_000, &second),
        section(BIG),
        interface(BIG, 127, 6),
        interface(BIG, RAW_IP, 0x80 | 10),
        enhanced(BIG, 0, 0, b"radio"),
        enhanced(BIG, 1, 1024, &third),
    ];
    blocks.concat()
}

/// An IPv6 packet with hop-by-hop options, and a fragment header whose offset and flag are `fragment`.
fn ipv6(segment: &Tcp, fragment: u8) -> Vec<u8> {
    let address = |last| [0x20, 1, 0xd, 0xb8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, last];
    let header = [0x60, 0, 0, 0, 0, 36 + segment.data.len() as u8, 0, 64];
    let extensions = [44, 0, 1, 4, 0, 0, 0, 0, 6, 0, 0, fragment, 0, 0, 0, 1];
    [&header[..], &address(2), &address(1), &extensions, &segment.bytes()].concat()
}

#[test]
fn pcap_is_read_in_both_byte_orders_and_resolutions() {
    for order in [LITTLE, BIG] {
        for (magic, think) in [(0xa1b2_c3d4, "500ms"), (0xa1b2_3c4d, "500us")] {
            let mut file = words(order, &[magic, pair(order, 2, 4), 0, 0, 0, RAW_IP]);
            for (ticks, packet) in [0, 0, 500_000].into_iter().zip(talk()) {
                file.extend([words(order, &[7, ticks, 41, 41]), packet].concat());
            }
            assert_eq!(steps_with(&file, THINK)[0], format!("send=a expect=b think={think}"));
        }
    }
}

#[test]
fn each_pcapng_section_has_its_own_byte_order_and_interfaces() {
    let mut gzipped = Vec::new();
    let (plain, level) = (pcapng(), flate2::Compression::fast());
    flate2::read::GzEncoder::new(&plain[..], level).read_to_end(&mut gzipped).unwrap();
    for file in [&plain, &gzipped] {
        assert_eq!(steps_with(file, THINK), ["send=a expect=b think=750ms", "send=c"]);
        assert_refused(&file[..file.len() - 1], "cut short in the record at byte");
    }
}

#[test]
fn link_headers_and_padding_are_not_data() {
    let ethernet = |rest: &[u8]| [&[2; 12], rest].concat();
    for (link_type, header) in [
        (1, ethernet(&[8, 0])),
        (1, ethernet(&[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 8, 0])),
        (113, [&[0; 14][..], &[8, 0]].concat()),
        (276, [&[8, 0][..], &[0; 18]].concat()),
        (0, vec![2, 0, 0, 0]),
        (108, vec![0, 0, 0, 2]),
    ] {
        let file = pcap(link_type, talk().map(|ip| [&header[..], &ip, &[0; 5]].concat()));
        assert_eq!(steps_with(&file, Options::default()), ["send=a expect=b", "send=c"]);
    }
    assert_refused(&pcap(127, talk()), "packet 1 has link type 127");
}

#[test]
fn an_ip_length_of_zero_means_the_whole_frame() {
    let (mut v4, mut v6) = (client(0, 0, "tso").ipv4(), ipv6(&client(0, 0, "tso"), 0));
    (v4[3], v6[5]) = (0, 0);
    for packet in [v4, v6] {
        let mut file = pcap(RAW_IP, [packet]);
        assert_eq!(steps_with(&file, Options::default()), ["send=tso"]);
        // The record's length on the wire.
        file[36] += 7;
        assert_refused(&file, "packet 1 holds only 3 of its 10 bytes");
    }
}

#[test]
fn fragments_are_refused_only_in_the_chosen_conversation() {
    let other = Tcp { from: "198.18.0.3:40001".parse().unwrap(), ..client(0, 0, "frag") };
    let mut v4 = other.ipv4();
    v4[6] = 0x20;
    for fragment in [v4, ipv6(&other, 1)] {
        assert_refused(&pcap(RAW_IP, [fragment.clone()]), "packet 1 is an IP fragment");
        let file = pcap(RAW_IP, [client(0, 0, "a").ipv4(), fragment]);
        assert_eq!(steps_with(&file, Options::default()), ["send=a"]);
    }
    assert_refused(&pcap(RAW_IP, [ipv6(&other, 8)]), "carries TCP data");
}

#[test]
fn impossible_lengths_are_refused() {
    let after_section = |rest: &[u32]| [section(LITTLE), words(LITTLE, rest)].concat();
    assert_refused(&after_section(&[6, 8]), "byte 28 has the impossible length 8");
    assert_refused(&after_section(&[6, !3]), "over the limit of 16 MiB");
    assert_refused(&after_section(&[9, 12, 16]), "ends with another length");
    assert_refused(&after_section(&[3, 16, 0, 16]), "unknown interface");
    assert_refused(&pcap(1, [vec![]]), "byte 24 holds a packet of no length");
}

proptest! {
    #[test]
    fn a_damaged_file_is_imported_or_refused_in_one_line(
        is_pcapng: bool,
        changes in vec(any::<(usize, u8)>(), 1..8),
    ) {
        let segments = opened(&[client(0, 0, "ab"), server(0, 2, "cd"), client(2, 2, "e")]);
        let mut file = if is_pcapng { pcapng() } else { capture(&segments) };
        for (at, byte) in changes {
            let at = at % file.len();
            file[at] = byte;
        }
        match import(&file[..], THINK) {
            Ok(imported) => prop_assert!(steps_of(&imported).iter().all(|it| !it.is_empty())),
            Err(why) => prop_assert!(!why.contains('\n')),
        }
    }
}
