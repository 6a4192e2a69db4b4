//! Released names that now forward to others.

use crate::hint::{cold_path, unlikely};

/// [`cold_path`].
#[deprecated = "use `cold_path`"]
#[inline(always)]
pub fn seldom() {
    cold_path();
}

/// [`unlikely`].
#[deprecated = "use `unlikely`"]
#[inline(always)]
pub fn rarely(condition: bool) -> bool {
    unlikely(condition)
}
