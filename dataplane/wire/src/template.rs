//! The Ethernet and IP headers of outgoing TCP, laid out once with their partial sums. Sending a
//! segment copies them, and patches the addresses, the length and the ECN field.

use crate::checksum::Sum;
use crate::envelope::ROOM;
use crate::hint::unlikely;
use crate::ip::{self, Ecn};
use crate::{Ip, be32, ethernet};

/// More than Ethernet with a VLAN tag and IPv6.
const LEN: usize = 64;

/// What the frames of one interface, address family and TCP profile have in common.
#[derive(Clone, Debug)]
#[repr(C, align(64))]
pub struct HeaderTemplate {
    /// With zeros for the next hop, the remote address, the end of ours, the length and ECN.
    bytes: [u8; LEN],
    /// The sum of the IPv4 header in `bytes`, or of the IPv6 pseudo-header.
    sum: Sum,
    /// The IP header's first 32 bits.
    first_word: u32,
    /// The last 32 bits of the IPv6 address that ours are counted from.
    base: u32,
    link_len: u8,
    len: u8,
    is_v4: bool,
}

impl HeaderTemplate {
    /// For frames from `link.source`. Their IPv6 source is `source` with a number added to its last 32
    /// bits, and their IPv4 source is that number itself.
    pub fn new(link: ethernet::Header, source: Ip, dscp: u8, hop_limit: u8) -> HeaderTemplate {
        let (mut bytes, is_v4) = ([0; LEN], source.is_v4());
        link.write(&mut bytes);
        let link_len = if link.vlan.is_some() { 18 } else { 14 };
        let destination = if is_v4 { Ip::v4(0) } else { Ip::UNSPECIFIED };
        let (base, source, ecn) = (source.low(), source.with_low(0), Ecn::NotEct);
        let header = ip::Header { source, destination, protocol: ip::TCP, ecn, hop_limit };
        let packet = &mut bytes[link_len..];
        header.write_with_dscp(packet, 0, dscp);
        let sum = if is_v4 {
            packet[10..12].fill(0);
            Sum::default() + u32::from(Sum::of(&packet[..20]).fold())
        } else {
            header.pseudo_sum(0)
        };
        let (first_word, len) = (be32(packet, 0), link_len + ip::header_len(source));
        HeaderTemplate {
            bytes,
            sum,
            first_word,
            base,
            link_len: link_len as u8,
            len: len as u8,
            is_v4,
        }
    }

    /// The length of the Ethernet header.
    #[inline(always)]
    pub fn link_len(&self) -> usize {
        self.link_len.into()
    }

    /// Whether the headers are IPv4's.
    #[inline(always)]
    pub fn is_v4(&self) -> bool {
        self.is_v4
    }

    /// Where the TCP header starts.
    #[inline(always)]
    pub fn tcp_offset(&self) -> usize {
        // Saying that it is below 64 spares the bounds checks on the headers.
        usize::from(self.len) % LEN
    }

    /// Writes the headers for a segment of `len` bytes from our address numbered `local`. Returns
    /// the sum of its pseudo-header for a length of zero.
    #[inline(always)]
    pub fn write(
        &self,
        frame: &mut [u8; ROOM],
        (next_hop, local, remote): (&[u8; 6], u32, &Ip),
        ecn: Ecn,
        len: usize,
    ) -> Sum {
        frame[..32].copy_from_slice(&self.bytes[..32]);
        frame[..6].copy_from_slice(next_hop);
        if unlikely(!self.is_v4) {
            frame[32..48].copy_from_slice(&self.bytes[32..48]);
        }
        let out = &mut frame[self.link_len() % 32..];
        if self.is_v4 {
            let patch = (ecn as u32) << 16 | len as u32;
            let addresses = Sum::default() + local + remote.low();
            out[..4].copy_from_slice(&(self.first_word + patch).to_be_bytes());
            out[10..12].copy_from_slice(&(self.sum + addresses + patch).checksum().to_be_bytes());
            out[12..16].copy_from_slice(&local.to_be_bytes());
            out[16..20].copy_from_slice(&remote.low().to_be_bytes());
            return addresses + u32::from(ip::TCP);
        }
        let local = self.base.wrapping_add(local);
        out[..4].copy_from_slice(&(self.first_word | (ecn as u32) << 20).to_be_bytes());
        out[4..6].copy_from_slice(&(len as u16).to_be_bytes());
        out[20..24].copy_from_slice(&local.to_be_bytes());
        out[24..40].copy_from_slice(&remote.bits().to_be_bytes());
        self.sum + local + Sum::of_address(*remote)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Mac;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn a_template_gives_the_headers_that_the_general_writers_do(
            ends in any::<[u128; 2]>(),
            (is_v4, vlan) in (any::<bool>(), prop::option::of(1..4095u16)),
            (dscp, hop_limit, ecn, len) in (0..64u8, any::<u8>(), 0..4u8, 20..65_000usize),
        ) {
            let [source, destination] =
                ends.map(|bits| if is_v4 { Ip::v4(bits as u32) } else { Ip::from_bits(bits | 1 << 125) });
            let (next_hop, ecn) = (Mac([2, 1, 2, 3, 4, 5]), Ecn::from_bits(ecn));
            let header = ip::Header { source, destination, protocol: ip::TCP, ecn, hop_limit };
            let ethertype = header.ethertype();
            let link = ethernet::Header { destination: Mac::default(), source: Mac([2; 6]), vlan, ethertype };

            let base = source.with_low(if is_v4 { 0 } else { destination.low() });
            let (template, mut frame) = (HeaderTemplate::new(link, base, dscp, hop_limit), [0xff; ROOM]);
            let number = source.low().wrapping_sub(base.low());
            let pseudo = template.write(&mut frame, (&next_hop.0, number, &destination), ecn, len);

            let mut expected = [0; ROOM];
            ethernet::Header { destination: next_hop, ..link }.write(&mut expected);
            header.write_with_dscp(&mut expected[template.link_len()..], len, dscp);
            prop_assert_eq!(&frame[..template.tcp_offset()], &expected[..template.tcp_offset()]);
            prop_assert_eq!(frame[template.tcp_offset()], 0xff);
            prop_assert_eq!(pseudo.fold(), header.pseudo_sum(0).fold());
        }
    }
}
