//! Whether segments that carry our AccECN option get through (RFC 9768 §3.2.3.2.2).
//!
//! One loss in the handshake is more likely congestion than a middlebox. So the first pauses the
//! option, and only a loss that follows its return stops it for good.

use tidemark_wire::hint::unlikely;

/// Options that must be sent with no sign of loss before a retest is passed: more than a peer's
/// initial window could draw without hearing any of them.
const RETEST_LENGTH: u8 = 32;

/// One of the states below. Up to [`RETEST_LENGTH`], it is a retest that has sent so many options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct OptionPathCheck(u8);

impl OptionPathCheck {
    const RETESTING: Self = Self(0);
    const RETESTED: Self = Self(RETEST_LENGTH);
    /// Every segment carries the option, so any answer shows that it passes.
    pub const TESTING: Self = Self(RETEST_LENGTH + 1);
    const PAUSED: Self = Self(RETEST_LENGTH + 2);
    const PASSES: Self = Self(RETEST_LENGTH + 3);
    pub const BLOCKED: Self = Self(RETEST_LENGTH + 4);

    #[inline]
    pub fn wants_option(self, counters_changed: bool) -> bool {
        if unlikely(self != Self::PASSES) {
            self == Self::TESTING || self.0 <= RETEST_LENGTH
        } else {
            counters_changed
        }
    }

    #[inline]
    pub fn on_option_sent(&mut self) {
        if unlikely(self.0 < RETEST_LENGTH) {
            self.0 += 1;
        }
    }

    /// The peer has sent something that is not a repeat.
    #[inline(always)]
    pub fn on_progress(&mut self) {
        if unlikely(self.0 < Self::PASSES.0) {
            match *self {
                Self::TESTING | Self::RETESTED => *self = Self::PASSES,
                Self::PAUSED => *self = Self::RETESTING,
                _ => {}
            }
        }
    }

    /// The peer repeated itself after backing off several times. Random loss seldom does that, and a
    /// path that has begun to drop the option always does, so the option is tested again.
    pub fn on_stall(&mut self) {
        if *self == Self::PASSES {
            *self = Self::PAUSED;
        }
    }

    /// We timed out, or the peer repeated itself. Returns whether the option is now given up.
    pub fn on_loss(&mut self) -> bool {
        let given_up = (1..=RETEST_LENGTH).contains(&self.0);
        match *self {
            Self::TESTING => *self = Self::PAUSED,
            _ if given_up => *self = Self::BLOCKED,
            _ => {}
        }
        given_up
    }
}
