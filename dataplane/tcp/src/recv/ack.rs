//! When to acknowledge (RFC 9293 §3.8.6.3, RFC 5681 §4.2).
//!
//! The first segment of data starts the delayed-ACK timer, and the second makes the ACK due in the
//! connection's next turn. Any segment that is sent carries the ACK and ends the wait.
//!
//! An ACK is due sooner after a hole, a FIN or an aggregate (`connection/delivery.rs`); after a
//! duplicate, a challenge or a mark (`connection/input.rs`); after a SYN-ACK; and when reading reopens
//! the window (`Receiver::on_consumed`). The 16 segments after a hole or a duplicate are not delayed,
//! unless the connection answers with data, which will carry its ACKs.

use tidemark_wire::hint::unlikely;

use crate::{Config, Context, Instant, Span};

/// RFC 9293 MUST-40.
const LONGEST_DELAY: Span = Span::from_millis(499);
/// After loss, the sender's window is small and it waits on each ACK, so this many are not delayed.
const QUICK_ACKS: u8 = 16;

/// How soon an ACK is due.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AckDue {
    #[default]
    No,
    /// With the next segment that is sent, or when the delayed-ACK timer ends.
    Delayed,
    /// In the next turn, at the end of this burst.
    Soon,
    /// Before the next segment is processed, because each such ACK says something of its own.
    Now,
}

#[derive(Default)]
pub(super) struct AckSchedule {
    /// When the delay began: the low 32 bits of the time in nanoseconds.
    delayed_since: u32,
    /// RCV.NXT - Last.ACK.sent, saturating at 65,535.
    unacknowledged: u16,
    quick_acks: u8,
    due: AckDue,
}

impl AckSchedule {
    #[inline(always)]
    pub fn due(&self) -> AckDue {
        self.due
    }

    #[inline(always)]
    pub fn unacknowledged(&self) -> u64 {
        self.unacknowledged.into()
    }

    #[inline(always)]
    pub fn no_later_than(&mut self, due: AckDue) {
        self.due = self.due.max(due);
    }

    pub fn enter_quick_ack(&mut self) {
        self.quick_acks = QUICK_ACKS;
    }

    #[inline(always)]
    pub fn leave_quick_ack(&mut self) {
        self.quick_acks = 0;
    }

    /// Schedules the ACK for one segment of data.
    #[inline(always)]
    pub fn on_data(&mut self, cx: &Context) {
        if self.due == AckDue::No
            && self.quick_acks == 0
            && !unlikely(cx.config.ack_delay == Span::ZERO)
        {
            (self.due, self.delayed_since) = (AckDue::Delayed, cx.now.nanos() as u32);
        } else {
            self.no_later_than(AckDue::Soon);
            self.quick_acks = self.quick_acks.saturating_sub(1);
        }
    }

    #[inline(always)]
    pub fn on_advance(&mut self, len: u64) {
        let total = self.unacknowledged() + len;
        self.unacknowledged =
            if unlikely(total > u16::MAX.into()) { u16::MAX } else { total as u16 };
    }

    pub fn on_retreat(&mut self, len: u64) {
        self.unacknowledged = self.unacknowledged().saturating_sub(len) as u16;
    }

    #[inline(always)]
    pub fn on_ack_sent(&mut self) {
        (self.unacknowledged, self.due) = (0, AckDue::No);
    }

    pub fn cancel(&mut self) {
        self.due = AckDue::No;
    }

    /// When the delayed ACK is due. The peer was last heard at `heard_at`, during the delay.
    #[inline]
    pub fn deadline(&self, config: &Config, heard_at: Instant) -> Instant {
        if self.due != AckDue::Delayed {
            return Instant::NEVER;
        }
        let waited = (heard_at.nanos() as u32).wrapping_sub(self.delayed_since);
        heard_at - Span::from_nanos(waited.into()) + config.ack_delay.min(LONGEST_DELAY)
    }
}
