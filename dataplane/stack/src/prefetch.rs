//! Asking for memory before it is needed.

const CACHE_LINE: usize = 64;

/// Starts loading every cache line of `value`, which need not exist.
#[inline(always)]
pub(crate) fn prefetch<T>(value: *const T) {
    let start = value.cast::<i8>();
    for offset in (0..size_of::<T>()).step_by(CACHE_LINE) {
        line(start.wrapping_add(offset));
    }
    if size_of::<T>() > align_of::<T>() {
        line(start.wrapping_add(size_of::<T>() - 1));
    }
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn line(address: *const i8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: a prefetch is only a hint, and SSE is part of x86-64.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address) }
}

#[cfg(not(target_arch = "x86_64"))]
fn line(_: *const i8) {}
