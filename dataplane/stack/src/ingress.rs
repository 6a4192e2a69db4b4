//! The way in: reading a frame as far as is needed to know whose it is.

use tidemark_wire::checksum::Sum;
use tidemark_wire::ip::{self, Ecn};
use tidemark_wire::tcp::{self, Segment};
use tidemark_wire::{Verify, ethernet};

use crate::interface::Interface;
use crate::table::{Hash, Key, Table};
use crate::{Checksums, Discard, Frame, Mac};

/// A TCP segment for one of our addresses, not yet verified.
#[derive(Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub key: Key,
    bytes: &'a [u8],
    /// The pseudo-header's sum, or `None` if the port has verified the checksum.
    pseudo: Option<Sum>,
    pub sender: Mac,
    pub ecn: Ecn,
    /// For a marked frame: the payload of each segment that the port merged into it.
    pub stride: Option<u16>,
    /// Its place in the burst.
    pub position: u8,
    pub hash: Hash,
    /// The slot that the table named before the segments ahead of this one were processed.
    pub likely: Option<u32>,
}

impl<'a> Arrival<'a> {
    #[inline(always)]
    pub fn segment(&self) -> Result<Segment<'a>, Discard> {
        if !self.is_intact() {
            return Err(Discard::BadChecksum);
        }
        Ok(Segment::parse(self.bytes)?)
    }

    #[inline(always)]
    fn is_intact(&self) -> bool {
        self.pseudo.is_none_or(|pseudo| (pseudo + Sum::of(self.bytes)).is_valid())
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Its data, if it has any, starts at `seq`, and has the same header of `header_len` bytes as `first`.
    #[inline]
    pub fn payload_after(&self, first: &Arrival, header_len: usize, seq: u32) -> Option<&'a [u8]> {
        let (header, payload) = self.bytes.split_at_checked(header_len)?;
        let repeats =
            self.key == first.key && tcp::repeats(&first.bytes[..header_len], header, seq);
        (repeats && !payload.is_empty() && self.is_intact()).then_some(payload)
    }
}

/// A frame that is not TCP.
pub(crate) enum Control<'a> {
    Arp(&'a [u8]),
    Ip { link: ethernet::Header, header: ip::Header, packet: &'a [u8], payload: &'a [u8] },
}

pub(crate) enum Incoming<'a> {
    Tcp(Arrival<'a>),
    Control(Control<'a>),
}

#[inline(always)]
pub(crate) fn classify<'a>(
    interface: &Interface,
    table: &Table,
    frame: &'a impl Frame,
    position: u8,
) -> Result<Incoming<'a>, Discard> {
    let (link, packet) = ethernet::Header::parse(frame.bytes())?;
    let to_us = link.destination == interface.mac;
    if !to_us && !link.destination.is_multicast() {
        return Err(Discard::OtherMac);
    }
    if link.vlan != interface.vlan {
        return Err(Discard::OtherVlan);
    }
    if link.source.is_multicast() {
        return Err(Discard::BadSource);
    }
    let verify =
        if frame.checksums() == Checksums::Verified { Verify::Done } else { Verify::InSoftware };
    let (header, payload) = match link.ethertype {
        ethernet::IPV4 => ip::Header::parse_v4(packet, verify)?,
        ethernet::IPV6 => ip::Header::parse_v6(packet)?,
        ethernet::ARP => return Ok(Incoming::Control(Control::Arp(packet))),
        _ => return Err(Discard::OtherProtocol),
    };
    if header.protocol != ip::TCP {
        return Ok(Incoming::Control(Control::Ip { link, header, packet, payload }));
    }
    if !to_us || !interface.owns(header.destination) {
        return Err(Discard::OtherAddress);
    }
    let (remote_port, local_port) = tcp::ports(payload)?;
    let key =
        Key { remote: header.source, local: header.destination.low(), local_port, remote_port };
    Ok(Incoming::Tcp(Arrival {
        key,
        bytes: payload,
        pseudo: (verify == Verify::InSoftware).then(|| header.pseudo_sum(payload.len())),
        sender: link.source,
        ecn: header.ecn,
        stride: if header.ecn == Ecn::Ce { frame.stride() } else { None },
        position,
        hash: table.hash(&key),
        likely: None,
    }))
}
