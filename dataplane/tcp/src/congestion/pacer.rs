//! Spreads a window over its round trip.

use crate::{Instant, Span};

/// A sender that was late may catch up by this much at once (RFC 9331 §4.3 item 7).
const BURST: Span = Span::from_micros(250);

/// So many bytes in each length of time.
#[derive(Clone, Copy)]
pub(super) struct Rate {
    pub bytes: u64,
    pub per: Span,
}

impl Rate {
    fn gap(self, len: u64) -> Span {
        Span::from_nanos((self.per * len).nanos() / self.bytes.max(1))
    }
}

#[derive(Default)]
pub(super) struct Pacer {
    release_at: Instant,
    waiting: bool,
}

impl Pacer {
    /// Whether a segment may leave now. If not, [`Pacer::deadline`] says when.
    #[inline]
    pub fn allows(&mut self, now: Instant) -> bool {
        self.waiting = self.release_at > now;
        !self.waiting
    }

    #[inline]
    pub fn is_released(&self, now: Instant) -> bool {
        self.release_at <= now
    }

    /// The bytes that may go together at `rate`.
    pub fn burst(rate: Rate) -> u64 {
        rate.bytes.saturating_mul(BURST.nanos()) / rate.per.nanos().max(1)
    }

    #[inline]
    pub fn deadline(&self) -> Instant {
        if self.waiting { self.release_at } else { Instant::NEVER }
    }

    /// Notes that the deadline has been acted on.
    pub fn on_timer(&mut self, now: Instant) {
        self.waiting &= self.release_at > now;
    }

    /// When the next segment was due, as far back as a sender may catch up.
    fn due_at(&self, now: Instant, rate: Rate) -> Instant {
        self.release_at.max(now - BURST.min(rate.per / 4))
    }

    /// How many segments of `len` bytes would be released one after another at `now`.
    pub fn segments_due(&self, now: Instant, len: u64, rate: Rate) -> u64 {
        let late = (now - self.due_at(now, rate)).nanos();
        late.checked_div(rate.gap(len).nanos()).map_or(u64::MAX, |more| more + 1)
    }

    /// Accounts for `count` segments of `len` bytes at `rate`.
    pub fn on_sent(&mut self, now: Instant, (count, len): (u64, u64), rate: Rate) {
        self.release_at = self.due_at(now, rate) + rate.gap(len) * count;
    }

    /// Sends nothing new before `until`.
    pub fn hold(&mut self, until: Instant) {
        self.release_at = self.release_at.max(until);
    }
}
