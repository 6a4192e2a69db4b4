//! Loss detection by duplicate ACKs, for peers without SACK (RFC 6582, RFC 5681 §3.2).
//!
//! Each duplicate stands for one segment that has left the network. Taking those out of the pipe
//! gives limited transmit (RFC 3042) and window inflation without changing cwnd.

use crate::ecn::Delivery;
use crate::recovery::rack::DUPLICATE_THRESHOLD;
use crate::recovery::scoreboard::Scoreboard;
use crate::send::SendState;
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

    /// Returns the bytes newly presumed delivered: those of the next segment beyond the hole, whatever
    /// its size. A peer that forges duplicates gains no more than was in flight.
    pub fn on_duplicate(&mut self, board: &mut Scoreboard, una: Seq) -> u64 {
        self.duplicates += 1;
        let reached = board.segment_at(una).map_or(una, |hole| hole.end) + self.presumed;
        let gained = board.segment_at(reached).map_or(0, |segment| segment.end - reached);
        self.presumed += gained;
        gained
    }

    /// Returns the bytes of `acked` that duplicates had not already accounted for. One of its segments
    /// was the hole, and the first that remains is the next.
    pub fn on_advance(
        &mut self,
        acked: Delivery,
        board: &mut Scoreboard,
        state: &SendState,
    ) -> u64 {
        self.duplicates = 0;
        if self.presumed == 0 {
            return acked.bytes;
        }
        let hole = acked.bytes / u64::from(acked.packets.max(1));
        let accounted = self.presumed.min(acked.bytes - hole);
        let beyond = board.segment_at(state.una()).map_or(0, |next| state.nxt() - next.end);
        self.presumed = (self.presumed - accounted).min(beyond);
        acked.bytes - accounted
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
