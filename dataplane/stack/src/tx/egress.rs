//! The way out: handing frames to the port in bursts.

use tidemark_tcp::{Aggregation, Blocked};
use tidemark_wire::hint::unlikely;
use tidemark_wire::template::HeaderTemplate;

use crate::{BURST, Count, Device, Discard, Frame, Instant, Ip, Offload, Span, Stats};

/// Frames go to the port once there are this many, so that the peer can start on them.
const BATCH: usize = BURST;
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
    /// The frame answers something that will not be remembered.
    Immediate,
}

/// Which TCP checksums the port finishes. It takes IPv6's only if it takes IPv4's.
pub(crate) struct ChecksumOffload {
    ipv4: bool,
    ipv6: bool,
}

impl ChecksumOffload {
    #[inline(always)]
    pub fn covers(&self, template: &HeaderTemplate) -> bool {
        self.ipv4 && (self.ipv6 || template.is_v4())
    }
}

pub(crate) struct Egress<D: Device> {
    device: D,
    frames: Vec<D::Frame>,
    /// How many frames may wait before the port is offered them: none, while it is full.
    batch_ends: usize,
    /// While the port is full: when it last took anything.
    full_since: Instant,
    sent: u64,
    aggregates: u64,
    checksums: ChecksumOffload,
    aggregation: Option<Aggregation>,
    least_gso_size: u16,
    tso_ipv6: bool,
}

impl<D: Device> Egress<D> {
    pub fn new(device: D) -> Egress<D> {
        let mut egress = Egress {
            device,
            frames: Vec::with_capacity(HELD),
            batch_ends: BATCH,
            full_since: Instant::ZERO,
            sent: 0,
            aggregates: 0,
            checksums: ChecksumOffload { ipv4: false, ipv6: false },
            aggregation: None,
            least_gso_size: 0,
            tso_ipv6: false,
        };
        egress.read_offloads();
        egress
    }

    #[cold]
    fn read_offloads(&mut self) {
        let port = self.device.capabilities();
        self.checksums = ChecksumOffload { ipv4: port.tcp_checksum, ipv6: port.sums_ipv6 };
        self.aggregation = port
            .aggregation
            .map(|it| Aggregation { longest: it.longest.min(LONGEST_AGGREGATE), ..it });
        (self.least_gso_size, self.tso_ipv6) = (port.least_stride, port.cuts_ipv6);
    }

    pub fn device(&self) -> &D {
        &self.device
    }

    #[inline(always)]
    pub fn device_mut(&mut self) -> &mut D {
        &mut self.device
    }

    pub fn into_device(self) -> D {
        self.device
    }

    /// The aggregates that the port cuts into segments for `remote`.
    #[inline]
    pub fn aggregation(&self, remote: Ip) -> Option<Aggregation> {
        self.aggregation.filter(|_| self.tso_ipv6 || remote.is_v4())
    }

    pub fn least_gso_size(&self) -> u16 {
        self.least_gso_size
    }

    pub fn count_aggregate(&mut self) {
        self.aggregates += 1;
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.batch_ends == 0
    }

    /// A count that rises with each frame, until the next [`Egress::flush`].
    #[inline]
    pub fn built(&self) -> u64 {
        self.sent + self.frames.len() as u64
    }

    #[inline(never)]
    fn offer(&mut self, now: Instant) {
        let before = self.frames.len();
        self.device.transmit(now, &mut self.frames);
        if self.device.has_lost_offload() {
            self.read_offloads();
        }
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

    /// Sends the frame that `fill` writes in a buffer from `allocate`. `fill` is told which checksums
    /// the port takes, and returns the frame's length and what the port must do to it.
    #[inline(always)]
    pub fn send(
        &mut self,
        now: Instant,
        urgency: Urgency,
        allocate: impl FnOnce(&mut D) -> Option<D::Frame>,
        fill: impl FnOnce(&mut [u8], &ChecksumOffload) -> (usize, Offload),
    ) -> Result<(), Blocked> {
        if unlikely(self.frames.len() >= self.batch_ends) && !self.make_room(now, urgency) {
            return Err(Blocked);
        }
        let mut frame = allocate(&mut self.device).ok_or(Blocked)?;
        let (len, offload) = fill(frame.buffer(), &self.checksums);
        frame.seal(len, offload);
        // There is always room, and saying so spares `push` its call to grow.
        assert!(self.frames.len() < self.frames.capacity());
        self.frames.push(frame);
        Ok(())
    }
}
