//! The TCP segment in a captured packet. Checksums are not read: offloads leave them wrong.

use std::net::SocketAddr;

use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxIpSlice};

use super::capture::Packet;

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const PSH: u8 = 0x08;
pub const ACK: u8 = 0x10;

/// What to do about packets that the capture cut.
pub const SNAP_ADVICE: &str = "capture again with no snap length, as with tcpdump -s 0";

const IP_ETHERTYPES: [u16; 2] = [0x0800, 0x86dd];
const VLAN_ETHERTYPES: [u16; 3] = [0x8100, 0x88a8, 0x9100];

/// Why nothing can be said of a packet, not even that it is not TCP.
#[derive(Clone, Copy)]
pub enum Unreadable {
    LinkType(u16),
    CutHeaders,
}

/// One segment, and where the capture has it.
pub struct Segment<'a> {
    pub packet: u64,
    pub time: Option<i64>,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub seq: u32,
    pub ack: Option<u32>,
    flags: u8,
    /// The data that was captured.
    pub data: &'a [u8],
    /// The length of the data that was sent.
    pub len: usize,
    /// Whether the packet is the first of several IP fragments.
    pub is_fragment: bool,
}

impl Segment<'_> {
    /// Whether any of `flags` is set.
    pub fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    /// The sequence number of the first byte of data.
    pub fn data_seq(&self) -> u32 {
        self.seq.wrapping_add(self.has(SYN).into())
    }

    /// Whether the segment looks like a keep-alive probe, whose one byte may be garbage (RFC 9293
    /// §3.8.4). A window probe looks the same, and its byte is real.
    pub fn may_be_keep_alive(&self) -> bool {
        self.len == 1 && !self.has(SYN | FIN | PSH)
    }
}

/// The segment in `packet`, or `None` if it holds another protocol or a later IP fragment.
pub fn parse<'a>(packet: &Packet<'a>) -> Result<Option<Segment<'a>>, Unreadable> {
    let short = || if packet.cut_len > 0 { Err(Unreadable::CutHeaders) } else { Ok(None) };
    let Some(bytes) = strip_link_header(packet)? else { return Ok(None) };
    let Ok((ip, None)) = LaxIpSlice::from_slice(bytes) else { return short() };
    if ip.payload_ip_number() != IpNumber::TCP || is_later_fragment(&ip) {
        return Ok(None);
    }
    let tcp = ip.payload().payload;
    // Only the fields up to the flags are needed, so cut options do no harm.
    let Some(header) = tcp.first_chunk::<14>() else { return short() };
    let header_len = usize::from(header[12] >> 4) * 4;
    let sent_len = tcp.len() + uncaptured_len(&ip, bytes.len(), packet);
    if header_len < 20 || header_len > sent_len {
        return Ok(None);
    }
    let port = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
    let number = |at| u32::from(port(at)) << 16 | u32::from(port(at + 2));
    Ok(Some(Segment {
        packet: packet.number,
        time: packet.time,
        source: SocketAddr::new(ip.source_addr(), port(0)),
        destination: SocketAddr::new(ip.destination_addr(), port(2)),
        seq: number(4),
        ack: (header[13] & ACK != 0).then(|| number(8)),
        flags: header[13],
        data: tcp.get(header_len..).unwrap_or_default(),
        len: sent_len - header_len,
        is_fragment: ip.is_fragmenting_payload(),
    }))
}

/// The IP packet in a frame, if it holds one.
fn strip_link_header<'a>(packet: &Packet<'a>) -> Result<Option<&'a [u8]>, Unreadable> {
    let bytes = packet.bytes;
    let (mut ethertype_at, mut header_len) = match packet.link_type {
        // Ethernet, and Linux cooked captures of version 1 and 2.
        1 => (12, 14),
        113 => (14, 16),
        276 => (0, 20),
        // BSD loopback. Its numbers for IPv6 differ between systems, so the IP version decides.
        0 | 108 => return Ok(bytes.get(4..)),
        // Raw IP, under each number that it has had.
        12 | 14 | 101 | 228 | 229 => return Ok(Some(bytes)),
        other => return Err(Unreadable::LinkType(other)),
    };
    while let Some(payload) = bytes.get(header_len..) {
        let ethertype = u16::from_be_bytes([bytes[ethertype_at], bytes[ethertype_at + 1]]);
        if !VLAN_ETHERTYPES.contains(&ethertype) {
            return Ok(IP_ETHERTYPES.contains(&ethertype).then_some(payload));
        }
        (ethertype_at, header_len) = (header_len + 2, header_len + 4);
    }
    if packet.cut_len > 0 { Err(Unreadable::CutHeaders) } else { Ok(None) }
}

fn is_later_fragment(ip: &LaxIpSlice) -> bool {
    match ip {
        LaxIpSlice::Ipv4(ip) => ip.header().fragments_offset().value() > 0,
        LaxIpSlice::Ipv6(ip) => ip.extensions().clone().into_iter().any(|header| {
            matches!(header, Ipv6ExtensionSlice::Fragment(it) if it.fragment_offset().value() > 0)
        }),
    }
}

/// How much of an IP packet lies beyond the `captured` bytes of it.
fn uncaptured_len(ip: &LaxIpSlice, captured: usize, packet: &Packet) -> usize {
    let (length_field, uncounted) = match ip {
        LaxIpSlice::Ipv4(ip) => (ip.header().total_len(), 0),
        LaxIpSlice::Ipv6(ip) => (ip.header().payload_length(), 40),
    };
    match length_field {
        // Segmentation offload leaves the length to the NIC.
        0 => packet.cut_len,
        len => (usize::from(len) + uncounted).saturating_sub(captured),
    }
}
