//! Prague: DCTCP's proportional response, made to meet RFC 9331 §4.3.

use super::classic_bottleneck::ClassicDetector;
use super::dctcp::Alpha;
use super::pacer::Rate;
use super::reno::Reno;
use super::{Algorithm, Event, Sample, Signal, Window};
use crate::send::SendState;
use crate::{Config, Instant, Span};

/// A flow with a shorter RTT behaves as if it had this one, so that its rate does not depend on its
/// RTT (item 4).
const VIRTUAL_RTT: Span = Span::from_millis(25);
/// The window may fall to one segment divided by this (item 5).
const LEAST_WINDOW_DIVISOR: u64 = 8;

#[derive(Clone, Copy, Default)]
pub(crate) struct Prague {
    alpha: Alpha,
    alpha_due: Instant,
    reduction_due: Instant,
    /// Growth of less than a byte, carried over.
    fraction: f64,
    detector: ClassicDetector,
    /// Whether it responds as Reno does, because the bottleneck is a classic one (item 3).
    has_fallen_back: bool,
}

impl Prague {
    /// Whether the last reduction was less than a virtual RTT ago.
    pub(super) fn is_resting(&self, now: Instant) -> bool {
        now < self.reduction_due
    }

    pub(super) fn sees_classic_bottleneck(&self) -> bool {
        self.detector.is_classic()
    }

    pub(super) fn has_fallen_back(&self) -> bool {
        self.has_fallen_back
    }
}

impl Algorithm for Prague {
    fn on_ack(&mut self, window: &mut Window, sample: &Sample) {
        if self.alpha.observe(sample) && sample.now >= self.alpha_due {
            self.alpha.update(sample.nxt);
            self.alpha_due = sample.now + VIRTUAL_RTT;
        }
        self.detector.on_ack(sample, window.cwnd);
        if !sample.window_limited {
            return;
        }
        // Marks come in nearly every round, so growth goes on through a reduction, on unmarked bytes.
        let unmarked = window.slow_start(sample.delivered.saturating_sub(sample.marked));
        let scale = match self.has_fallen_back {
            true => 1.0,
            false => (sample.srtt.secs() / VIRTUAL_RTT.secs()).min(1.0).powi(2),
        };
        let bytes = scale * (unmarked * sample.mss) as f64 / window.cwnd.max(sample.mss) as f64
            + self.fraction;
        window.cwnd += bytes as u64;
        self.fraction = bytes - (bytes as u64) as f64;
    }

    fn on_congestion(&mut self, window: &mut Window, event: &Event) {
        if event.signal == Signal::Ecn {
            self.detector.on_response(event.min_rtt);
            self.has_fallen_back = self.detector.is_classic() && event.config.classic_fallback;
        }
        if event.signal != Signal::Ecn || self.has_fallen_back {
            // Items 2 and 3. A window already below Reno's floor stays there.
            let before = window.cwnd;
            Reno::default().on_congestion(window, event);
            window.cwnd = window.cwnd.min(before);
        } else {
            self.reduction_due = event.now + VIRTUAL_RTT;
            window.cwnd = self.alpha.reduced(window.cwnd).max(event.mss / LEAST_WINDOW_DIVISOR);
            window.ssthresh = window.cwnd;
        }
    }

    /// A window of a few segments is enforced by the pacer alone, so then the rate has no margin.
    fn pacing_rate(&self, _: &Config, state: &SendState) -> Option<Rate> {
        let bytes = match state.window().cwnd {
            cwnd if state.window().in_slow_start() => 2 * cwnd,
            cwnd if cwnd < 4 * state.mss() => cwnd,
            cwnd => cwnd + cwnd / 32,
        };
        Some(Rate { bytes, per: state.srtt() })
    }

    /// The window rounded up to whole segments: the pacer takes care of the fraction.
    fn flight_limit(&self, state: &SendState) -> u64 {
        (state.window().cwnd + state.mss() - 1).max(2 * state.mss())
    }

    fn needs_every_ack(&self) -> bool {
        true
    }
}
