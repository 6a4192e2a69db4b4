//! Tells a classic ECN bottleneck from an L4S one (RFC 9331 §4.3 item 3).
//!
//! An L4S queue marks at about a millisecond, or at two packets on a slow link. A classic one marks only
//! once a queue of several milliseconds has stood for a while. So each response to marks is judged by
//! the least queuing delay that the marked segments met.

use super::Sample;
use crate::Span;

/// Between L4S's 1 ms and CoDel's 5 ms.
const CLASSIC_DELAY: Span = Span::from_micros(2500);
/// The segments that even an L4S queue may hold.
const SHALLOW_SEGMENTS: u64 = 3;
/// The lead that classic marks need before the verdict changes. A slow start that overshoots an L4S
/// queue gives two or three.
const CONVINCING: u8 = 6;

#[derive(Clone, Copy, Default)]
pub(super) struct ClassicDetector {
    /// The least RTT of the marked segments since the last response, less what a shallow queue adds.
    marked_rtt: Option<Span>,
    score: u8,
    is_classic: bool,
}

impl ClassicDetector {
    pub fn is_classic(&self) -> bool {
        self.is_classic
    }

    #[inline]
    pub fn on_ack(&mut self, sample: &Sample, cwnd: u64) {
        if let Some(rtt) = sample.rtt.filter(|_| sample.marked > 0) {
            let rtt = rtt - sample.srtt * (SHALLOW_SEGMENTS * sample.mss) / cwnd.max(1);
            self.marked_rtt = Some(self.marked_rtt.map_or(rtt, |least| least.min(rtt)));
        }
    }

    /// Judges the marks since the last call.
    pub fn on_response(&mut self, min_rtt: Option<Span>) {
        let Some((marked, least)) = self.marked_rtt.take().zip(min_rtt) else { return };
        self.score = match marked - least > CLASSIC_DELAY {
            true => (self.score + 1).min(2 * CONVINCING),
            false => self.score.saturating_sub(1),
        };
        self.is_classic = self.score >= if self.is_classic { 1 } else { CONVINCING };
    }
}
