//! A frame on its way, and the edits that a path makes to one.

mod resegment;

use std::ops::Range;

use tidemark_stack::wire::checksum::Sum;
use tidemark_stack::wire::ip::{self, Ecn};
use tidemark_stack::wire::tcp::{self, Flags, Segment};
use tidemark_stack::wire::{ethernet, icmp};
use tidemark_stack::{Ip, Mac};

pub(crate) use resegment::{Cwr, Likeness};

/// Simulated hosts use no VLAN tag, IP option or extension header, so offsets are fixed.
const IP_AT: usize = 14;
/// Where the sequence and acknowledgment numbers lie in a segment.
pub(crate) const SEQ_AT: usize = 4;
pub(crate) const ACK_AT: usize = 8;
const END_OF_OPTIONS: u8 = 0;
pub(crate) const NOP: u8 = 1;
const ACCECN_KINDS: [u8; 2] = [172, 174];
/// How much of a packet an ICMP error quotes.
const QUOTE: usize = 96;

/// A TCP frame of one flow.
#[derive(Clone, Debug)]
pub(crate) struct Packet {
    pub frame: Vec<u8>,
    pub flow: u32,
    tcp_at: u8,
}

impl Packet {
    /// Gives the frame back if it is not TCP.
    pub fn new(frame: Vec<u8>, flow: usize) -> Result<Packet, Vec<u8>> {
        let (protocol_at, tcp_at) = match ethernet::Header::parse(&frame) {
            Ok((header, _)) if header.ethertype == ethernet::IPV4 => (IP_AT + 9, IP_AT + 20),
            Ok((header, _)) if header.ethertype == ethernet::IPV6 => (IP_AT + 6, IP_AT + 40),
            _ => return Err(frame),
        };
        if frame.len() < tcp_at + tcp::HEADER_LEN || frame[protocol_at] != ip::TCP {
            return Err(frame);
        }
        Ok(Packet { frame, flow: flow as u32, tcp_at: tcp_at as u8 })
    }

    /// The length of the frame.
    pub fn len(&self) -> u64 {
        self.frame.len() as u64
    }

    fn is_v4(&self) -> bool {
        usize::from(self.tcp_at) == IP_AT + 20
    }

    /// The length of the IP packet, which leaves out the frame's padding.
    pub fn ip_len(&self) -> usize {
        let field =
            |at: usize| usize::from(u16::from_be_bytes([self.frame[at], self.frame[at + 1]]));
        if self.is_v4() { field(IP_AT + 2) } else { 40 + field(IP_AT + 4) }
    }

    /// Where the TCP segment lies in the frame.
    pub fn tcp_range(&self) -> Range<usize> {
        self.tcp_at.into()..IP_AT + self.ip_len()
    }

    fn tcp_header_len(&self) -> usize {
        usize::from(self.frame[usize::from(self.tcp_at) + 12] >> 4) * 4
    }

    pub fn payload_len(&self) -> usize {
        self.tcp_range().len().saturating_sub(self.tcp_header_len())
    }

    pub fn segment(&self) -> Option<Segment<'_>> {
        Segment::parse(&self.frame[self.tcp_range()]).ok()
    }

    pub fn flags(&self) -> Flags {
        self.segment().map_or(Flags::NONE, |segment| segment.header.flags)
    }

    /// Whether the TCP checksum is right.
    pub fn is_intact(&self) -> bool {
        let segment = &self.frame[self.tcp_range()];
        let sum = |header: ip::Header| header.pseudo_sum(segment.len()) + Sum::of(segment);
        self.ip_header().is_some_and(|header| sum(header).is_valid())
    }

    pub fn ports(&self) -> (u16, u16) {
        tcp::ports(&self.frame[self.tcp_range()]).unwrap_or_default()
    }

    pub fn ecn(&self) -> Ecn {
        Ecn::from_bits(self.frame[IP_AT + 1] >> self.ecn_shift())
    }

    fn ecn_shift(&self) -> u8 {
        if self.is_v4() { 0 } else { 4 }
    }

    pub fn set_ecn(&mut self, ecn: Ecn) {
        let shift = self.ecn_shift();
        self.edit_ip(|header| header[1] = header[1] & !(3 << shift) | (ecn as u8) << shift);
    }

    /// Changes the IP header, and makes its checksum right again.
    fn edit_ip(&mut self, edit: impl FnOnce(&mut [u8])) {
        let is_v4 = self.is_v4();
        let header = &mut self.frame[IP_AT..self.tcp_at.into()];
        edit(header);
        if is_v4 {
            header[10..12].fill(0);
            let checksum = Sum::of_header(header).checksum();
            header[10..12].copy_from_slice(&checksum.to_be_bytes());
        }
    }

    /// The kind of each option within the Data Offset, and where it lies in the TCP segment.
    pub fn options(&self) -> impl Iterator<Item = (u8, Range<usize>)> {
        let header = self.frame[self.tcp_range()].get(..self.tcp_header_len()).unwrap_or_default();
        let mut at = tcp::HEADER_LEN;
        std::iter::from_fn(move || {
            loop {
                match *header.get(at..)? {
                    [NOP, ..] => at += 1,
                    [kind, len @ 2..=255, ..] if kind != END_OF_OPTIONS => {
                        let start = at;
                        at += usize::from(len);
                        return (at <= header.len()).then_some((kind, start..at));
                    }
                    _ => return None,
                }
            }
        })
    }

    /// Where the AccECN option lies in the TCP segment.
    pub fn accecn_option(&self) -> Option<Range<usize>> {
        self.options().find(|(kind, _)| ACCECN_KINDS.contains(kind)).map(|(_, range)| range)
    }

    fn ip_header(&self) -> Option<ip::Header> {
        ip::Header::parse_quoted(&self.frame[IP_AT..]).ok().map(|(header, _)| header)
    }

    /// Changes the TCP segment, and makes its checksum right again.
    pub fn edit_tcp(&mut self, edit: impl FnOnce(&mut [u8])) {
        let Some(header) = self.ip_header() else { return };
        let range = self.tcp_range();
        let segment = &mut self.frame[range];
        edit(segment);
        let field = tcp::CHECKSUM_OFFSET..tcp::CHECKSUM_OFFSET + 2;
        segment[field.clone()].fill(0);
        let checksum = (header.pseudo_sum(segment.len()) + Sum::of(segment)).checksum();
        segment[field].copy_from_slice(&checksum.to_be_bytes());
    }

    /// The ICMP error that a router sends when this packet exceeds its `mtu`.
    pub fn too_big(&self, mtu: u16) -> Option<Vec<u8>> {
        let (link, packet) = ethernet::Header::parse(&self.frame).ok()?;
        let sender = self.ip_header()?.source;
        let header = ip::Header {
            source: router_of(sender),
            destination: sender,
            protocol: if sender.is_v4() { ip::ICMP } else { ip::ICMPV6 },
            ecn: Ecn::NotEct,
            hop_limit: 64,
        };
        let message_at = usize::from(self.tcp_at);
        let mut frame = vec![0; message_at + 8 + QUOTE];
        ethernet::Header { destination: link.source, source: ROUTER_MAC, ..link }.write(&mut frame);
        let quote = &packet[..packet.len().min(QUOTE)];
        let message = icmp::Message::Error(icmp::Error::TooBig(mtu.into()), quote);
        let len = message.write(&header, &mut frame[message_at..]);
        header.write(&mut frame[IP_AT..], len);
        frame.truncate(message_at + len);
        Some(frame)
    }
}

/// Adds to the 32-bit number at the start of `field`.
pub(crate) fn add_to(field: &mut [u8], amount: u32) {
    if let Some(field) = field.first_chunk_mut() {
        *field = u32::from_be_bytes(*field).wrapping_add(amount).to_be_bytes();
    }
}

const ROUTER_MAC: Mac = Mac([2, 0, 0, 0, 0, 0xfe]);

/// Hosts end in 1 and 2, and the router between them in 3.
fn router_of(host: Ip) -> Ip {
    host.with_low(host.low() | 3)
}

/// Packets for tests.
#[cfg(test)]
pub(crate) mod sample {
    use tidemark_stack::wire::Verify;

    use super::*;

    pub const V4: Ip = Ip::v4(0xc612_0001);
    pub const V6: Ip = Ip::from_bits(0x2001_0db8 << 96 | 1);

    pub fn build(
        source: Ip,
        ecn: Ecn,
        (flags, ack): (Flags, u32),
        write: impl FnOnce(&mut tcp::Writer),
    ) -> Packet {
        let destination = source.with_low(source.low() + 1);
        let header = ip::Header { source, destination, protocol: ip::TCP, ecn, hop_limit: 64 };
        let tcp_at = IP_AT + ip::header_len(source);
        let mut frame = vec![0; 2000];
        let (source, destination) = (Mac([2, 0, 0, 0, 0, 1]), Mac([2, 0, 0, 0, 0, 2]));
        ethernet::Header { destination, source, vlan: None, ethertype: header.ethertype() }
            .write(&mut frame);
        let mut writer = tcp::Writer::new(&mut frame[tcp_at..]);
        write(&mut writer);
        let fields = tcp::Header { seq: 0, ack, flags, window: 100, urgent: 0 };
        let len = writer.finish((5, 5), &fields).len;
        header.write(&mut frame[IP_AT..], len);
        frame.truncate(tcp_at + len);
        let mut packet = Packet::new(frame, 0).unwrap();
        packet.edit_tcp(|_| {});
        packet
    }

    /// A frame of 1,250 bytes: 10,000 bits. Its acknowledgment number labels it.
    pub fn data(ecn: Ecn, label: u32) -> Packet {
        build(V4, ecn, (Flags::ACK, label), |writer| writer.data(&[7; 1196]))
    }

    pub fn label(packet: &Packet) -> u32 {
        packet.segment().unwrap().header.ack
    }

    /// The ECN field as a receiver reads it, if every checksum is right.
    pub fn verified(packet: &Packet) -> Option<Ecn> {
        let bytes = &packet.frame[IP_AT..];
        let (header, segment) = match packet.is_v4() {
            true => ip::Header::parse_v4(bytes, Verify::InSoftware).ok()?,
            false => ip::Header::parse_v6(bytes).ok()?,
        };
        (header.pseudo_sum(segment.len()) + Sum::of(segment)).is_valid().then_some(header.ecn)
    }
}

#[cfg(test)]
mod tests {
    use super::sample::*;
    use super::*;

    #[test]
    fn a_new_ecn_field_leaves_the_checksums_right_in_both_families() {
        for source in [V4, V6] {
            let mut packet = build(source, Ecn::Ect0, (Flags::ACK, 0), |w| w.data(b"odd"));
            for ecn in [Ecn::Ce, Ecn::NotEct, Ecn::Ect1] {
                packet.set_ecn(ecn);
                assert_eq!((packet.ecn(), verified(&packet)), (ecn, Some(ecn)));
            }
            assert_eq!(packet.payload_len(), 3);
        }
    }

    #[test]
    fn too_big_gives_the_sender_the_mtu_and_its_own_header() {
        for source in [V4, V6] {
            let packet = build(source, Ecn::Ect0, (Flags::ACK, 0), |w| w.data(&[0; 1400]));
            let frame = packet.too_big(1280).unwrap();
            let (header, body) = ip::Header::parse_quoted(&frame[IP_AT..]).unwrap();
            assert_eq!(header.destination, source);
            let quote = &packet.frame[IP_AT..IP_AT + QUOTE];
            let expected = icmp::Message::Error(icmp::Error::TooBig(1280), quote);
            assert_eq!(icmp::Message::parse(&header, body), Ok(Some(expected)));
        }
    }
}
