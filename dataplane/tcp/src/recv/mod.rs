//! The receive sequence space: RCV.NXT, the window that we offer, and when to acknowledge.

mod ack;
pub(crate) mod reassembly;
mod throttle;
mod urgent;

pub(crate) use ack::AckDue;
pub(crate) use throttle::Throttle;

use tidemark_wire::hint::unlikely;

use crate::seq::{Block, Seq};
use crate::{Config, Context, Instant, Pools, Span};
use ack::AckSchedule;
use reassembly::Reassembly;
use urgent::UrgentPointer;

/// The logarithm of the window that a connection starts with.
const INITIAL_CAPACITY: u8 = 17;
/// The window is tuned to no shorter an RTT than this: a busy peer's queues add about as much, and
/// a receiver's only RTT sample is the handshake's.
const LEAST_TUNING_RTT: Span = Span::from_millis(1);

const TUNING_TICK: u32 = 18;

/// What a receiver needs only while it cannot pass data straight to the user.
#[derive(Default)]
pub(crate) struct Held {
    reassembly: Reassembly,
    urgent: UrgentPointer,
}

#[derive(Default)]
pub(crate) struct Receiver {
    nxt: Seq,
    /// RCV.NXT + RCV.WND. It never moves left.
    edge: Seq,
    held: Option<Box<Held>>,
    ack: AckSchedule,
    /// When half a window was last completed, in units of 2^[`TUNING_TICK`] ns. It wraps in 17 s, which
    /// at worst grows a window early.
    tuned_at: u16,
    capacity_log: u8,
    shift: u8,
    challenges: Throttle,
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

    /// Starts receiving at `nxt`, just after the peer's SYN.
    #[inline]
    pub fn start(&mut self, config: &Config, nxt: Seq, shift: u8) {
        (self.nxt, self.edge) = (nxt, nxt + u64::from(Receiver::syn_window(config)));
        // A window of less than a few units would be rounded down to nothing.
        (self.shift, self.capacity_log) = (shift, INITIAL_CAPACITY.max(shift + 2));
    }

    /// The SYN-ACK will acknowledge the SYN's data, and its window counts from there.
    pub fn on_syn_data(&mut self, config: &Config) {
        self.edge = self.nxt + u64::from(Receiver::syn_window(config));
        self.ack.on_ack_sent();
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

    pub fn shift(&self) -> u8 {
        self.shift
    }

    /// Whether `len` bytes from RCV.NXT fit the window.
    #[inline(always)]
    pub fn has_room_for(&self, len: usize) -> bool {
        self.nxt + len as u64 <= self.edge
    }

    /// Whether `seq` is at or before Last.ACK.sent (RFC 7323 §4.3).
    #[inline(always)]
    pub fn was_acked_up_to(&self, seq: Seq) -> bool {
        seq <= self.nxt && self.nxt.since(seq) >= self.ack.unacknowledged()
    }

    #[inline]
    pub fn has_unacknowledged(&self) -> bool {
        self.ack.unacknowledged() > 0
    }

    #[inline(always)]
    pub fn ack_due(&self) -> AckDue {
        self.ack.due()
    }

    #[inline]
    pub fn ack_deadline(&self, config: &Config, heard_at: Instant) -> Instant {
        self.ack.deadline(config, heard_at)
    }

    #[inline]
    pub fn schedule_ack(&mut self, due: AckDue) {
        self.ack.no_later_than(due);
    }

    /// Counts an answer to a segment that was not acceptable, if the limit on those allows it.
    pub fn may_answer_bad_segment(&mut self, now: Instant) -> bool {
        self.challenges.allows(now)
    }

    /// Stops delaying ACKs for a while.
    pub fn enter_quick_ack(&mut self) {
        self.ack.enter_quick_ack();
    }

    #[inline(always)]
    pub fn leave_quick_ack(&mut self) {
        self.ack.leave_quick_ack();
    }

    /// Schedules the ACK for one segment of data.
    #[inline(always)]
    pub fn on_data(&mut self, cx: &Context) {
        self.ack.on_data(cx);
    }

    /// Moves RCV.NXT. `srtt` is asked for only when the window might grow.
    #[inline(always)]
    pub fn advance_to(&mut self, cx: &Context, nxt: Seq, srtt: impl FnOnce() -> Span) {
        let crossed = (self.nxt.position() ^ nxt.position()) >> (self.capacity_log - 1) != 0;
        self.ack.on_advance(nxt.since(self.nxt));
        self.nxt = nxt;
        if unlikely(crossed) {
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
        self.ack.on_retreat(len);
    }

    #[inline]
    fn capacity(&self, config: &Config) -> u64 {
        (1 << self.capacity_log).min(config.receive_buffer).min(u64::from(u16::MAX) << self.shift)
    }

    #[inline]
    pub fn unread(&self) -> u64 {
        self.held().map_or(0, |held| held.unread(self.nxt))
    }

    /// The edge to offer. With data unread, it moves only in steps worth a segment
    /// (RFC 9293 §3.8.6.2.2).
    #[inline(always)]
    fn offered_edge(&self, config: &Config, mss: u64) -> Seq {
        let (capacity, unread) = (self.capacity(config), self.unread());
        if !unlikely(unread > 0) {
            return self.edge.max(self.nxt + capacity);
        }
        let edge = self.nxt + capacity.saturating_sub(unread);
        let step = mss.min(capacity / 2).max(1 << self.shift);
        if edge >= self.edge + step { edge } else { self.edge.max(self.nxt) }
    }

    /// The window field for a segment that is being sent. Scaling rounds it down, but all up to the
    /// true edge is still accepted (RFC 7323 §2.4).
    #[inline(always)]
    pub fn advertise(&mut self, config: &Config, mss: u64) -> u16 {
        self.edge = self.offered_edge(config, mss);
        self.ack.on_ack_sent();
        (self.edge.since(self.nxt) >> self.shift) as u16
    }

    #[inline]
    pub fn window_field(&self) -> u16 {
        (self.window() >> self.shift) as u16
    }

    pub fn cancel_ack(&mut self) {
        self.ack.cancel();
    }

    /// Schedules a window update if reading has at least doubled a window that had shrunk.
    pub fn on_consumed(&mut self, config: &Config, mss: u64) {
        let edge = self.offered_edge(config, mss);
        if edge > self.edge && edge - self.nxt >= 2 * self.window() {
            self.schedule_ack(AckDue::Soon);
        }
    }

    #[inline]
    pub fn held(&self) -> Option<&Reassembly> {
        self.held.as_ref().map(|held| &held.reassembly)
    }

    #[inline]
    pub fn held_mut(&mut self) -> Option<&mut Reassembly> {
        self.held.as_mut().map(|held| &mut held.reassembly)
    }

    /// Chooses the SACK blocks within `reach` for a segment that is being sent.
    #[inline]
    pub fn report_blocks(&mut self, pools: &mut Pools, blocks: &mut [Block], reach: Block) {
        if let Some(held) = self.held_mut().filter(|_| !blocks.is_empty()) {
            held.write_sack(blocks, reach);
            held.on_sack_sent();
            self.release_if_empty(pools);
        }
    }

    fn take_held(&mut self, pools: &mut Pools) -> &mut Held {
        self.held.get_or_insert_with(|| {
            let mut held = pools.held.take();
            held.reassembly.start(self.nxt);
            held.urgent = UrgentPointer::default();
            held
        })
    }

    /// The reassembly state, taken from the pool if need be.
    pub fn hold(&mut self, pools: &mut Pools) -> &mut Reassembly {
        &mut self.take_held(pools).reassembly
    }

    /// Returns whether the urgent pointer moved forward.
    pub fn raise_urgent(&mut self, pools: &mut Pools, end: Seq) -> bool {
        let held = self.take_held(pools);
        held.urgent.raise(held.reassembly.read_position(), end)
    }

    pub fn urgent_remaining(&self) -> u64 {
        self.held.as_ref().map_or(0, |held| held.urgent.remaining(held.reassembly.read_position()))
    }

    /// Returns the reassembly state to the pool if it holds nothing.
    #[inline]
    pub fn release_if_empty(&mut self, pools: &mut Pools) {
        if self.held().is_some_and(|held| held.is_spent(self.nxt)) && self.urgent_remaining() == 0 {
            self.release(pools);
        }
    }

    #[inline]
    pub fn release(&mut self, pools: &mut Pools) {
        if let Some(mut held) = self.held.take() {
            held.reassembly.release(pools);
            pools.held.put(held);
        }
    }

    pub fn assert_invariants(&self) {
        // A FIN needs no room in the window.
        assert!(self.nxt <= self.edge + 1, "data was taken from beyond the window");
        self.held().inspect(|held| held.assert_invariants(self.nxt));
    }
}
