//! The way in: reading a frame as far as is needed to know whose it is.

use tidemark_wire::checksum::Sum;
use tidemark_wire::hint::unlikely;
use tidemark_wire::ip::{self, Ecn};
use tidemark_wire::tcp::{self, CommonSegment, Segment};
use tidemark_wire::{Verify, ethernet, extensions};

use crate::link::interface::Interface;
use crate::table::index::{Hash, Index, Key};
use crate::{Checksums, Discard, Frame, Ip};

/// A TCP segment for one of our addresses, not yet verified.
#[derive(Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub key: Key,
    bytes: &'a [u8],
    /// The pseudo-header's sum, which is never zero; or zero once the checksum is known to be right.
    pseudo: Sum,
    /// The Ethernet address that it came from.
    pub sender: &'a [u8; 6],
    pub ecn: Ecn,
    /// For a marked frame: the payload of each segment that the port merged into it, or zero.
    pub gso_size: u16,
    /// Its place in the burst.
    pub position: u8,
    pub hash: Hash,
    /// The slot that the table named before the segments ahead of this one were processed, or
    /// [`NO_SLOT`].
    pub likely: u32,
}

pub(crate) const NO_SLOT: u32 = u32::MAX;

impl<'a> Arrival<'a> {
    /// The arrival in the most common kind of frame: unmarked TCP for the main block of our addresses,
    /// with no IP option or extension header.
    #[inline(always)]
    pub fn common(
        interface: &Interface,
        table: &Index,
        frame: &'a impl Frame,
        position: u8,
        mut take: impl FnMut(Arrival<'a>),
    ) -> Option<()> {
        let (bytes, verify) = (frame.bytes(), verify(frame));
        let mut arrive = |(remote, local), ecn, segment: &'a [u8], pseudo| {
            if unlikely(ecn == Ecn::Ce) {
                return None;
            }
            let (remote_port, local_port) = tcp::ports(segment).ok()?;
            let key = Key { remote, local, local_port, remote_port };
            take(Arrival {
                key,
                bytes: segment,
                pseudo: if verify == Verify::Done { Sum::default() } else { pseudo },
                sender: bytes[6..].first_chunk()?,
                ecn,
                gso_size: 0,
                position,
                hash: table.hash(&key),
                likely: NO_SLOT,
            });
            Some(())
        };
        if let Some(it) = interface.ipv4().envelope.open(bytes, verify) {
            if unlikely(!interface.ipv4().addresses.main().has_number(it.destination)) {
                return None;
            }
            return arrive(
                (Ip::v4(it.source), it.destination),
                it.ecn,
                it.segment,
                it.pseudo_sum(),
            );
        }
        let it = interface.ipv6().envelope.open_v6(bytes)?;
        let local = interface.ipv6().addresses.main().number(it.destination)?;
        arrive((it.source, local), it.ecn, it.segment, it.pseudo_sum)
    }

    /// Verifies the segment, and reads it into a default value.
    #[inline(always)]
    pub fn read(&self, interface: &Interface, segment: &mut Segment<'a>) -> Result<(), Discard> {
        if !self.is_intact() {
            return Err(Discard::BadChecksum);
        }
        if extensions::has_zero_offset(self.bytes) {
            return self.extended_segment(interface).map(|extended| *segment = extended);
        }
        Ok(segment.read(self.bytes)?)
    }

    /// A port's verdict on the checksum is worth nothing where it cannot have known the header's length.
    #[cold]
    fn extended_segment(&self, interface: &Interface) -> Result<Segment<'a>, Discard> {
        let (source, destination) = (self.key.remote, interface.local(&self.key));
        let header =
            ip::Header { source, destination, protocol: ip::TCP, ecn: self.ecn, hop_limit: 0 };
        if !(header.pseudo_sum(self.bytes.len()) + Sum::of(self.bytes)).is_valid() {
            return Err(Discard::BadChecksum);
        }
        Ok(Segment::parse_extended(self.bytes)?)
    }

    /// Checks its checksum ahead of time. Only a wrong checksum is ever checked again.
    #[inline(always)]
    pub fn verify(&mut self) {
        if self.is_intact() {
            self.pseudo = Sum::default();
        }
    }

    /// The segment, if it is known to be sound and has only the most common options.
    #[inline(always)]
    pub fn common_segment(&self) -> Option<CommonSegment<'a>> {
        if self.pseudo.is_zero() { CommonSegment::recognise(self.bytes) } else { None }
    }

    #[inline(always)]
    fn is_intact(&self) -> bool {
        self.pseudo.is_zero() || (Sum::of(self.bytes) + self.pseudo).is_valid()
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Whether the next segment of the burst is most likely the same connection's.
    #[inline(always)]
    pub fn is_followed(&self, following: &[Arrival]) -> bool {
        following.first().is_some_and(|next| next.hash == self.hash)
    }

    /// Its data, if it has any, starts at `seq`, and has the same header of `header_len` bytes as `first`.
    #[inline(always)]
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
fn verify(frame: &impl Frame) -> Verify {
    if frame.checksums() == Checksums::Verified { Verify::Done } else { Verify::InSoftware }
}

/// Reads any frame.
#[inline(always)]
pub(crate) fn classify<'a>(
    interface: &Interface,
    table: &Index,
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
    let verify = verify(frame);
    let (header, payload) = match link.ethertype {
        ethernet::IPV4 => ip::Header::parse_v4(packet, verify)?,
        ethernet::IPV6 => ip::Header::parse_v6(packet)?,
        ethernet::ARP => return Ok(Incoming::Control(Control::Arp(packet))),
        _ => return Err(Discard::OtherProtocol),
    };
    if header.protocol != ip::TCP {
        return Ok(Incoming::Control(Control::Ip { link, header, packet, payload }));
    }
    let local =
        interface.number(header.destination).filter(|_| to_us).ok_or(Discard::OtherAddress)?;
    let (remote_port, local_port) = tcp::ports(payload)?;
    let key = Key { remote: header.source, local, local_port, remote_port };
    Ok(Incoming::Tcp(Arrival {
        key,
        bytes: payload,
        pseudo: if verify == Verify::Done {
            Sum::default()
        } else {
            header.pseudo_sum(payload.len())
        },
        sender: frame.bytes()[6..].first_chunk().ok_or(tidemark_wire::Malformed::Truncated)?,
        ecn: header.ecn,
        gso_size: if header.ecn == Ecn::Ce { frame.stride().unwrap_or(0) } else { 0 },
        position,
        hash: table.hash(&key),
        likely: NO_SLOT,
    }))
}
