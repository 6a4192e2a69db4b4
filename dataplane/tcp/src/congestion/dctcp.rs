//! DCTCP's sender (RFC 8257 §3.3 to §3.5).

use super::reno::Reno;
use super::{Algorithm, Event, Sample, Signal, Window};
use crate::seq::Seq;

/// g (§4.2).
const GAIN: f64 = 1.0 / 16.0;

/// DCTCP.Alpha: a moving average of the share of bytes that are marked.
#[derive(Clone, Copy)]
pub(super) struct Alpha {
    value: f64,
    window_end: Seq,
    acked: u64,
    marked: u64,
}

impl Default for Alpha {
    fn default() -> Alpha {
        Alpha { value: 1.0, window_end: Seq::default(), acked: 0, marked: 0 }
    }
}

impl Alpha {
    /// Counts an ACK, and returns whether it ends the observation window.
    pub fn observe(&mut self, sample: &Sample) -> bool {
        self.acked += sample.delivered;
        self.marked += sample.marked;
        sample.una > self.window_end && self.acked > 0
    }

    /// Folds the window into the average and starts the next.
    pub fn update(&mut self, nxt: Seq) {
        let share = (self.marked as f64 / self.acked as f64).min(1.0);
        *self = Alpha {
            value: self.value + GAIN * (share - self.value),
            window_end: nxt,
            acked: 0,
            marked: 0,
        };
    }

    pub fn reduced(&self, cwnd: u64) -> u64 {
        (cwnd as f64 * (1.0 - self.value / 2.0)) as u64
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Dctcp {
    alpha: Alpha,
    reno: Reno,
}

impl Algorithm for Dctcp {
    fn on_ack(&mut self, window: &mut Window, sample: &Sample) {
        if self.alpha.observe(sample) {
            self.alpha.update(sample.nxt);
        }
        self.reno.on_ack(window, sample);
    }

    fn on_congestion(&mut self, window: &mut Window, event: &Event) {
        if event.signal == Signal::Ecn {
            window.reduce_to(self.alpha.reduced(window.cwnd), 2 * event.mss, event.mss);
        } else {
            self.reno.on_congestion(window, event);
        }
    }

    fn needs_every_ack(&self) -> bool {
        true
    }
}
