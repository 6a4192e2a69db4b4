//! Finding that a recovery was spurious: by D-SACK (RFC 3708), by timestamps (RFC 3522) and by
//! F-RTO (RFC 5682).

use crate::Instant;
use crate::congestion::Saved;
use crate::options::timestamps::Tick;
use crate::seq::{Block, Seq};

#[derive(Default)]
pub(crate) struct Undo {
    saved: Option<Saved>,
    /// The span of this episode's retransmissions.
    resent: Option<Block>,
    /// Bytes of them that no D-SACK has shown to be needless.
    unproven: u64,
    /// When the first was sent, until the ACK that covers it.
    first_resent: Option<Tick>,
    /// Retransmitted bytes of any episode that a D-SACK could still report.
    reportable: u64,
    /// The network duplicates packets, so D-SACKs prove nothing (RFC 3708 §3 A.4).
    duplicating: bool,
}

impl Undo {
    pub fn begin(&mut self, saved: Saved) {
        (self.saved, self.resent, self.unproven, self.first_resent) = (Some(saved), None, 0, None);
    }

    /// There was real congestion after all.
    #[inline]
    pub fn forbid(&mut self) {
        self.saved = None;
    }

    pub fn take(&mut self) -> Option<Saved> {
        self.saved.take()
    }

    pub fn has_resent(&self) -> bool {
        self.resent.is_some()
    }

    /// Whether `block` lies among this episode's retransmissions.
    pub fn was_resent(&self, block: Block) -> bool {
        self.resent.is_some_and(|span| span.covers(block))
    }

    pub fn on_retransmit(&mut self, range: Block, now: Instant) {
        if self.resent.is_none() {
            self.first_resent = Some(Tick::at(now));
        }
        let span = self.resent.unwrap_or(range);
        self.resent =
            Some(Block { start: span.start.min(range.start), end: span.end.max(range.end) });
        self.unproven += range.len();
        self.reportable += range.len();
    }

    /// A loss probe is no part of an episode, but it too can draw a D-SACK.
    pub fn on_probe(&mut self, range: Block) {
        self.reportable += range.len();
    }

    /// Returns whether every retransmission of the episode has now been reported as a duplicate.
    pub fn on_dsack(&mut self, block: Block) -> bool {
        self.duplicating |= block.len() > self.reportable;
        self.reportable = self.reportable.saturating_sub(block.len());
        if self.duplicating || !self.was_resent(block) {
            return false;
        }
        self.unproven = self.unproven.saturating_sub(block.len());
        self.unproven == 0
    }

    /// For an ACK that cumulatively covers `resent` retransmitted bytes: whether it echoes an
    /// original, with no other retransmission whose loss an undo would hide.
    #[inline]
    pub fn echo_shows_original(&mut self, echoed: Option<Tick>, resent: u64) -> bool {
        resent > 0
            && self
                .first_resent
                .take()
                .zip(echoed)
                .is_some_and(|(first, echoed)| echoed.is_before(first))
            && resent >= self.unproven
    }
}

/// The steps of RFC 5682 §3.1. With timestamps they are not needed: the first ACK decides.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Frto {
    #[default]
    Off,
    /// Step 2: waiting for the ACK of the retransmission.
    Waiting,
    /// Step 2b: sending up to two new segments in place of retransmissions.
    Testing { sent: u8 },
}

impl Frto {
    /// Takes an ACK that advances SND.UNA or is a duplicate. `original_end` is the end of the highest
    /// never-retransmitted segment that it delivers. Returns whether the timeout was spurious.
    pub fn on_ack(
        &mut self,
        acked: u64,
        una: Seq,
        original_end: Option<Seq>,
        recovery_point: Seq,
    ) -> bool {
        let before = *self;
        *self = match before {
            Frto::Waiting if acked == 0 => Frto::Waiting,
            Frto::Waiting if una < recovery_point => Frto::Testing { sent: 0 },
            _ => Frto::Off,
        };
        matches!(before, Frto::Testing { .. })
            && original_end.is_some_and(|end| end <= recovery_point)
    }
}
