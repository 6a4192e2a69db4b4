//! CUBIC (RFC 9438 §4). Windows here are in segments and times in seconds, as in the RFC.

use super::hystart::HyStart;
use super::{Algorithm, Event, Sample, Signal, Window};
use crate::Instant;

const C: f64 = 0.4;
const BETA: f64 = 0.7;
/// RFC 8511 §3.1.
const BETA_ABE: f64 = 0.85;
const ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

#[derive(Clone, Copy, Default)]
pub(crate) struct Cubic {
    hystart: HyStart,
    w_max: f64,
    cwnd_prior: f64,
    epoch: Option<Epoch>,
}

/// One stage of congestion avoidance.
#[derive(Clone, Copy)]
struct Epoch {
    /// t, without the time in which the window was not the limit (§5.8).
    elapsed: f64,
    last_ack: Instant,
    k: f64,
    w_est: f64,
    /// Growth of less than a byte, carried over.
    fraction: f64,
}

impl Cubic {
    fn avoid_congestion(&mut self, window: &mut Window, sample: &Sample, acked: u64) {
        let mss = sample.mss as f64;
        let cwnd = window.cwnd as f64 / mss;
        let epoch = self.epoch.get_or_insert_with(|| {
            // With no W_max above the window, the curve starts on its plateau (§4.8, §4.10).
            self.w_max = self.w_max.max(cwnd);
            let k = ((self.w_max - cwnd) / C).cbrt();
            Epoch { elapsed: 0.0, last_ack: sample.now, k, w_est: cwnd, fraction: 0.0 }
        });
        let gap = sample.now - std::mem::replace(&mut epoch.last_ack, sample.now);
        if !sample.window_limited {
            return;
        }
        // ACKs of a full window come at least once in each round trip. A longer gap was idle time.
        epoch.elapsed += gap.min(sample.srtt * 2).secs();

        let segments = acked as f64 / mss;
        epoch.w_est += if epoch.w_est < self.cwnd_prior { ALPHA } else { 1.0 } * segments / cwnd;
        let w_cubic = |t: f64| C * (t - epoch.k).powi(3) + self.w_max;
        let growth = if w_cubic(epoch.elapsed) < epoch.w_est {
            (epoch.w_est - cwnd).max(0.0)
        } else {
            let target = w_cubic(epoch.elapsed + sample.srtt.secs()).clamp(cwnd, 1.5 * cwnd);
            (target - cwnd) * (segments / cwnd).min(1.0)
        };
        let bytes = growth * mss + epoch.fraction;
        window.cwnd += bytes as u64;
        epoch.fraction = bytes - (bytes as u64) as f64;
    }
}

impl Algorithm for Cubic {
    #[inline]
    fn on_ack(&mut self, window: &mut Window, sample: &Sample) {
        if window.ssthresh == u64::MAX {
            self.hystart.on_ack(window, sample);
        } else if sample.reducing {
        } else if !window.in_slow_start() {
            self.avoid_congestion(window, sample, sample.delivered);
        } else if sample.window_limited {
            self.epoch = None;
            let rest = window.slow_start(sample.delivered);
            if rest > 0 {
                self.avoid_congestion(window, sample, rest);
            }
        }
    }

    fn on_congestion(&mut self, window: &mut Window, event: &Event) {
        let cwnd = window.cwnd as f64 / event.mss as f64;
        let beta = if event.allows_abe(window) { BETA_ABE } else { BETA };
        self.w_max = match event.signal {
            Signal::Timeout => 0.0,
            _ if event.config.fast_convergence && cwnd < self.w_max => cwnd * (1.0 + beta) / 2.0,
            _ => cwnd,
        };
        (self.cwnd_prior, self.epoch) = (cwnd, None);
        // §4.6 allows cwnd in place of the flight size, since it grows only while it is the limit.
        window.reduce_to((window.cwnd as f64 * beta) as u64, event.least_window(), event.mss);
    }
}
