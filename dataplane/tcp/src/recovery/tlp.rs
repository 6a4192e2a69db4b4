//! Tail loss probes (RFC 8985 §7).

use crate::recovery::rto::{INITIAL_RTO, Rtt};
use crate::send::Ack;
use crate::seq::Seq;
use crate::{Config, Span};

/// What a probe carried.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Carried {
    NewData,
    /// The range that ends here.
    Retransmission(Seq),
}

#[derive(Default)]
pub(crate) struct Tlp {
    /// TLP.end_seq and TLP.is_retrans.
    outstanding: Option<(Seq, Carried)>,
}

/// §7.2, before the cap at the RTO. The floor is ours: with an RTT of microseconds, two of them are
/// less than any pause of the peer's, and each pause would draw a probe from every connection.
#[inline]
pub(crate) fn probe_timeout(config: &Config, rtt: &Rtt, flight_size: u64, mss: u64) -> Span {
    let Some(smoothed) = rtt.smoothed() else { return INITIAL_RTO };
    let ack_delay = if flight_size <= mss { config.peer_ack_delay } else { Span::ZERO };
    (smoothed * 2 + ack_delay).max(config.pto_min)
}

impl Tlp {
    /// §7.1.
    pub fn reset(&mut self) {
        self.outstanding = None;
    }

    /// Whether a probe still awaits its verdict.
    #[inline]
    pub fn is_outstanding(&self) -> bool {
        self.outstanding.is_some()
    }

    pub fn on_probe_sent(&mut self, nxt: Seq, carried: Carried) {
        self.outstanding = Some((nxt, carried));
    }

    /// Whether a D-SACK that ends at `end` reports the probe, which shows a lost or late ACK and no
    /// reordering.
    pub fn explains(&self, end: Seq) -> bool {
        self.outstanding.is_some_and(|(_, carried)| carried == Carried::Retransmission(end))
    }

    /// §7.4.2. Returns whether the probe repaired a loss, which calls for a congestion response.
    #[inline]
    pub fn on_ack(&mut self, ack: &Ack, dsack_end: Option<Seq>) -> bool {
        let Some((end, carried)) = self.outstanding else { return false };
        let needless = dsack_end.is_some_and(|end| self.explains(end))
            || (ack.number >= end && carried == Carried::NewData);
        let repaired = !needless && ack.number > end;
        if needless || repaired || (ack.number == end && ack.repeats && ack.sacks.is_empty()) {
            self.outstanding = None;
        }
        repaired
    }
}
