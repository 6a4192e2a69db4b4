//! Loss detection by duplicate ACKs, for peers without SACK (RFC 6582, RFC 5681 §3.2).
//!
//! Each duplicate stands for one segment that has left the network. Taking those out of the pipe
//! gives limited transmit (RFC 3042) and window inflation without changing cwnd.

use crate::rack::DUPLICATE_THRESHOLD;
use crate::seq::Seq;

#[derive(Default)]
pub(crate) struct NewReno {
    duplicates: u64,
    /// Bytes presumed delivered beyond SND.UNA.
    presumed: u64,
    /// `recover` after a timeout: duplicates up to here come from our own retransmissions (§4).
    timeout_point: Seq,
}

impl NewReno {
    #[inline]
    pub fn presumed_delivered(&self) -> u64 {
        self.presumed
    }

    /// Returns the bytes newly presumed delivered. A peer that forges duplicates gains no more than
    /// was in flight.
    pub fn on_duplicate(&mut self, flight_size: u64, mss: u64) -> u64 {
        self.duplicates += 1;
        let gained = mss.min(flight_size.saturating_sub(mss + self.presumed));
        self.presumed += gained;
        gained
    }

    /// Returns the bytes of `acked` that duplicates had not already accounted for.
    pub fn on_advance(&mut self, acked: u64, flight_size: u64, mss: u64) -> u64 {
        let accounted = self.presumed.min(acked.saturating_sub(mss));
        self.presumed = (self.presumed - accounted).min(flight_size.saturating_sub(mss));
        self.duplicates = 0;
        acked - accounted
    }

    pub fn calls_for_fast_retransmit(&self, una: Seq) -> bool {
        self.duplicates == DUPLICATE_THRESHOLD && una > self.timeout_point
    }

    pub fn forget_duplicates(&mut self) {
        (self.duplicates, self.presumed) = (0, 0);
    }

    pub fn on_timeout(&mut self, nxt: Seq) {
        *self = NewReno { timeout_point: nxt, ..NewReno::default() };
    }

    /// The timeout was spurious, so duplicates mean loss again (RFC 5682 §2.1 step 3b).
    pub fn on_undo(&mut self) {
        self.timeout_point = Seq::default();
    }
}
