//! Ethernet II, with at most one 802.1Q tag.

use crate::{Mac, Malformed, array, be16};

/// EtherType of IPv4.
pub const IPV4: u16 = 0x0800;
/// EtherType of ARP.
pub const ARP: u16 = 0x0806;
/// EtherType of IPv6.
pub const IPV6: u16 = 0x86dd;
const VLAN: u16 = 0x8100;

/// The longest header: one with a tag.
pub const MAX_HEADER: usize = 18;

/// An Ethernet header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The receiver.
    pub destination: Mac,
    /// The sender.
    pub source: Mac,
    /// The VLAN id. A tag with id 0 carries only a priority, and reads as no tag.
    pub vlan: Option<u16>,
    /// What the payload is.
    pub ethertype: u16,
}

impl Header {
    /// Splits a frame into its header and its payload, which may end in padding.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Result<(Header, &[u8]), Malformed> {
        if frame.len() < MAX_HEADER {
            return Err(Malformed::Truncated);
        }
        let (vlan, ethertype, len) = match be16(frame, 12) {
            VLAN => (Some(be16(frame, 14) & 0xfff).filter(|id| *id != 0), be16(frame, 16), 18),
            ethertype => (None, ethertype, 14),
        };
        let (destination, source) = (Mac(array(frame, 0)), Mac(array(frame, 6)));
        Ok((Header { destination, source, vlan, ethertype }, &frame[len..]))
    }

    /// The length on the wire.
    #[inline]
    pub fn wire_len(&self) -> usize {
        if self.vlan.is_some() { 18 } else { 14 }
    }

    /// Writes the header at the start of `frame`, and returns its length.
    #[inline(always)]
    pub fn write(&self, frame: &mut [u8]) -> usize {
        let frame = &mut frame[..MAX_HEADER];
        frame[..6].copy_from_slice(&self.destination.0);
        frame[6..12].copy_from_slice(&self.source.0);
        if let Some(id) = self.vlan {
            frame[12..14].copy_from_slice(&VLAN.to_be_bytes());
            frame[14..16].copy_from_slice(&id.to_be_bytes());
            frame[16..].copy_from_slice(&self.ethertype.to_be_bytes());
        } else {
            frame[12..14].copy_from_slice(&self.ethertype.to_be_bytes());
        }
        self.wire_len()
    }
}
