//! The frames of host 1, for a worker that is host 2, and its reading of the worker's.

use tidemark_stack::Ip;
use tidemark_stack::wire::checksum::Sum;
use tidemark_stack::wire::extensions::{EdoFault, has_zero_offset};
use tidemark_stack::wire::ip::{self, Ecn};
use tidemark_stack::wire::{Verify, arp, ethernet, icmp, tcp};

use crate::bench::mac;

pub fn address(is_v4: bool, number: u32) -> Ip {
    if is_v4 {
        Ip::v4(0xc612_0000 | number)
    } else {
        Ip::from_bits(0x2001_0db8 << 96).with_low(number)
    }
}

pub fn frame(ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [&mac(2).0[..], &mac(1).0, &ethertype.to_be_bytes(), payload].concat()
}

pub fn header(is_v4: bool, protocol: u8, ecn: Ecn) -> ip::Header {
    let (source, destination) = (address(is_v4, 1), address(is_v4, 2));
    ip::Header { source, destination, protocol, ecn, hop_limit: icmp::NDP_HOP_LIMIT }
}

/// An IP packet. If its payload is TCP or ICMP and has room for a checksum, that is made right.
pub fn packet(header: &ip::Header, payload: &[u8]) -> Vec<u8> {
    let mut payload = payload.to_vec();
    let (at, pseudo) = match header.protocol {
        ip::TCP => (tcp::CHECKSUM_OFFSET, header.pseudo_sum(payload.len())),
        ip::ICMPV6 => (2, header.pseudo_sum(payload.len())),
        ip::ICMP => (2, Sum::default()),
        _ => (payload.len(), Sum::default()),
    };
    if at + 2 <= payload.len() {
        payload[at..at + 2].fill(0);
        let checksum = (pseudo + Sum::of(&payload)).checksum();
        payload[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
    }
    let mut packet = vec![0; ip::header_len(header.source)];
    header.write(&mut packet, payload.len());
    [packet, payload].concat()
}

pub fn ip_frame(header: &ip::Header, payload: &[u8]) -> Vec<u8> {
    frame(header.ethertype(), &packet(header, payload))
}

pub fn icmp_frame(is_v4: bool, message: &icmp::Message) -> Vec<u8> {
    let header = header(is_v4, if is_v4 { ip::ICMP } else { ip::ICMPV6 }, Ecn::NotEct);
    let mut bytes = [0; 128];
    let len = message.write(&header, &mut bytes);
    ip_frame(&header, &bytes[..len])
}

/// A frame that gives the worker our link address, once it has asked.
pub fn introduction(is_v4: bool) -> Vec<u8> {
    if !is_v4 {
        let (target, mac) = (address(false, 1), Some(mac(1)));
        let message =
            icmp::Message::Advertisement { target, mac, solicited: true, overrides: true };
        return icmp_frame(false, &message);
    }
    let (sender, target) = ((mac(1), address(true, 1)), (mac(2), address(true, 2)));
    let mut bytes = [0; arp::LEN];
    arp::Packet { operation: arp::Operation::Reply, sender, target }.write(&mut bytes);
    frame(ethernet::ARP, &bytes)
}

/// The segment in a frame of the worker's, if it is TCP.
///
/// # Panics
/// If the frame is malformed in any layer.
pub fn read(frame: &[u8]) -> Option<tcp::Segment<'_>> {
    let (link, bytes) = ethernet::Header::parse(frame).unwrap();
    assert!(link.source == mac(2) && bytes.len() <= 1500);
    let (header, body) = match link.ethertype {
        ethernet::IPV4 => ip::Header::parse_v4(bytes, Verify::InSoftware).unwrap(),
        ethernet::IPV6 => ip::Header::parse_v6(bytes).unwrap(),
        _ => return arp::Packet::parse(bytes).map(|_| None).unwrap(),
    };
    if header.protocol != ip::TCP {
        return icmp::Message::parse(&header, body).map(|_| None).unwrap();
    }
    assert!((header.pseudo_sum(body.len()) + Sum::of(body)).is_valid());
    if has_zero_offset(body) {
        return Some(tcp::Segment::parse_extended(body).unwrap());
    }
    let segment = tcp::Segment::parse(body).unwrap();
    match segment.under_edo() {
        Err(EdoFault::Missing) => Some(segment),
        extended => Some(extended.unwrap()),
    }
}
