//! Telling the compiler which way a branch on the packet path mostly goes. With no profile it guesses,
//! and puts jumps and spills where every packet pays for them.

/// Marks the branch that it is in as seldom taken.
#[cold]
#[inline(always)]
pub fn seldom() {}

/// `condition`, which is seldom true.
#[inline(always)]
pub fn rarely(condition: bool) -> bool {
    if condition {
        seldom();
    }
    condition
}
