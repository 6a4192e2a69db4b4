//! The offloads that a frame can ask for, and doing without those that a driver refuses.
//!
//! What a driver offers is coarser than what it takes: one bit stands for both IP versions. So each
//! offload is tried on `tx_prepare` at the start, and given up whenever `tx_prepare` refuses it.

use std::fmt;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use tidemark_stack::wire::checksum::Sum;
use tidemark_stack::wire::ip::{self, Ecn};
use tidemark_stack::wire::tcp::{self, Flags, Writer};
use tidemark_stack::wire::{Verify, ethernet};
use tidemark_stack::{Capabilities, Frame, Ip, Layout, Offload};

use super::rx_fixup::tcp_in;
use crate::Mbuf;

/// A sample aggregate has this many segments.
const SAMPLE_SEGMENTS: usize = 3;
/// More than the IP and TCP headers of a sample.
const SAMPLE_HEADERS: u16 = 64;

/// Work that a port does on a frame that it sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TxOffload {
    /// The TCP checksum, over IPv4.
    ChecksumV4,
    /// The TCP checksum, over IPv6.
    ChecksumV6,
    /// Segmentation, over IPv4.
    TsoV4,
    /// Segmentation, over IPv6.
    TsoV6,
}

impl fmt::Display for TxOffload {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let work = if self.is_tso() { "TSO" } else { "the TCP checksum" };
        write!(out, "{work} over {}", if self.is_v4() { "IPv4" } else { "IPv6" })
    }
}

impl TxOffload {
    pub(crate) const ALL: [TxOffload; 4] =
        [TxOffload::ChecksumV4, TxOffload::ChecksumV6, TxOffload::TsoV4, TxOffload::TsoV6];

    pub(crate) fn is_tso(self) -> bool {
        matches!(self, TxOffload::TsoV4 | TxOffload::TsoV6)
    }

    pub(crate) fn is_v4(self) -> bool {
        matches!(self, TxOffload::ChecksumV4 | TxOffload::TsoV4)
    }

    /// Whether the stack would ask a port with these capabilities for it.
    pub(crate) fn is_used_on(self, port: &Capabilities) -> bool {
        match self {
            TxOffload::ChecksumV4 => port.tcp_checksum,
            TxOffload::ChecksumV6 => port.tcp_checksum && port.sums_ipv6,
            TxOffload::TsoV4 => port.aggregation.is_some(),
            TxOffload::TsoV6 => port.aggregation.is_some() && port.cuts_ipv6,
        }
    }

    /// Makes `frame` a segment that asks for this offload, as the stack would. It is never sent.
    pub(crate) fn write_sample(self, frame: &mut Mbuf, port: &Capabilities, vlan: Option<u16>) {
        let host = |number: u32| match self.is_v4() {
            true => Ip::v4(0xc612_0000 | number),
            false => Ip::from_bits(0x2001_0db8 << 96 | u128::from(number)),
        };
        let (protocol, ecn) = (ip::TCP, Ecn::NotEct);
        let header =
            ip::Header { source: host(2), destination: host(1), protocol, ecn, hop_limit: 64 };
        let ethertype = header.ethertype();
        let link = ethernet::Header { destination: port.mac, source: port.mac, vlan, ethertype };
        let stride = (port.mtu - SAMPLE_HEADERS).clamp(port.least_stride, 1400);
        let segments = if self.is_tso() { SAMPLE_SEGMENTS } else { 1 };

        let buffer = frame.buffer();
        let (link_len, ip_len) = (link.write(buffer), ip::header_len(header.source));
        let segment = &mut buffer[link_len + ip_len..];
        let mut writer = Writer::new(segment);
        writer.data(&vec![0; segments * usize::from(stride)]);
        let written =
            writer.finish((1, 1), &tcp::Header { flags: Flags::ACK, ..Default::default() });
        let pseudo = header.pseudo_sum(if self.is_tso() { 0 } else { written.len });
        segment[tcp::CHECKSUM_OFFSET..][..2].copy_from_slice(&pseudo.fold().to_be_bytes());
        header.write(&mut buffer[link_len..], written.len);

        let tcp_len = written.header_len as u16;
        let layout = Layout { link_len: link_len as u8, ip_len: ip_len as u8, tcp_len };
        let offload = if self.is_tso() {
            Offload::Segments { layout, stride }
        } else {
            Offload::TcpChecksum(layout)
        };
        frame.seal(link_len + ip_len + written.len, offload);
    }
}

/// Finishes the TCP checksum of a frame that had asked the port to. `None` if it is not TCP.
pub(crate) fn finish_checksum(frame: &mut Mbuf) -> Option<()> {
    let (header, segment) = tcp_in(frame.bytes(), Verify::Done)?;
    let (before, after) =
        (segment.get(..tcp::CHECKSUM_OFFSET)?, segment.get(tcp::CHECKSUM_OFFSET + 2..)?);
    let sum = header.pseudo_sum(segment.len()) + Sum::of(before) + Sum::of(after);
    let (len, start) =
        (frame.bytes().len(), segment.as_ptr().addr() - frame.bytes().as_ptr().addr());
    frame.buffer()[start + tcp::CHECKSUM_OFFSET..][..2]
        .copy_from_slice(&sum.checksum().to_be_bytes());
    frame.seal(len, Offload::None);
    Some(())
}

/// The offloads that a port's driver has refused. Any worker may add to them.
#[derive(Debug, Default)]
pub(crate) struct Refusals(AtomicU8);

impl Refusals {
    /// Returns whether that is news.
    pub fn add(&self, offload: TxOffload) -> bool {
        let bit = 1 << offload as u8;
        self.0.fetch_or(bit, Relaxed) & bit == 0
    }

    /// `port`, less what was refused. An offload that IPv4 cannot have is given up for IPv6 too.
    pub fn apply(&self, mut port: Capabilities) -> Capabilities {
        let is_taken = |offload: TxOffload| self.0.load(Relaxed) & 1 << offload as u8 == 0;
        port.tcp_checksum &= is_taken(TxOffload::ChecksumV4);
        port.sums_ipv6 &= is_taken(TxOffload::ChecksumV6);
        port.aggregation = port.aggregation.filter(|_| is_taken(TxOffload::TsoV4));
        port.cuts_ipv6 &= is_taken(TxOffload::TsoV6);
        port
    }
}
