//! The peer's side of the link: the frames that it sends, and its reading of the stack's.

use tidemark_stack::wire::checksum::Sum;
use tidemark_stack::wire::icmp::{Message, NDP_HOP_LIMIT};
use tidemark_stack::wire::ip::{self, Ecn};
use tidemark_stack::wire::tcp::{self, Flags};
use tidemark_stack::wire::{Verify, arp, ethernet};
use tidemark_stack::{Ip, Mac};

use super::icmp::Icmp;
use super::options;
use super::segment::{FLAG_LETTERS, Segment};
use super::syntax::Family;
use super::syntax::packet::Envelope;

pub(super) const LOCAL_MAC: Mac = Mac([2, 0, 0, 0, 0, 2]);
const PEER_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
const HOP_LIMIT: u8 = 64;

/// The stack's port and the peer's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ports {
    pub local: u16,
    pub remote: u16,
}

/// A segment that the stack sent, with the numbers that it had on the wire.
#[derive(Clone)]
pub(super) struct Captured {
    pub ports: Ports,
    pub ecn: Ecn,
    pub dscp: u8,
    pub hop_limit: u8,
    pub flow_label: u32,
    pub segment: Segment,
    pub payload: Vec<u8>,
}

/// What a frame from the stack turned out to be.
pub(super) enum Heard {
    Segment(Captured),
    /// A question about the peer's link address, and the frame that answers it.
    Question(Vec<u8>),
}

/// The two addresses.
#[derive(Clone, Copy)]
pub(super) struct Wire {
    pub local: Ip,
    pub peer: Ip,
}

impl Wire {
    pub fn new(family: Family) -> Wire {
        let network = match family {
            Family::V4 => Ip::v4(0xc612_0000),
            Family::V6 => Ip::from_bits(0x2001_0db8 << 96),
        };
        Wire {
            local: network.with_low(network.low() + 2),
            peer: network.with_low(network.low() + 1),
        }
    }

    fn inbound(&self, protocol: u8, hop_limit: u8) -> ip::Header {
        let (source, destination) = (self.peer, self.local);
        ip::Header { source, destination, protocol, ecn: Ecn::NotEct, hop_limit }
    }

    /// The frame for `segment`, unless it is too long for IP.
    pub fn segment(
        &self,
        ports: Ports,
        envelope: &Envelope,
        segment: &Segment,
        payload: impl Iterator<Item = u8>,
    ) -> Option<Vec<u8>> {
        let (options, data_offset) = options::encode(segment.options(), segment.len).ok()?;
        let bits =
            BITS.iter().rev().fold(0, |all, flag| all << 1 | u16::from(segment.flags.has(*flag)));
        let mut bytes = [ports.remote, ports.local].map(u16::to_be_bytes).concat();
        bytes.extend([segment.seq, segment.ack].map(u32::to_be_bytes).concat());
        bytes.extend(
            [data_offset << 12 | bits, segment.window?, 0, segment.urgent]
                .map(u16::to_be_bytes)
                .concat(),
        );
        bytes.extend(options);
        bytes.extend(payload.take(segment.len.into()));
        let header = ip::Header {
            ecn: envelope.ecn.unwrap_or_default(),
            ..self.inbound(ip::TCP, envelope.hop_limit.unwrap_or(HOP_LIMIT))
        };
        let checksum = (header.pseudo_sum(bytes.len()) + Sum::of(&bytes)).checksum();
        let checksum = checksum ^ u16::from(envelope.oddities.bad_checksum);
        bytes[tcp::CHECKSUM_OFFSET..][..2].copy_from_slice(&checksum.to_be_bytes());
        let mut frame = frame(header.ethertype(), &packet(&header, envelope, &bytes)?);
        frame.resize(frame.len() + usize::from(envelope.oddities.padding), 0xa5);
        Some(frame)
    }

    /// An error that quotes the eight bytes of TCP that RFC 792 asks for, with `seq` among them.
    pub fn icmp(&self, ports: Ports, icmp: &Icmp, seq: u32) -> Option<Vec<u8>> {
        let outbound = Wire { local: self.peer, peer: self.local }.inbound(ip::TCP, HOP_LIMIT);
        let mut quoted = [ports.local.to_be_bytes(), ports.remote.to_be_bytes()].concat();
        quoted.extend(seq.to_be_bytes());
        quoted.resize(tcp::HEADER_LEN + usize::from(icmp.len), 0);
        let quoted = packet(&outbound, &Envelope::default(), &quoted)?;
        let mut message = [[icmp.kind, icmp.code, 0, 0], icmp.mtu.to_be_bytes()].concat();
        message.extend(&quoted[..ip::header_len(self.local) + 8]);
        let is_v4 = self.local.is_v4();
        let header = self.inbound(if is_v4 { ip::ICMP } else { ip::ICMPV6 }, HOP_LIMIT);
        let pseudo = if is_v4 { Sum::default() } else { header.pseudo_sum(message.len()) };
        let checksum = (pseudo + Sum::of(&message)).checksum();
        message[2..4].copy_from_slice(&checksum.to_be_bytes());
        Some(frame(header.ethertype(), &packet(&header, &Envelope::default(), &message)?))
    }

    /// `None` for a frame that is malformed, or that the stack has no reason to send.
    pub fn hear(&self, frame: &[u8]) -> Option<Heard> {
        let (link, bytes) = ethernet::Header::parse(frame).ok()?;
        let (header, body) = match link.ethertype {
            ethernet::ARP => return Some(Heard::Question(self.arp_reply())),
            ethernet::IPV4 => ip::Header::parse_v4(bytes, Verify::InSoftware).ok()?,
            _ => ip::Header::parse_v6(bytes).ok()?,
        };
        if header.protocol == ip::ICMPV6 {
            return self.advertisement().map(Heard::Question);
        }
        let route = (link.destination, header.source, header.destination, header.protocol);
        let sum = header.pseudo_sum(body.len()) + Sum::of(body);
        if route != (PEER_MAC, self.local, self.peer, ip::TCP) || !sum.is_valid() {
            return None;
        }
        let (options, payload) = options::decode(body)?;
        let short = |at: usize| u16::from_be_bytes([body[at], body[at + 1]]);
        let long = |at: usize| u32::from(short(at)) << 16 | u32::from(short(at + 2));
        let set = BITS.iter().enumerate().filter(|(bit, _)| short(12) >> bit & 1 != 0);
        let first = u32::from_be_bytes(*bytes.first_chunk()?);
        let (class, flow_label) =
            if self.local.is_v4() { (first >> 16, 0) } else { (first >> 20, first & 0xf_ffff) };
        let is_reserved_clear = short(12) & 0x0e00 == 0;
        is_reserved_clear.then(|| {
            Heard::Segment(Captured {
                ports: Ports { local: short(0), remote: short(2) },
                ecn: header.ecn,
                dscp: class as u8 >> 2,
                hop_limit: header.hop_limit,
                flow_label,
                segment: Segment {
                    flags: set.fold(Flags::NONE, |all, (_, flag)| all | *flag),
                    seq: long(4),
                    len: payload.len() as u16,
                    ack: long(8),
                    window: Some(short(14)),
                    urgent: short(18),
                    options: Some(options),
                },
                payload: payload.to_vec(),
            })
        })
    }

    fn arp_reply(&self) -> Vec<u8> {
        let (sender, target) = ((PEER_MAC, self.peer), (LOCAL_MAC, self.local));
        let mut reply = [0; arp::LEN];
        arp::Packet { operation: arp::Operation::Reply, sender, target }.write(&mut reply);
        frame(ethernet::ARP, &reply)
    }

    fn advertisement(&self) -> Option<Vec<u8>> {
        let (header, mut bytes) = (self.inbound(ip::ICMPV6, NDP_HOP_LIMIT), [0; 32]);
        let (target, mac) = (self.peer, Some(PEER_MAC));
        Message::Advertisement { target, mac, solicited: true, overrides: true }
            .write(&header, &mut bytes);
        Some(frame(ethernet::IPV6, &packet(&header, &Envelope::default(), &bytes)?))
    }
}

/// The control bits, from the lowest up.
#[rustfmt::skip]
const BITS: [Flags; FLAG_LETTERS.len()] = [
    Flags::FIN, Flags::SYN, Flags::RST, Flags::PSH, Flags::ACK, Flags::URG, Flags::ECE, Flags::CWR,
    Flags::AE,
];

fn frame(ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [&LOCAL_MAC.0[..], &PEER_MAC.0, &ethertype.to_be_bytes(), payload].concat()
}

/// An IP packet with all that `envelope` adds to `header`, unless it is too long.
fn packet(header: &ip::Header, envelope: &Envelope, payload: &[u8]) -> Option<Vec<u8>> {
    let class = envelope.dscp.unwrap_or(0) << 2 | header.ecn as u8;
    let mut extra = envelope.oddities.ip_options.clone();
    let mut protocol = header.protocol;
    for (kind, body) in envelope.oddities.extensions.iter().rev() {
        extra = [&[protocol, (body.len() / 8) as u8], &body[..], &extra].concat();
        protocol = *kind;
        u16::try_from(extra.len()).ok()?;
    }
    let (mut bytes, len) = (vec![0; ip::header_len(header.source)], extra.len() + payload.len());
    u16::try_from(bytes.len() + len).ok()?;
    ip::Header { protocol, ..*header }.write(&mut bytes, len);
    bytes.extend(extra);
    if header.source.is_v4() {
        (bytes[0], bytes[1], bytes[10], bytes[11]) = (0x40 | (bytes.len() / 4) as u8, class, 0, 0);
        let checksum = Sum::of(&bytes).checksum();
        bytes[10..12].copy_from_slice(&checksum.to_be_bytes());
    } else {
        let first = 6 << 28 | u32::from(class) << 20 | envelope.flow_label.unwrap_or(0);
        bytes[..4].copy_from_slice(&first.to_be_bytes());
    }
    bytes.extend(payload);
    Some(bytes)
}
