//! The way out: building frames in place, and handing them to the port in bursts.

use tidemark_tcp::{Aggregation, Blocked, Config, Context, Link};
use tidemark_wire::envelope::{Envelope, Form, Marking, ROOM};
use tidemark_wire::hint::rarely;
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{CHECKSUM_OFFSET, Header, Writer};

use crate::conn::Shell;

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
    /// How many frames may wait before the port is offered them: none, while it is full.
    batch_ends: usize,

    /// While the port is full: when it last took anything.
    full_since: Instant,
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
            batch_ends: BATCH,

            full_since: Instant::ZERO,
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
        self.batch_ends == 0
    }

    #[inline(never)]
    fn offer(&mut self, now: Instant) {
        let before = self.frames.len();
        self.device.transmit(now, &mut self.frames);
        self.sent += (before - self.frames.len()) as u64;
        if !self.is_full() || self.frames.len() < before {
            self.full_since = now;
        }
        self.batch_ends = if self.frames.is_empty() { BATCH } else { 0 };
    }

    /// Ends a batch, and returns whether a frame may follow it.
    #[inline(never)]
    fn make_room(&mut self, now: Instant, urgency: Urgency) -> bool {
        if !self.is_full() {
            self.offer(now);
        }
        !self.is_full() || (urgency == Urgency::Immediate && self.frames.len() < HELD)
    }

    /// Offers the port all that waits, and returns whether anything has left since the last call.
    #[inline]
    pub fn flush(&mut self, now: Instant, stats: &mut Stats) -> bool {
        if !self.frames.is_empty() {
            self.offer(now);
            if self.is_full() && now - self.full_since > STALL {
                self.frames.iter().for_each(|_| stats.discard(Discard::TxStalled));
                self.device.release(&mut self.frames);
                self.batch_ends = BATCH;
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
        if rarely(self.frames.len() >= self.batch_ends) && !self.make_room(now, urgency) {
            return Err(Blocked);
        }
        let mut frame = allocate(&mut self.device).ok_or(Blocked)?;
        let (len, offload) = fill(frame.buffer());
        frame.seal(len, offload);
        // There is always room. Unlike `push`, this compiles to a store and no call.
        self.frames.extend([frame]);
        Ok(())
    }
}

#[inline(always)]
fn headers(buffer: &mut [u8]) -> &mut [u8; ROOM] {
    buffer.first_chunk_mut().expect("a buffer holds at least the least MTU")
}

/// The link of one connection.
pub(crate) struct Outlet<'a, D: Device> {
    pub egress: &'a mut Egress<D>,
    pub envelope: &'a Envelope,
    pub form: Form,
    pub config: &'a Config,
    pub key: &'a Key,
    pub next_hop: &'a Mac,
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
        let envelope = &shell.interface.family(shell.meta.key.remote).envelope;
        Outlet {
            egress,
            envelope,
            form: envelope.form(),
            config,
            key: &shell.meta.key,
            next_hop: &shell.meta.next_hop,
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
        let (key, envelope, form) = (self.key, self.envelope, self.form);
        let offloads_checksum = self.egress.offloads_checksum;
        self.egress.send(
            self.now,
            self.urgency,
            #[inline(always)]
            |device| if stride.is_some() { device.allocate_large() } else { device.allocate() },
            #[inline(always)]
            |buffer| {
                let (link_len, ip_len) = (form.link_len(), form.ip_len());
                envelope.write_link(headers(buffer), self.next_hop);
                let mut writer = Writer::new(&mut buffer[link_len + ip_len..]);
                let header = fill(&mut writer);
                let written = writer.finish((key.local_port, key.remote_port), &header);
                let marking =
                    Marking { ecn, dscp: self.config.dscp, hop_limit: self.config.hop_limit };
                let ends = (key.local, &key.remote);
                let pseudo = envelope.write_ip(headers(buffer), form, ends, marking, written.len);
                let layout = Layout {
                    link_len: link_len as u8,
                    ip_len: ip_len as u8,
                    tcp_len: written.header_len as u16,
                };
                let (checksum, offload) = match stride {
                    Some(stride) => (pseudo.fold(), Offload::Segments { layout, stride }),
                    // A NIC cannot be expected to find its way in a segment whose Data Offset is zero.
                    None if offloads_checksum && written.header_len > 0 => {
                        ((pseudo + written.len as u32).fold(), Offload::TcpChecksum(layout))
                    }
                    None => ((pseudo + written.len as u32 + written.sum).checksum(), Offload::None),
                };
                headers(buffer)[link_len + ip_len + CHECKSUM_OFFSET..][..2]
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
