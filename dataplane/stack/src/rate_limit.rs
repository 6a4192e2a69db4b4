//! A limit on answers that anyone can ask for.

use crate::{Instant, Span};

/// How far ahead of its steady rate it may run.
const BURST: Span = Span::from_millis(50);

pub(crate) struct RateLimit {
    interval: Span,
    paid_until: Instant,
}

impl RateLimit {
    pub fn per_second(rate: u64) -> RateLimit {
        RateLimit { interval: Span::from_secs(1) / rate, paid_until: Instant::ZERO }
    }

    pub fn allows(&mut self, now: Instant) -> bool {
        let allowed = self.paid_until < now + BURST;
        if allowed {
            self.paid_until = self.paid_until.max(now) + self.interval;
        }
        allowed
    }
}
