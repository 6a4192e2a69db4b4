//! IPv4 (RFC 791) and IPv6 (RFC 8200) behind one header type.

use crate::checksum::Sum;
use crate::{Ip, Malformed, Verify, array, be16, be32, ethernet};

/// Protocol number of ICMP.
pub const ICMP: u8 = 1;
/// Protocol number of TCP.
pub const TCP: u8 = 6;
/// Protocol number of ICMPv6.
pub const ICMPV6: u8 = 58;

pub(crate) const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;
const MAX_EXTENSION_HEADERS: usize = 8;
const DONT_FRAGMENT: u32 = 0x4000;

/// The ECN field (RFC 3168 §5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    /// Not ECN-capable.
    #[default]
    NotEct = 0,
    /// ECN-capable, and L4S (RFC 9331).
    Ect1 = 1,
    /// ECN-capable.
    Ect0 = 2,
    /// Congestion experienced.
    Ce = 3,
}

impl Ecn {
    /// The codepoint in the two low bits.
    #[inline]
    pub fn from_bits(bits: u8) -> Ecn {
        match bits & 3 {
            0 => Ecn::NotEct,
            1 => Ecn::Ect1,
            2 => Ecn::Ect0,
            _ => Ecn::Ce,
        }
    }
}

/// What an IP header of either family says, options and extension headers aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The sender.
    pub source: Ip,
    /// The receiver.
    pub destination: Ip,
    /// What the payload is.
    pub protocol: u8,
    /// The ECN field.
    pub ecn: Ecn,
    /// TTL, or hop limit.
    pub hop_limit: u8,
}

/// Whether a packet must be as long as its header says.
#[derive(Clone, Copy, PartialEq)]
enum Extent {
    Whole,
    Quoted,
}

/// The length of a header without options, in the family of `address`.
#[inline]
pub fn header_len(address: Ip) -> usize {
    if address.is_v4() { 20 } else { 40 }
}

impl Header {
    /// Splits an IPv4 packet into its header and its payload, without link padding.
    #[inline(always)]
    pub fn parse_v4(packet: &[u8], verify: Verify) -> Result<(Header, &[u8]), Malformed> {
        v4(packet, verify, Extent::Whole)
    }

    /// Splits an IPv6 packet into its header and what follows its extension headers.
    #[inline]
    pub fn parse_v6(packet: &[u8]) -> Result<(Header, &[u8]), Malformed> {
        v6(packet, Extent::Whole)
    }

    /// Reads the start of a packet of either family, as an ICMP error quotes it.
    pub fn parse_quoted(packet: &[u8]) -> Result<(Header, &[u8]), Malformed> {
        match packet.first().map(|byte| byte >> 4) {
            Some(6) => v6(packet, Extent::Quoted),
            _ => v4(packet, Verify::Done, Extent::Quoted),
        }
    }

    /// The EtherType that carries this header.
    #[inline]
    pub fn ethertype(&self) -> u16 {
        if self.destination.is_v4() { ethernet::IPV4 } else { ethernet::IPV6 }
    }

    /// The sum of the pseudo-header for a payload of `len` bytes.
    #[inline(always)]
    pub fn pseudo_sum(&self, len: usize) -> Sum {
        // The 0xffff of an IPv4-mapped address is a ones'-complement zero, so one sum serves both
        // families.
        let word = |sum: Sum, half: u64| sum + (half >> 32) as u32 + half as u32;
        let address = |sum: Sum, ip: Ip| word(word(sum, ip.halves().0), ip.halves().1);
        let sum = Sum::default() + u32::from(self.protocol) + len as u32;
        address(address(sum, self.source), self.destination)
    }

    /// Writes the header for a payload of `len` bytes, and returns its length. IPv4 packets are
    /// atomic: DF is set and the identification is zero (RFC 6864 §4.1).
    #[inline(always)]
    pub fn write(&self, out: &mut [u8], len: usize) -> usize {
        self.write_with_dscp(out, len, 0)
    }

    /// As [`Header::write`], under the Differentiated Services codepoint in the low six bits of `dscp`.
    #[inline(always)]
    pub fn write_with_dscp(&self, out: &mut [u8], len: usize, dscp: u8) -> usize {
        let class = u32::from(dscp << 2) | self.ecn as u32;
        let (hops, protocol) = (u32::from(self.hop_limit), u32::from(self.protocol));
        if self.destination.is_v4() {
            let first = 0x45 << 24 | class << 16 | (len as u32 + 20);
            let third = hops << 24 | protocol << 16;
            let (from, to) = (self.source.low(), self.destination.low());
            let checksum = (Sum::default() + first + DONT_FRAGMENT + third + from + to).checksum();
            let words = [first, DONT_FRAGMENT, third | u32::from(checksum), from, to];
            for (bytes, word) in out[..20].chunks_exact_mut(4).zip(words) {
                bytes.copy_from_slice(&word.to_be_bytes());
            }
            20
        } else {
            let out = &mut out[..40];
            out[..4].copy_from_slice(&(6 << 28 | class << 20).to_be_bytes());
            out[4..8].copy_from_slice(&((len as u32) << 16 | protocol << 8 | hops).to_be_bytes());
            out[8..24].copy_from_slice(&self.source.bits().to_be_bytes());
            out[24..].copy_from_slice(&self.destination.bits().to_be_bytes());
            40
        }
    }
}

#[inline(always)]
fn v4(packet: &[u8], verify: Verify, extent: Extent) -> Result<(Header, &[u8]), Malformed> {
    let fixed: &[u8; 20] = packet.first_chunk().ok_or(Malformed::Truncated)?;
    let header_len = usize::from(fixed[0] & 0xf) * 4;
    let mut total_len = usize::from(be16(fixed, 2));
    if fixed[0] >> 4 != 4 || header_len < 20 || total_len < header_len {
        return Err(Malformed::Header);
    }
    if extent == Extent::Quoted {
        total_len = total_len.min(packet.len());
    }
    let payload = packet.get(header_len..total_len).ok_or(Malformed::Truncated)?;
    if verify == Verify::InSoftware && !Sum::of_header(&packet[..header_len]).is_valid() {
        return Err(Malformed::Checksum);
    }
    if be16(fixed, 6) & 0x3fff != 0 {
        return Err(Malformed::Fragment);
    }
    let header = Header {
        source: Ip::v4(be32(fixed, 12)),
        destination: Ip::v4(be32(fixed, 16)),
        protocol: fixed[9],
        ecn: Ecn::from_bits(fixed[1]),
        hop_limit: fixed[8],
    };
    Ok((header, payload))
}

#[inline]
fn v6(packet: &[u8], extent: Extent) -> Result<(Header, &[u8]), Malformed> {
    let (fixed, rest) = packet.split_first_chunk::<40>().ok_or(Malformed::Truncated)?;
    let address = |at| Ip::from_bits(u128::from_be_bytes(array(fixed, at)));
    let (source, destination) = (address(8), address(24));
    // A mapped address would pass for an IPv4 peer.
    if fixed[0] >> 4 != 6 || source.is_v4() || destination.is_v4() {
        return Err(Malformed::Header);
    }
    let mut len = usize::from(be16(fixed, 4));
    if extent == Extent::Quoted {
        len = len.min(rest.len());
    }
    let payload = rest.get(..len).ok_or(Malformed::Truncated)?;
    let (protocol, payload) = match fixed[6] {
        TCP => (TCP, payload),
        next => skip_extensions(next, payload)?,
    };
    let ecn = Ecn::from_bits(fixed[1] >> 4);
    Ok((Header { source, destination, protocol, ecn, hop_limit: fixed[7] }, payload))
}

fn skip_extensions(mut next: u8, mut rest: &[u8]) -> Result<(u8, &[u8]), Malformed> {
    for position in 0..=MAX_EXTENSION_HEADERS {
        if !matches!(next, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS) {
            return Ok((next, rest));
        }
        let start: &[u8; 8] = rest.first_chunk().ok_or(Malformed::Truncated)?;
        let len = if next == FRAGMENT { 8 } else { 8 + usize::from(start[1]) * 8 };
        let (header, after) = rest.split_at_checked(len).ok_or(Malformed::Truncated)?;
        match next {
            // A fragment header on a whole packet is harmless (RFC 8200 §4.5).
            FRAGMENT if be16(start, 2) & 0xfff9 != 0 => return Err(Malformed::Fragment),
            // With segments left, the packet is on its way to someone else.
            ROUTING if start[3] != 0 => return Err(Malformed::Header),
            HOP_BY_HOP if position > 0 => return Err(Malformed::Header),
            HOP_BY_HOP | DESTINATION_OPTIONS => check_skippable(&header[2..])?,
            _ => {}
        }
        (next, rest) = (start[0], after);
    }
    Err(Malformed::Header)
}

/// An unknown option may be skipped only if the top two bits of its type are zero (RFC 8200 §4.2).
fn check_skippable(mut options: &[u8]) -> Result<(), Malformed> {
    loop {
        options = match options {
            [] => return Ok(()),
            [0, rest @ ..] => rest,
            [1..0x40, len, rest @ ..] => rest.get(usize::from(*len)..).ok_or(Malformed::Option)?,
            _ => return Err(Malformed::Option),
        };
    }
}
