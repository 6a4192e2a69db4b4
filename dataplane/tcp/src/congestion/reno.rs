//! Reno (RFC 5681 §3.1), counting bytes.

use super::{Algorithm, Event, Sample, Signal, Window};

#[derive(Clone, Copy, Default)]
pub(crate) struct Reno {
    /// Bytes acknowledged towards the next segment of growth.
    acked: u64,
}

impl Algorithm for Reno {
    fn on_ack(&mut self, window: &mut Window, sample: &Sample) {
        if !sample.window_limited || sample.reducing {
            return;
        }
        self.acked += window.slow_start(sample.delivered);
        if self.acked >= window.cwnd {
            self.acked = (self.acked - window.cwnd).min(window.cwnd);
            window.cwnd += sample.mss;
        }
    }

    fn on_congestion(&mut self, window: &mut Window, event: &Event) {
        let target = match event.signal {
            Signal::Ecn if event.allows_abe(window) => window.cwnd * 4 / 5,
            Signal::Ecn => window.cwnd / 2,
            Signal::Loss | Signal::Timeout => window.cwnd.min(event.flight_size) / 2,
        };
        window.reduce_to(target, event.least_window(), event.mss);
        self.acked = 0;
    }
}
