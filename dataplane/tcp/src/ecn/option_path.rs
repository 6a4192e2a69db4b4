//! Whether segments that carry our AccECN option get through (RFC 9768 §3.2.3.2.2).
//!
//! One loss in the handshake is more likely congestion than a middlebox. So the first pauses the
//! option, and only a loss that follows its return stops it for good.

use tidemark_wire::hint::{cold_path, unlikely};

/// Options that must be sent with no sign of loss before a retest is passed: more than a peer's
/// initial window could draw without hearing any of them.
const RETEST_LENGTH: u8 = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum OptionPathCheck {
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

impl OptionPathCheck {
    #[inline]
    pub fn wants_option(self, counters_changed: bool) -> bool {
        if unlikely(!matches!(self, OptionPathCheck::Passes)) {
            matches!(self, OptionPathCheck::Testing | OptionPathCheck::Retesting { .. })
        } else {
            counters_changed
        }
    }

    #[inline]
    pub fn on_option_sent(&mut self) {
        if let OptionPathCheck::Retesting { sent } = self {
            cold_path();
            *sent = sent.saturating_add(1);
        }
    }

    /// The peer has sent something that is not a repeat.
    #[inline]
    pub fn on_progress(&mut self) {
        if !matches!(self, OptionPathCheck::Passes) {
            self.on_progress_in_test();
        }
    }

    #[cold]
    #[inline(never)]
    fn on_progress_in_test(&mut self) {
        match *self {
            OptionPathCheck::Testing | OptionPathCheck::Retesting { sent: RETEST_LENGTH.. } => {
                *self = OptionPathCheck::Passes
            }
            OptionPathCheck::Paused => *self = OptionPathCheck::Retesting { sent: 0 },
            _ => {}
        }
    }

    /// The peer repeated itself after backing off several times. Random loss seldom does that, and a
    /// path that has begun to drop the option always does, so the option is tested again.
    pub fn on_stall(&mut self) {
        if *self == OptionPathCheck::Passes {
            *self = OptionPathCheck::Paused;
        }
    }

    /// We timed out, or the peer repeated itself. Returns whether the option is now given up.
    pub fn on_loss(&mut self) -> bool {
        let given_up = matches!(self, OptionPathCheck::Retesting { sent: 1.. });
        match self {
            OptionPathCheck::Testing => *self = OptionPathCheck::Paused,
            _ if given_up => *self = OptionPathCheck::Blocked,
            _ => {}
        }
        given_up
    }
}
