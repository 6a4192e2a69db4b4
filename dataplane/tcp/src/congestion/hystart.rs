//! HyStart++ (RFC 9406 §4.2): leaving the first slow start when the RTT rises.

use super::{Sample, Window};
use crate::Span;
use crate::seq::Seq;

const MIN_RTT_THRESH: Span = Span::from_millis(4);
const MAX_RTT_THRESH: Span = Span::from_millis(16);
const MIN_RTT_DIVISOR: u64 = 8;
const N_RTT_SAMPLE: u8 = 8;
const CSS_GROWTH_DIVISOR: u64 = 4;
const CSS_ROUNDS: u8 = 5;

#[derive(Clone, Copy, Default)]
pub(crate) struct HyStart {
    window_end: Seq,
    last_round_min: Option<Span>,
    this_round_min: Option<Span>,
    /// In conservative slow start: the RTT that began it.
    baseline: Option<Span>,
    conservative_rounds: u8,
    samples: u8,
}

impl HyStart {
    pub fn on_ack(&mut self, window: &mut Window, sample: &Sample) {
        if sample.una >= self.window_end {
            self.window_end = sample.nxt;
            self.last_round_min = self.this_round_min.take();
            self.samples = 0;
            self.conservative_rounds += u8::from(self.baseline.is_some());
            if self.conservative_rounds >= CSS_ROUNDS {
                window.ssthresh = window.cwnd;
                return;
            }
        }
        if sample.window_limited {
            window.cwnd +=
                sample.delivered / if self.baseline.is_some() { CSS_GROWTH_DIVISOR } else { 1 };
        }
        let Some(rtt) = sample.rtt else { return };
        let current = self.this_round_min.map_or(rtt, |min| min.min(rtt));
        self.this_round_min = Some(current);
        self.samples = self.samples.saturating_add(1);
        match (self.baseline, self.last_round_min) {
            _ if self.samples < N_RTT_SAMPLE => {}
            (Some(baseline), _) if current < baseline => {
                (self.baseline, self.conservative_rounds) = (None, 0)
            }
            (None, Some(last))
                if current
                    >= last + (last / MIN_RTT_DIVISOR).clamp(MIN_RTT_THRESH, MAX_RTT_THRESH) =>
            {
                self.baseline = Some(current);
            }
            _ => {}
        }
    }
}
