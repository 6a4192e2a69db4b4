//! Seeing a step to 100% marking through ACKs that hide it.
//!
//! ACE counts modulo eight. If a peer sends no option and each of its ACKs covers a multiple of eight
//! packets, a path that marks all of them looks like one that marks none. So while ACKs are like that,
//! one segment in each half of a flight goes Not-ECT. On a clean path it changes nothing, and on the
//! other the ACK that covers it is one mark short of a wrap.

use crate::ecn::{Delivery, Marks};
use crate::send::SendState;
use crate::seq::Seq;

#[derive(Default)]
pub(crate) struct Canary {
    is_due: bool,
    /// No other canary is due until SND.NXT has reached this.
    rest_until: Seq,
}

impl Canary {
    #[inline]
    pub fn on_ack(&mut self, state: &SendState, delivery: Delivery, marks: Marks) {
        if marks.ambiguous
            && delivery.could_hide_all_marks()
            && marks.packets == 0
            && state.nxt() >= self.rest_until
        {
            (self.is_due, self.rest_until) = (true, state.nxt() + state.flight_size() / 2);
        }
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.is_due
    }

    #[inline]
    pub fn on_sent(&mut self) {
        self.is_due = false;
    }
}
