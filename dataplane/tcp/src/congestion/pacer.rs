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

    /// Accounts for `len` bytes at `rate`.
    pub fn on_sent(&mut self, now: Instant, len: u64, rate: Rate) {
        let gap = Span::from_nanos((rate.per * len).nanos() / rate.bytes.max(1));
        self.release_at = self.release_at.max(now - BURST.min(rate.per / 4)) + gap;
    }

    /// Sends nothing new before `until`.
    pub fn hold(&mut self, until: Instant) {
        self.release_at = self.release_at.max(until);
    }
}
