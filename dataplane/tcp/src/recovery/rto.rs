//! Round-trip estimates and the retransmission timeout (RFC 6298, RFC 8961 §4).

use crate::{Config, Instant, Span};
use tidemark_wire::hint::unlikely;

/// Before any sample.
pub(crate) const INITIAL_RTO: Span = Span::from_secs(1);
/// Before any sample, once a SYN has timed out (RFC 6298 §5.7).
const AFTER_LOST_SYN: Span = Span::from_secs(3);
const LEAST_CAP: Span = Span::from_secs(60);
/// Estimates are held in units of 2^4 ns, which reach past a minute in 32 bits.
const UNIT: u32 = 4;
/// min_RTT stands for this period and the next after a sample has come near it. A period is 2^36 ns,
/// about 69 s.
const MIN_RTT_PERIOD: u32 = 36;

fn span(units: u32) -> Span {
    Span::from_nanos(u64::from(units) << UNIT)
}

#[inline(always)]
fn units(span: Span) -> u32 {
    let units = span.nanos() >> UNIT;
    if unlikely(units.wrapping_sub(1) >= i32::MAX as u64) {
        return units.clamp(1, u32::MAX.into()) as u32;
    }
    units as u32
}

/// SRTT and RTTVAR, as connections pass them to each other.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Estimate([u32; 2]);

impl Estimate {
    /// Halfway to `other`.
    pub fn merge(self, other: Estimate) -> Estimate {
        Estimate([0, 1].map(|i| self.0[i].midpoint(other.0[i])))
    }

    /// This estimate, changed by the difference between `before` and `after`.
    pub fn moved(self, before: Estimate, after: Estimate) -> Estimate {
        Estimate(
            [0, 1].map(|i| self.0[i].saturating_add(after.0[i]).saturating_sub(before.0[i]).max(1)),
        )
    }
}

#[repr(Rust, packed)]
pub(crate) struct Rtt {
    /// Zero until the first sample.
    smoothed: u32,
    variation: u32,
    min: u32,
    /// When a sample last came within an eighth of `min`.
    period: u8,
    backoff: u8,
    syn_was_lost: bool,
}

impl Rtt {
    pub const UNKNOWN: Rtt = Rtt {
        smoothed: 0,
        variation: 0,
        min: u32::MAX,
        period: 0,
        backoff: 0,
        syn_was_lost: false,
    };

    /// SRTT.
    #[inline]
    pub fn smoothed(&self) -> Option<Span> {
        (self.smoothed != 0).then(|| span(self.smoothed))
    }

    pub fn estimate(&self) -> Option<Estimate> {
        (self.smoothed != 0).then_some(Estimate([self.smoothed, self.variation]))
    }

    /// Takes over another connection's estimate. min_RTT stays its own.
    pub fn adopt(&mut self, estimate: Estimate) {
        [self.smoothed, self.variation] = estimate.0;
    }

    /// RACK.min_RTT (RFC 8985 §6.2 step 1).
    #[inline]
    pub fn min(&self) -> Option<Span> {
        (self.min != u32::MAX).then(|| span(self.min))
    }

    /// Takes an unambiguous sample, which also ends any back-off. Of the segments that one ACK
    /// covers, the `longest` waited for the peer's ACK delay, as a timeout must, and the `shortest`
    /// shows the path.
    #[inline(always)]
    pub fn sample(&mut self, now: Instant, longest: Span, shortest: Span) {
        let sample = units(longest);
        if unlikely(self.smoothed == 0) {
            (self.smoothed, self.variation) = (sample, sample / 2);
        } else {
            let error = self.smoothed.abs_diff(sample);
            self.variation = self.variation - self.variation / 4 + error / 4;
            self.smoothed = ((7 * u64::from(self.smoothed) + u64::from(sample) + 4) / 8) as u32;
        }
        let period = (now.nanos() >> MIN_RTT_PERIOD) as u8;
        let least = if shortest == longest { sample } else { units(shortest) };
        if unlikely(period != self.period) {
            if least - least / 8 <= self.min {
                self.period = period;
            } else if period.wrapping_sub(self.period) > 1 {
                (self.min, self.period) = (least, period);
            }
        }
        if unlikely(least < self.min) {
            self.min = least;
        }
        self.backoff = 0;
    }

    /// The timeout before back-off. `rto_min` stands where RFC 6298 §2.3 has the clock granularity,
    /// rather than under the sum: on a steady path RTTVAR falls to nothing, and a delayed ACK would
    /// then time out whenever the RTT exceeds the floor.
    #[inline]
    pub fn base_timeout(&self, config: &Config) -> Span {
        match self.smoothed() {
            Some(smoothed) => smoothed + (span(self.variation) * 4).max(config.rto_min),
            None if self.syn_was_lost => AFTER_LOST_SYN.max(config.rto_min),
            None => INITIAL_RTO.max(config.rto_min),
        }
    }

    /// The base timeout after `times` doublings, capped.
    #[inline]
    pub fn doubled(&self, config: &Config, times: u8) -> Span {
        (self.base_timeout(config) * (1 << times.min(63))).min(config.rto_max.max(LEAST_CAP))
    }

    /// RTO.
    #[inline]
    pub fn timeout(&self, config: &Config) -> Span {
        match self.base_timeout(config) {
            base if self.backoff == 0 && base <= LEAST_CAP => base,
            _ => self.doubled(config, self.backoff),
        }
    }

    /// No retransmission timeout is shorter than this, and no probe timeout for a lone segment.
    #[inline(always)]
    pub fn least_timeout(config: &Config) -> Span {
        config.rto_min.min(config.peer_ack_delay).min(INITIAL_RTO)
    }

    pub fn back_off(&mut self) {
        self.backoff = self.backoff.saturating_add(1);
    }

    pub fn clear_backoff(&mut self) {
        self.backoff = 0;
    }

    /// Ends a handshake whose SYN was sent more than once, and so gave no sample.
    pub fn on_ambiguous_handshake(&mut self) {
        (self.syn_was_lost, self.backoff) = (self.backoff > 0, 0);
    }
}
