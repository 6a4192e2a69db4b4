//! The way out: building frames in place, and handing them to the port in bursts.

use tidemark_tcp::{Aggregation, Blocked, Config, Context, Link};
use tidemark_wire::ip::{self, Ecn};
use tidemark_wire::tcp::{CHECKSUM_OFFSET, Header, Writer};

use crate::conn::Shell;
use crate::interface::Interface;
use crate::table::Key;
use crate::{BURST, Count, Device, Discard, Frame, Instant, Layout, Mac, Offload, Span, Stats};

/// Frames go to the port once there are this many, so that the peer can start on them.
const BATCH: usize = 32;
/// How many frames may wait here for a full port. Only those that cannot be put off use this room.
const HELD: usize = 4 * BURST;
/// A port that takes nothing for this long is down rather than busy. What waits for it is dropped, so
/// that connections time out as they would on a dead link.
const STALL: Span = Span::from_millis(500);

/// What is left of the largest IP packet after the largest headers.
const LONGEST_AGGREGATE: u16 = u16::MAX - 128;

/// Whether a frame can be put off while the port is full.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    CanWait,
    /// It answers something that will not be remembered.
    Immediate,
}

pub(crate) struct Egress<D: Device> {
    pub device: D,
    frames: Vec<D::Frame>,
    /// While the port is full: when it last took anything.
    full_since: Option<Instant>,
    sent: u64,
    aggregates: u64,
    offloads_checksum: bool,
    aggregation: Option<Aggregation>,
    least_stride: u16,
    cuts_ipv6: bool,
}

impl<D: Device> Egress<D> {
    pub fn new(device: D) -> Egress<D> {
        let port = device.capabilities();
        Egress {
            device,
            frames: Vec::with_capacity(HELD),
            full_since: None,
            sent: 0,
            aggregates: 0,
            offloads_checksum: port.tcp_checksum,
            aggregation: port
                .aggregation
                .map(|it| Aggregation { longest: it.longest.min(LONGEST_AGGREGATE), ..it }),
            least_stride: port.least_stride,
            cuts_ipv6: port.cuts_ipv6,
        }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.full_since.is_some()
    }

    fn offer(&mut self, now: Instant) {
        let before = self.frames.len();
        self.device.transmit(now, &mut self.frames);
        self.sent += (before - self.frames.len()) as u64;
        self.full_since = match self.full_since {
            _ if self.frames.is_empty() => None,
            Some(since) if self.frames.len() == before => Some(since),
            _ => Some(now),
        };
    }

    /// Offers the port all that waits, and returns whether anything has left since the last call.
    #[inline]
    pub fn flush(&mut self, now: Instant, stats: &mut Stats) -> bool {
        if !self.frames.is_empty() {
            self.offer(now);
            if self.full_since.is_some_and(|since| now - since > STALL) {
                self.frames.iter().for_each(|_| stats.discard(Discard::TxStalled));
                self.device.release(&mut self.frames);
                self.full_since = None;
            }
        }
        stats.add(Count::PacketsTx, self.sent);
        stats.add(Count::Aggregates, std::mem::take(&mut self.aggregates));
        std::mem::take(&mut self.sent) > 0
    }

    /// Sends the frame that `fill` writes in a buffer from `allocate`. `fill` returns its length, and
    /// what the port must do to it.
    #[inline(always)]
    pub fn send(
        &mut self,
        now: Instant,
        urgency: Urgency,
        allocate: impl FnOnce(&mut D) -> Option<D::Frame>,
        fill: impl FnOnce(&mut [u8]) -> (usize, Offload),
    ) -> Result<(), Blocked> {
        if self.frames.len() >= BATCH && !self.is_full() {
            self.offer(now);
        }
        if self.is_full() && (urgency == Urgency::CanWait || self.frames.len() == HELD) {
            return Err(Blocked);
        }
        let mut frame = allocate(&mut self.device).ok_or(Blocked)?;
        let (len, offload) = fill(frame.buffer());
        frame.seal(len, offload);
        self.frames.push(frame);
        Ok(())
    }
}

/// The link of one connection.
pub(crate) struct Outlet<'a, D: Device> {
    pub egress: &'a mut Egress<D>,
    pub interface: &'a Interface,
    pub config: &'a Config,
    pub key: &'a Key,
    pub next_hop: Mac,
    pub now: Instant,
    pub urgency: Urgency,
}

impl<'a, D: Device> Outlet<'a, D> {
    #[inline(always)]
    pub fn of<'c: 'a, T>(
        egress: &'a mut Egress<D>,
        shell: &'a Shell<T>,
        &Context { now, config, .. }: &Context<'c>,
        urgency: Urgency,
    ) -> Outlet<'a, D> {
        Outlet {
            egress,
            interface: shell.interface,
            config,
            key: &shell.meta.key,
            next_hop: shell.meta.next_hop,
            now,
            urgency,
        }
    }
}

impl<D: Device> Outlet<'_, D> {
    /// Builds a segment, or with a `stride`, an aggregate.
    #[inline(always)]
    fn build(
        &mut self,
        ecn: Ecn,
        stride: Option<u16>,
        fill: impl FnOnce(&mut Writer) -> Header,
    ) -> Result<(), Blocked> {
        let (key, offloads_checksum) = (self.key, self.egress.offloads_checksum);
        self.egress.send(
            self.now,
            self.urgency,
            |device| if stride.is_some() { device.allocate_large() } else { device.allocate() },
            #[inline(always)]
            |buffer| {
                let source = self.interface.local(key);
                let ip = ip::Header {
                    source,
                    destination: key.remote,
                    protocol: ip::TCP,
                    ecn,
                    hop_limit: self.config.hop_limit,
                };
                let link_len =
                    self.interface.link_header(self.next_hop, ip.ethertype()).write(buffer);
                let ip_len = ip::header_len(key.remote);
                let (ip_bytes, tcp_bytes) = buffer[link_len..].split_at_mut(ip_len);

                let mut writer = Writer::new(tcp_bytes);
                let header = fill(&mut writer);
                let written = writer.finish((key.local_port, key.remote_port), &header);
                ip.write_with_dscp(ip_bytes, written.len, self.config.dscp);
                let layout = Layout {
                    link_len: link_len as u8,
                    ip_len: ip_len as u8,
                    tcp_len: written.header_len as u16,
                };
                let (checksum, offload) = match stride {
                    Some(stride) => (ip.pseudo_sum(0).fold(), Offload::Segments { layout, stride }),
                    None if offloads_checksum => {
                        (ip.pseudo_sum(written.len).fold(), Offload::TcpChecksum(layout))
                    }
                    None => ((ip.pseudo_sum(written.len) + written.sum).checksum(), Offload::None),
                };
                tcp_bytes[CHECKSUM_OFFSET..CHECKSUM_OFFSET + 2]
                    .copy_from_slice(&checksum.to_be_bytes());
                (link_len + ip_len + written.len, offload)
            },
        )
    }
}

impl<D: Device> Link for Outlet<'_, D> {
    #[inline(always)]
    fn send(&mut self, ecn: Ecn, fill: impl FnOnce(&mut Writer) -> Header) -> Result<(), Blocked> {
        self.build(ecn, None, fill)
    }

    #[inline]
    fn aggregation(&self) -> Option<Aggregation> {
        self.egress.aggregation.filter(|_| self.egress.cuts_ipv6 || self.key.remote.is_v4())
    }

    #[inline(never)]
    fn send_aggregate(
        &mut self,
        ecn: Ecn,
        stride: u16,
        fill: impl FnOnce(&mut Writer) -> Header,
    ) -> Result<(), Blocked> {
        if stride < self.egress.least_stride {
            return Err(Blocked);
        }
        self.build(ecn, Some(stride), fill)?;
        self.egress.aggregates += 1;
        Ok(())
    }
}
