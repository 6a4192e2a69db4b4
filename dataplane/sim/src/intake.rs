//! How fast a host takes frames off the path.
//!
//! Hosts take no time, so on a path with no delay and no rate they would answer each other for ever
//! at one moment. A host that gets deliveries faster than any link makes them therefore slows down.

use tidemark_stack::{BURST, Instant, Span};

/// A host that gets this many deliveries within one [`PERIOD`] is saturated. It then takes one
/// burst in each period, until a period ends with no frame waiting.
const FREE_DELIVERIES: u32 = 1024;
const PERIOD: Span = Span::from_micros(1);

#[derive(Default)]
pub(crate) struct Intake {
    counted_from: Instant,
    deliveries: u32,
    opens_at: Instant,
}

impl Intake {
    /// The host takes no frame before this.
    pub fn opens_at(&self) -> Instant {
        self.opens_at
    }

    /// Counts a delivery, and returns the most frames that it may hold.
    pub fn admit(&mut self, now: Instant) -> usize {
        if now > self.opens_at && now >= self.counted_from + PERIOD {
            (self.counted_from, self.deliveries) = (now, 0);
        }
        if self.deliveries < FREE_DELIVERIES {
            self.deliveries += 1;
            return usize::MAX;
        }
        self.opens_at = now + PERIOD;
        BURST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saturated_host_takes_a_burst_each_period_until_it_has_a_rest() {
        let mut intake = Intake::default();
        assert!((0..FREE_DELIVERIES).all(|_| intake.admit(Instant::ZERO) == usize::MAX));
        for period in 0..3 {
            assert_eq!(intake.opens_at(), Instant::ZERO + PERIOD * period);
            assert_eq!(intake.admit(intake.opens_at()), BURST);
        }
        assert_eq!(intake.admit(intake.opens_at() + PERIOD), usize::MAX);
    }
}
