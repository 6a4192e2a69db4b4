//! The Ethernet and IP headers around incoming TCP, for one interface and address family: what never changes
//! is laid out once, so that a frame is recognised in a few wide steps.

use crate::checksum::Sum;
use crate::hint::unlikely;
use crate::ip::{self, Ecn};
use crate::tcp::HEADER_LEN;
use crate::{Ip, Mac, Verify, array, be16, be32, ethernet};

/// More than the longest headers of Ethernet and IP, and a TCP header with its options.
pub const ROOM: usize = 128;

/// The destination address, and the group bit of the source address.
const ADDRESS_BITS: u64 = u64::from_ne_bytes([0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1, 0]);

/// One interface's headers, in one family.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    /// A frame from us to us, as far as its EtherType.
    pub(crate) link: [u8; 24],
    /// [`ADDRESS_BITS`] of a frame from another station.
    addressed_to_us: u64,
    form: Form,
    pub(crate) source: Ip,
    /// The sum of an IPv6 pseudo-header's protocol and the first 96 bits of `source`.
    prefix_sum: Sum,
}

/// Which headers an envelope has. Code that is given a constant one has every offset worked out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Form {
    tagged: bool,
    is_v4: bool,
}

impl Form {
    /// IPv4, with no VLAN tag.
    pub const PLAIN: Form = Form { tagged: false, is_v4: true };

    /// The length of the Ethernet header.
    #[inline(always)]
    pub fn link_len(self) -> usize {
        if self.tagged { 18 } else { 14 }
    }

    /// The length of the IP header.
    #[inline(always)]
    pub fn ip_len(self) -> usize {
        if self.is_v4 { 20 } else { 40 }
    }
}

/// The fields of an IP header that tell routers how to treat the packet.
#[derive(Clone, Copy, Debug)]
pub struct Marking {
    /// The ECN field.
    pub ecn: Ecn,
    /// The Differentiated Services codepoint.
    pub dscp: u8,
    /// TTL, or hop limit.
    pub hop_limit: u8,
}

/// What [`Envelope::open`] finds.
pub struct Contents<'a> {
    /// The sender's IPv4 address.
    pub source: u32,
    /// The receiver's.
    pub destination: u32,
    /// The ECN field.
    pub ecn: Ecn,
    /// The TCP segment: at least a fixed header.
    pub segment: &'a [u8],
}

/// What [`Envelope::open_v6`] finds.
#[non_exhaustive]
pub struct ContentsV6<'a> {
    /// The sender's address.
    pub source: Ip,
    /// The last 32 bits of the receiver's.
    pub destination: u32,
    /// The ECN field.
    pub ecn: Ecn,
    /// The TCP segment: at least a fixed header.
    pub segment: &'a [u8],
    /// The sum of the pseudo-header.
    pub pseudo_sum: Sum,
}

impl Contents<'_> {
    /// The sum of the pseudo-header.
    #[inline(always)]
    pub fn pseudo_sum(&self) -> Sum {
        Sum::default() + self.source + self.destination + (self.segment.len() as u32 + 6)
    }
}

impl Envelope {
    /// For addresses that differ from `source` only in their last 32 bits.
    pub fn new(mac: Mac, vlan: Option<u16>, source: Ip) -> Envelope {
        let ethertype = if source.is_v4() { ethernet::IPV4 } else { ethernet::IPV6 };
        let mut link = [0; 24];
        ethernet::Header { destination: mac, source: mac, vlan, ethertype }.write(&mut link);
        let addressed_to_us = u64::from_ne_bytes(array(&link, 0)) & ADDRESS_BITS;
        let form = Form { tagged: vlan.is_some(), is_v4: source.is_v4() };
        let prefix_sum = Sum::of_address(source.with_low(0)) + u32::from(ip::TCP);
        Envelope { link, addressed_to_us, form, source, prefix_sum }
    }

    /// Its form.
    #[inline(always)]
    pub fn form(&self) -> Form {
        self.form
    }

    /// Opens a sound frame that is addressed to this interface and holds TCP in IPv4 with no options.
    /// Any other needs the general parsers.
    #[inline(always)]
    pub fn open<'a>(&self, frame: &'a [u8], verify: Verify) -> Option<Contents<'a>> {
        let rest = self.packet(frame)?;
        // From the EtherType on.
        let head: &[u8; 42] = rest.first_chunk()?;
        let word = |at| u32::from_le_bytes(array(head, at));
        let total_len = usize::from(be16(head, 4));
        // Not IPv4 without options, a fragment, or not TCP.
        let odd = (word(0) ^ 0x0045_0008) << 8 | (word(8) ^ u32::from(ip::TCP) << 24) & 0xff00_ff3f;
        if unlikely(odd != 0) {
            return None;
        }
        let segment = rest[22..].get(..total_len.wrapping_sub(20))?;
        segment.first_chunk::<HEADER_LEN>()?;
        if unlikely(verify != Verify::Done && !Sum::is_valid_header(&array(head, 2))) {
            return None;
        }
        let (source, destination) = (be32(head, 14), be32(head, 18));
        Some(Contents { source, destination, ecn: Ecn::from_bits(head[3]), segment })
    }

    /// As [`Envelope::open`], for TCP in IPv6 with no extension header, to an address that differs from
    /// the envelope's only in its last 32 bits.
    #[inline(always)]
    pub fn open_v6<'a>(&self, frame: &'a [u8]) -> Option<ContentsV6<'a>> {
        let rest = self.packet(frame)?;
        let head: &[u8; 62] = rest.first_chunk()?;
        let address = |at| Ip::from_bits(u128::from_be_bytes(array(head, at)));
        let (source, destination, len) = (address(10), address(26), usize::from(be16(head, 6)));
        // A mapped address would pass for an IPv4 peer.
        if unlikely(be32(head, 0) >> 12 != u32::from(ethernet::IPV6) << 4 | 6)
            || unlikely(head[8] != ip::TCP)
            || unlikely(destination != self.source.with_low(destination.low()))
            || unlikely(source.is_v4())
            || unlikely(len < HEADER_LEN)
        {
            return None;
        }
        Some(ContentsV6 {
            source,
            destination: destination.low(),
            ecn: Ecn::from_bits(head[3] >> 4),
            segment: rest.get(42..42 + len)?,
            pseudo_sum: self.prefix_sum + destination.low() + Sum::of_address(source) + len as u32,
        })
    }

    /// The frame from its EtherType on, if it is from another station to this interface.
    #[inline(always)]
    fn packet<'a>(&self, frame: &'a [u8]) -> Option<&'a [u8]> {
        let start: &[u8; 54] = frame.first_chunk()?;
        if unlikely(u64::from_ne_bytes(array(start, 0)) & ADDRESS_BITS != self.addressed_to_us) {
            return None;
        }
        if unlikely(self.form.tagged) {
            return (start[12..16] == self.link[12..16]).then(|| &frame[16..]);
        }
        Some(&frame[12..])
    }
}
