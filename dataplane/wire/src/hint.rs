//! Telling the compiler which way a branch on the packet path mostly goes. With no profile it guesses,
//! and puts jumps and spills where every packet pays for them.

#[allow(deprecated)]
pub use crate::compat::{rarely, seldom};

/// Marks the branch that it is in as seldom taken.
#[cold]
#[inline(always)]
pub fn cold_path() {}

/// `condition`, which is seldom true.
#[inline(always)]
pub fn unlikely(condition: bool) -> bool {
    if condition {
        cold_path();
    }
    condition
}
