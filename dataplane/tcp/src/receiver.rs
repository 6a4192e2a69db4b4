//! The receive sequence space: RCV.NXT, the window that we offer, and when to acknowledge.

use crate::reassembly::Reassembly;
use tidemark_wire::hint::rarely;

use crate::seq::{Block, Seq};
use crate::{Config, Context, Instant, Pools, Span};

/// The logarithm of the window that a connection starts with.
const INITIAL_CAPACITY: u8 = 17;
/// After loss, the sender's window is small and it waits on each ACK, so this many are not delayed.
const QUICK_ACKS: u8 = 16;
/// The window is tuned to no shorter an RTT than this: a busy peer's queues add about as much, and
/// a receiver's only RTT sample is the handshake's.
const LEAST_TUNING_RTT: Span = Span::from_millis(1);

const TUNING_TICK: u32 = 18;

/// How soon an ACK is owed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AckDue {
    #[default]
    No,
    /// With the next segment, or when the delayed ACK timer ends.
    Delayed,
    /// At the end of this burst.
    Soon,
    /// Before the next segment is processed, because each such ACK says something of its own.
    Now,
}

#[derive(Default)]
pub(crate) struct Receiver {
    nxt: Seq,
    /// RCV.NXT + RCV.WND. It never moves left.
    edge: Seq,
    held: Option<Box<Reassembly>>,
    /// RCV.NXT - Last.ACK.sent, as far as any acceptable segment can reach back.
    unacknowledged: u16,
    /// When half a window was last completed, in units of 2^[`TUNING_TICK`] ns. It wraps in 17 s, which
    /// at worst grows a window early.
    tuned_at: u16,
    capacity_log: u8,
    shift: u8,
    quick_acks: u8,
    ack: AckDue,
}

impl Receiver {
    /// The shift to offer: the least that expresses the largest window, up to `most`.
    #[inline]
    pub fn shift_for(config: &Config, most: u8) -> u8 {
        ((u64::BITS - config.receive_buffer.leading_zeros()).saturating_sub(16) as u8).min(most)
    }

    /// The window of a SYN, which is never scaled.
    #[inline]
    pub fn syn_window(config: &Config) -> u16 {
        config.receive_buffer.min(u16::MAX.into()) as u16
    }

    #[inline]
    pub fn new(config: &Config, nxt: Seq, shift: u8) -> Receiver {
        let edge = nxt + u64::from(Receiver::syn_window(config));
        // A window of less than a few units would be rounded down to nothing.
        let capacity_log = INITIAL_CAPACITY.max(shift + 2);
        Receiver { nxt, edge, shift, capacity_log, ..Receiver::default() }
    }

    /// Lowers the shift, before any window has been sent under it.
    pub fn limit_shift(&mut self, most: u8) {
        if self.shift > most {
            (self.shift, self.capacity_log) = (most, INITIAL_CAPACITY);
        }
    }

    #[inline]
    pub fn nxt(&self) -> Seq {
        self.nxt
    }

    /// RCV.WND.
    #[inline]
    pub fn window(&self) -> u64 {
        self.edge - self.nxt
    }

    #[inline]
    pub fn last_ack_sent(&self) -> Seq {
        self.nxt - u64::from(self.unacknowledged)
    }

    #[inline]
    pub fn has_unacknowledged(&self) -> bool {
        self.unacknowledged > 0
    }

    /// Whether nothing is held, owed or hurried, and `len` bytes fit the window.
    #[inline(always)]
    pub fn is_ready_for(&self, len: usize) -> bool {
        self.held.is_none()
            && self.unacknowledged == 0
            && self.quick_acks == 0
            && self.ack == AckDue::No
            && len <= u16::MAX.into()
            && self.nxt + len as u64 <= self.edge
    }

    #[inline]
    pub fn ack_due(&self) -> AckDue {
        self.ack
    }

    #[inline]
    pub fn owe_ack(&mut self, due: AckDue) {
        self.ack = self.ack.max(due);
    }

    /// Stops delaying ACKs for a while.
    pub fn hurry(&mut self) {
        self.quick_acks = QUICK_ACKS;
    }

    /// Schedules the ACK for one segment of data: every second one is acknowledged (RFC 5681 §4.2).
    #[inline]
    pub fn on_data(&mut self, config: &Config) {
        let soon = self.ack != AckDue::No || self.quick_acks > 0 || config.ack_delay == Span::ZERO;
        self.owe_ack(if soon { AckDue::Soon } else { AckDue::Delayed });
        self.quick_acks = self.quick_acks.saturating_sub(1);
    }

    /// Moves RCV.NXT. `srtt` is asked for only when the window might grow.
    #[inline(always)]
    pub fn advance_to(&mut self, cx: &Context, nxt: Seq, srtt: impl FnOnce() -> Span) {
        let crossed = (self.nxt.position() ^ nxt.position()) >> (self.capacity_log - 1) != 0;
        self.unacknowledged =
            (u64::from(self.unacknowledged) + nxt.since(self.nxt)).min(u16::MAX.into()) as u16;
        self.nxt = nxt;
        if rarely(crossed) {
            self.tune(cx.now, cx.config, cx.pools, srtt());
        }
    }

    /// Doubles the window while half of it arrives within two round trips, so that it settles at a
    /// few times the bandwidth-delay product.
    #[cold]
    fn tune(&mut self, now: Instant, config: &Config, pools: &Pools, srtt: Span) {
        let now = (now.nanos() >> TUNING_TICK) as u16;
        let elapsed = Span::from_nanos(u64::from(now.wrapping_sub(self.tuned_at)) << TUNING_TICK);
        let capacity = self.capacity(config);
        if elapsed < srtt.max(LEAST_TUNING_RTT) * 2
            && capacity == 1 << self.capacity_log
            && self.unread() < capacity / 4
            && !pools.is_under_pressure()
        {
            self.capacity_log += 1;
        }
        self.tuned_at = now;
    }

    /// Takes back the last `len` bytes, which have not been acknowledged and could not be kept.
    pub fn retreat(&mut self, len: u64) {
        self.nxt = self.nxt - len;
        self.unacknowledged = self.unacknowledged.saturating_sub(len as u16);
    }

    #[inline]
    fn capacity(&self, config: &Config) -> u64 {
        (1 << self.capacity_log).min(config.receive_buffer).min(u64::from(u16::MAX) << self.shift)
    }

    #[inline]
    pub fn unread(&self) -> u64 {
        self.held.as_ref().map_or(0, |held| held.unread(self.nxt))
    }

    /// The edge to offer. With data unread, it moves only in steps worth a segment
    /// (RFC 9293 §3.8.6.2.2).
    #[inline(always)]
    fn offered_edge(&self, config: &Config, mss: u64) -> Seq {
        let (capacity, unread) = (self.capacity(config), self.unread());
        if !rarely(unread > 0) {
            return self.edge.max(self.nxt + capacity);
        }
        let edge = self.nxt + capacity.saturating_sub(unread);
        let step = mss.min(capacity / 2).max(1 << self.shift);
        if edge >= self.edge + step { edge } else { self.edge }
    }

    /// The window field for a segment that is being sent. Scaling rounds it down, but all up to the
    /// true edge is still accepted (RFC 7323 §2.4).
    #[inline(always)]
    pub fn advertise(&mut self, config: &Config, mss: u64) -> u16 {
        self.edge = self.offered_edge(config, mss);
        (self.unacknowledged, self.ack) = (0, AckDue::No);
        self.window_field()
    }

    #[inline]
    pub fn window_field(&self) -> u16 {
        (self.window() >> self.shift) as u16
    }

    pub fn cancel_ack(&mut self) {
        self.ack = AckDue::No;
    }

    /// Owes a window update if reading has at least doubled a window that had shrunk.
    pub fn on_consumed(&mut self, config: &Config, mss: u64) {
        let edge = self.offered_edge(config, mss);
        if edge > self.edge && edge - self.nxt >= 2 * self.window() {
            self.owe_ack(AckDue::Soon);
        }
    }

    #[inline]
    pub fn held(&self) -> Option<&Reassembly> {
        self.held.as_deref()
    }

    #[inline]
    pub fn held_mut(&mut self) -> Option<&mut Reassembly> {
        self.held.as_deref_mut()
    }

    /// Chooses the SACK blocks within `reach` for a segment that is being sent.
    #[inline]
    pub fn report_blocks(&mut self, pools: &mut Pools, blocks: &mut [Block], reach: Block) {
        if let Some(held) = self.held_mut().filter(|_| !blocks.is_empty()) {
            held.write_sack(blocks, reach);
            held.on_sack_sent();
            self.tidy(pools);
        }
    }

    /// The reassembly state, taken from the pool if need be.
    pub fn hold(&mut self, pools: &mut Pools) -> &mut Reassembly {
        self.held.get_or_insert_with(|| {
            let mut held = pools.reassemblies.take();
            held.start(self.nxt);
            held
        })
    }

    /// Returns the reassembly state to the pool if it holds nothing.
    #[inline]
    pub fn tidy(&mut self, pools: &mut Pools) {
        if self.held().is_some_and(|held| held.is_spent(self.nxt)) {
            self.release(pools);
        }
    }

    #[inline]
    pub fn release(&mut self, pools: &mut Pools) {
        if let Some(mut held) = self.held.take() {
            held.release(pools);
            pools.reassemblies.put(held);
        }
    }
}
