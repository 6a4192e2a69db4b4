//! Whether segments that carry our AccECN option get through (RFC 9768 §3.2.3.2.2).
//!
//! One loss in the handshake is more likely congestion than a middlebox. So the first pauses the
//! option, and only a loss that follows its return stops it for good.

use tidemark_wire::hint::{rarely, seldom};

/// Options that must be sent with no sign of loss before a retest is passed: more than a peer's
/// initial window could draw without hearing any of them.
const RETEST_LENGTH: u8 = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Traversal {
    /// Every segment carries the option, so any answer shows that it passes.
    #[default]
    Testing,
    Paused,
    Retesting {
        sent: u8,
    },
    Passes,
    Blocked,
}

impl Traversal {
    #[inline]
    pub fn wants_option(self, counters_changed: bool) -> bool {
        if rarely(!matches!(self, Traversal::Passes)) {
            matches!(self, Traversal::Testing | Traversal::Retesting { .. })
        } else {
            counters_changed
        }
    }

    #[inline]
    pub fn on_option_sent(&mut self) {
        if let Traversal::Retesting { sent } = self {
            seldom();
            *sent = sent.saturating_add(1);
        }
    }

    /// The peer has sent something that is not a repeat.
    #[inline]
    pub fn on_progress(&mut self) {
        if !matches!(self, Traversal::Passes) {
            self.on_progress_in_test();
        }
    }

    #[cold]
    #[inline(never)]
    fn on_progress_in_test(&mut self) {
        match *self {
            Traversal::Testing | Traversal::Retesting { sent: RETEST_LENGTH.. } => {
                *self = Traversal::Passes
            }
            Traversal::Paused => *self = Traversal::Retesting { sent: 0 },
            _ => {}
        }
    }

    /// The peer repeated itself after backing off several times. Random loss seldom does that, and a
    /// path that has begun to drop the option always does, so the option goes on trial again.
    pub fn on_stall(&mut self) {
        if *self == Traversal::Passes {
            *self = Traversal::Paused;
        }
    }

    /// We timed out, or the peer repeated itself. Returns whether the option is now given up.
    pub fn on_loss(&mut self) -> bool {
        let given_up = matches!(self, Traversal::Retesting { sent: 1.. });
        match self {
            Traversal::Testing => *self = Traversal::Paused,
            _ if given_up => *self = Traversal::Blocked,
            _ => {}
        }
        given_up
    }
}
