//! Headers as they leave, and the odd ones that must be taken (RFC 9293 §3.1, §3.2, §3.7.1).

use tidemark_stack::wire::ip::{self, Ecn};
use tidemark_stack::wire::options::Timestamps;
use tidemark_stack::wire::tcp::{Flags, Header};
use tidemark_stack::*;

use crate::bench::*;

/// RFC 1071's sum, by its definition.
fn sum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    ((bytes.chunks(2).map(word).sum::<u32>() - 1) % 0xffff + 1) as u16
}

fn over_ipv6() -> Ends {
    Ends((ip("2001:db8::1"), 5000), (ip("2001:db8::2"), ECHO))
}

fn header(flags: Flags, seq: u32, ack: u32) -> Header {
    Header { seq, ack, flags, window: 65535, urgent: 0 }
}

/// An open connection, and a segment with two bytes of data behind two words of `options`.
fn data_behind(options: [u8; 8]) -> (Bench, Vec<u8>) {
    let mut bench = Bench::acquainted(&settings());
    let next = bench.accept(to_echo(5000));
    let words = u64::from_be_bytes(options);
    let frame = written(to_echo(5000), Ecn::NotEct, header(ACK, 1, next), |out| {
        out.option_words([(words >> 32) as u32, words as u32]);
        out.data(b"hi");
    });
    (bench, frame)
}

#[test]
fn the_checksum_covers_the_pseudo_header_the_header_and_an_odd_byte_of_data() {
    let mut bench = Bench::acquainted(&settings());
    let next = bench.accept(to_echo(5000));
    let echo = bench.ask(segment(to_echo(5000), ACK, 1, next, b"odd"));
    let packet = echo.packet();
    assert_eq!(sum(&[&packet[12..20], &[0, 6, 0, 23], &packet[20..43]].concat()), 0xffff);
}

#[test]
fn our_options_have_lengths_fill_the_header_and_name_the_mss_only_on_a_syn() {
    let kinds = |sent: &Sent| {
        let tcp = sent.ip().1;
        let (mut options, mut kinds) = (&tcp[20..usize::from(tcp[12] >> 4) * 4], Vec::new());
        while let [kind, rest @ ..] = options {
            assert_ne!(*kind, 0, "no End of Option List, so no padding after one");
            options = if *kind == 1 { rest } else { &options[usize::from(rest[0])..] };
            kinds.extend(Some(*kind).filter(|kind| *kind != 1));
        }
        kinds.sort_unstable();
        kinds
    };
    let (mut bench, stamps) = (Bench::acquainted(&settings()), Timestamps { value: 1, echo: 0 });
    let syn = header(SYN | Flags::from_ace(0b111), 0, 0);
    let answer = bench.ask(written(to_echo(5000), Ecn::NotEct, syn, |out| {
        out.sack_permitted_and_timestamps(stamps);
        out.window_scale(7);
    }));
    assert_eq!(kinds(&answer), [2, 3, 4, 8, 172]);
    let early = header(ACK | Flags::from_ace(0b101), 5, answer.tcp().header.seq.wrapping_add(1));
    let ack = bench.ask(written(to_echo(5000), Ecn::Ect1, early, |out| out.data(b"hi")));
    assert_eq!(kinds(&ack), [5, 8, 174]);
}

#[test]
fn unknown_and_misplaced_options_on_a_data_segment_are_ignored() {
    for options in [[1, 99, 5, 7, 7, 7, 0, 0], [2, 4, 0, 1, 3, 3, 9, 0], [0, 9, 9, 9, 9, 9, 9, 9]] {
        let (mut bench, frame) = data_behind(options);
        assert_eq!(bench.ask(frame).tcp().payload, b"hi");
    }
}

#[test]
fn an_option_of_impossible_length_costs_its_segment_and_not_the_connection() {
    for len in [0, 1, 9] {
        let (mut bench, frame) = data_behind([99, len, 1, 1, 1, 1, 1, 1]);
        bench.refuse(frame, Discard::BadOption);
        assert_eq!(bench.ask(data_behind([1; 8]).1).tcp().payload, b"hi");
    }
}

#[test]
fn ip_options_and_link_padding_never_reach_the_application() {
    // A router alert, and a loose source route that has run its course.
    for options in [[148, 4, 0, 0, 0, 0, 0, 0], [131, 7, 8, 198, 18, 0, 9, 0]] {
        let (mut bench, mut frame) = data_behind([1; 8]);
        frame.splice(34..34, options);
        (frame[14], frame[17], frame[24], frame[25]) = (0x47, frame[17] + 8, 0, 0);
        let checksum = !sum(&frame[14..42]);
        frame[24..26].copy_from_slice(&checksum.to_be_bytes());
        frame.extend([0xee; 9]);
        let echo = bench.ask(frame);
        assert_eq!((echo.tcp().payload, echo.ends()), (&b"hi"[..], to_echo(5000)));
        assert_eq!(echo.packet()[0], 0x45);
    }
}

#[test]
fn a_syn_behind_ipv6_extension_headers_is_answered() {
    let mut syn = segment(over_ipv6(), SYN, 0, 0, b"");
    syn.splice(54..54, [60, 0, 1, 4, 0, 0, 0, 0, ip::TCP, 0, 1, 4, 0, 0, 0, 0]);
    (syn[19], syn[20]) = (syn[19] + 16, 0);
    assert_eq!(Bench::new(&settings()).give(syn).remove(0).flags(), SYN | ACK);
}

#[test]
fn the_mss_is_the_lesser_of_the_peers_and_the_links_with_a_default_for_each_family() {
    for (ends, named, ours, used) in [
        (to_echo(5000), None, 1460, 536),
        (to_echo(5000), Some(1000), 1460, 1000),
        (to_echo(5000), Some(9000), 1460, 1460),
        (over_ipv6(), None, 1440, 1220),
        (over_ipv6(), Some(9000), 1440, 1440),
    ] {
        let mut bench = Bench::acquainted(&settings());
        let syn = written(ends, Ecn::NotEct, header(SYN, 0, 0), |out| {
            named.into_iter().for_each(|mss| out.mss(mss))
        });
        let answer = bench.give(syn).remove(0);
        assert_eq!(answer.tcp().options.mss, Some(ours));
        let next = answer.tcp().header.seq.wrapping_add(1);
        assert_eq!(
            bench.give(segment(ends, ACK, 1, next, &[7; 2000]))[0].tcp().payload.len(),
            used
        );
    }
}
