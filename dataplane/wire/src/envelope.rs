//! The Ethernet and IP headers around TCP, for one interface and address family: what never changes
//! is laid out once, so that a frame is recognised or addressed in a few wide steps.

use crate::checksum::Sum;
use crate::ip::{self, Ecn};
use crate::{Ip, Mac, Verify, array, be16, be32, ethernet};

/// More than the longest headers that an envelope writes, and a TCP header with its options.
pub const ROOM: usize = 128;

/// The destination address, and the group bit of the source address.
const ADDRESS_BITS: u64 = u64::from_ne_bytes([0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1, 0]);

/// One interface's headers, in one family.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    /// A frame from us to us, as far as its EtherType.
    link: [u8; 24],
    /// [`ADDRESS_BITS`] of a frame from another station.
    addressed_to_us: u64,
    form: Form,
    source: Ip,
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
        Envelope { link, addressed_to_us, form, source }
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
        let start: &[u8; 54] = frame.first_chunk()?;
        if u64::from_ne_bytes(array(start, 0)) & ADDRESS_BITS != self.addressed_to_us {
            return None;
        }
        let rest = match self.form.tagged {
            false => &frame[12..],
            true if start[12..16] == self.link[12..16] => &frame[16..],
            true => return None,
        };
        // From the EtherType on.
        let head: &[u8; 22] = rest.first_chunk()?;
        let word = |at| u32::from_le_bytes(array(head, at));
        let plain = word(0) & 0x00ff_ffff == 0x0045_0008
            && word(8) & 0xff00_ff3f == u32::from(ip::TCP) << 24
            && (verify == Verify::Done || Sum::is_valid_header(&array(head, 2)));
        let segment = rest.get(22..usize::from(be16(head, 4)) + 2)?;
        (plain && segment.len() >= crate::tcp::HEADER_LEN).then(|| Contents {
            source: be32(head, 14),
            destination: be32(head, 18),
            ecn: Ecn::from_bits(head[3]),
            segment,
        })
    }

    /// Writes the Ethernet header. It spills into the place of the IP header, so it goes first.
    #[inline(always)]
    pub fn write_link(&self, frame: &mut [u8; ROOM], next_hop: &Mac) {
        frame[..6].copy_from_slice(&next_hop.0);
        frame[6..22].copy_from_slice(&self.link[6..22]);
    }

    /// Writes the IP header for a segment of `len` bytes from our address that ends in `local`, and
    /// returns the sum of its pseudo-header for a length of zero.
    #[inline(always)]
    pub fn write_ip(
        &self,
        frame: &mut [u8; ROOM],
        form: Form,
        (local, remote): (u32, &Ip),
        Marking { ecn, dscp, hop_limit }: Marking,
        len: usize,
    ) -> Sum {
        debug_assert_eq!(form, self.form);
        let out = &mut frame[form.link_len()..];
        let header = |source, destination| ip::Header {
            source,
            destination,
            protocol: ip::TCP,
            ecn,
            hop_limit,
        };
        if form.is_v4 {
            header(Ip::v4(local), Ip::v4(remote.low())).write_with_dscp(out, len, dscp);
            return Sum::default() + local + remote.low() + u32::from(ip::TCP);
        }
        let header = header(self.source.with_low(local), *remote);
        header.write_with_dscp(out, len, dscp);
        header.pseudo_sum(0)
    }
}
