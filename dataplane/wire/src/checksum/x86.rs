//! AVX2 and AVX-512 sums of native-order words, chosen at run time.

use std::arch::x86_64::*;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use super::portable;
use crate::hint::unlikely;

/// 2^16 words of at most 2^16 - 1 fit in 32 bits.
const LONGEST: usize = 1 << 17;
/// The longest input that needs no loop.
const SHORT: usize = 255;

/// Sums `source` and, if it is a routine that copies, writes it to `target`. Given a reference, the
/// compiler would know that the two are apart, and split the loop into a `memcpy` and a second pass.
///
/// # Safety
/// The processor has the routine's features, `source` is readable, and for a copy, `target` takes as many bytes as `source` has.
type Routine = unsafe fn(source: *const [u8], target: *mut u8) -> u32;

/// The routine that only sums, and the one that also copies. Each replaces itself at its first call.
static CHOSEN: [AtomicPtr<()>; 2] =
    [AtomicPtr::new(choose::<false> as *mut ()), AtomicPtr::new(choose::<true> as *mut ())];

#[inline(always)]
fn chosen<const COPY: bool>() -> Routine {
    // SAFETY: nothing but a `Routine` is ever stored there.
    unsafe { std::mem::transmute::<*mut (), Routine>(CHOSEN[COPY as usize].load(Relaxed)) }
}

#[inline(always)]
pub(super) fn sum(bytes: &[u8]) -> u32 {
    // SAFETY: it does not copy.
    unsafe { run::<false>(bytes, std::ptr::null_mut()) }
}

#[inline(always)]
pub(super) fn copy_and_sum(target: &mut [u8], source: &[u8]) -> u32 {
    // SAFETY: the slicing checks the length.
    unsafe { run::<true>(source, target[..source.len()].as_mut_ptr()) }
}

/// In a build for AVX2, a short input is summed in place, since a call would cost half as much again.
///
/// # Safety
/// For a copy, `target` takes as many bytes as `source` has.
#[inline(always)]
unsafe fn run<const COPY: bool>(source: &[u8], target: *mut u8) -> u32 {
    // SAFETY: the build requires AVX2, or the routine was chosen for this processor.
    unsafe {
        if cfg!(target_feature = "avx2") && !unlikely(!(32..=SHORT).contains(&source.len())) {
            avx2_blocks::<COPY, true>(source, target)
        } else {
            chosen::<COPY>()(source, target)
        }
    }
}

/// The routines that this processor can run, the fastest last.
fn usable<const COPY: bool>() -> impl Iterator<Item = Routine> {
    let wide = is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("bmi2");
    let all: [(Routine, bool); 3] = [
        (plain::<COPY>, true),
        (avx2::<COPY>, is_x86_feature_detected!("avx2")),
        (avx512::<COPY>, wide),
    ];
    all.into_iter().filter_map(|(routine, usable)| usable.then_some(routine))
}

unsafe fn choose<const COPY: bool>(source: *const [u8], target: *mut u8) -> u32 {
    let best = usable::<COPY>().last().unwrap_or(plain::<COPY>);
    CHOSEN[COPY as usize].store(best as *mut (), Relaxed);
    // SAFETY: the processor has its features, and the caller vouches for `target`.
    unsafe { best(source, target) }
}

#[inline(never)]
unsafe fn plain<const COPY: bool>(source: *const [u8], target: *mut u8) -> u32 {
    // SAFETY: the caller vouches for both.
    unsafe {
        if COPY {
            portable::copy_and_sum(std::slice::from_raw_parts_mut(target, source.len()), &*source)
        } else {
            portable::sum(&*source)
        }
    }
}

/// Each 32-bit lane adds its two words whole, which may overflow, and its upper word apart. The
/// difference gives the lower words' sum back.
#[target_feature(enable = "avx512bw,bmi2")]
unsafe fn avx512<const COPY: bool>(source: *const [u8], target: *mut u8) -> u32 {
    let (from, len) = (source.cast::<u8>(), source.len());
    // SAFETY: every block lies within `source`, and so within `target`. The mask covers only the
    // bytes that remain, and masked-out bytes are not accessed.
    unsafe {
        if len > LONGEST {
            return plain::<COPY>(source, target);
        }
        let last = len.saturating_sub(1) & !63;
        let mask = _bzhi_u64(u64::MAX, (len - last) as u32);
        let mut whole = _mm512_maskz_loadu_epi8(mask, from.add(last).cast());
        let mut upper = _mm512_srli_epi32::<16>(whole);
        if COPY {
            _mm512_mask_storeu_epi8(target.add(last).cast(), mask, whole);
        }
        let mut at = 0;
        while at < last {
            let block = _mm512_loadu_si512(from.add(at).cast());
            if COPY {
                _mm512_storeu_si512(target.add(at).cast(), block);
            }
            whole = _mm512_add_epi32(whole, block);
            upper = _mm512_add_epi32(upper, _mm512_srli_epi32::<16>(block));
            at += 64;
        }
        let lower = _mm512_sub_epi32(whole, _mm512_slli_epi32::<16>(upper));
        _mm512_reduce_add_epi32(_mm512_add_epi32(lower, upper)) as u32
    }
}

#[target_feature(enable = "avx2")]
unsafe fn avx2<const COPY: bool>(source: *const [u8], target: *mut u8) -> u32 {
    // SAFETY: the caller vouches for both, and the length is checked.
    unsafe {
        match source.len() {
            32..=SHORT => avx2_blocks::<COPY, true>(source, target),
            len @ 32.. if len <= LONGEST => avx2_blocks::<COPY, false>(source, target),
            _ => plain::<COPY>(source, target),
        }
    }
}

/// Each word is made signed by taking 2^15 from it, so that one instruction adds a lane's two words.
/// With no masked loads of bytes, the last block overlaps the one before it.
///
/// # Safety
/// As for a [`Routine`], with from 32 bytes to [`SHORT`] if `IS_SHORT`, and otherwise to [`LONGEST`].
#[inline(always)]
unsafe fn avx2_blocks<const COPY: bool, const IS_SHORT: bool>(
    source: *const [u8],
    target: *mut u8,
) -> u32 {
    static NEW_BYTES: [[u8; 32]; 2] = [[0; 32], [0xff; 32]];
    let (from, len) = (source.cast::<u8>(), source.len());
    // SAFETY: every block lies within `source`, and so within `target`; the mask lies within its table.
    unsafe {
        // A macro, because a closure would not have the caller's target features.
        macro_rules! take {
            ($at:expr) => {{
                let block = _mm256_loadu_si256(from.add($at).cast());
                if COPY {
                    _mm256_storeu_si256(target.add($at).cast(), block);
                }
                block
            }};
        }
        let (bias, ones) = (_mm256_set1_epi16(i16::MIN), _mm256_set1_epi16(1));
        let mask = _mm256_loadu_si256(NEW_BYTES.as_ptr().byte_add(len % 32).cast());
        let mut last = _mm256_and_si256(take!(len - 32), mask);
        if len % 2 == 1 {
            // The block began at an odd offset, so each byte is in the wrong half of its word.
            last = _mm256_or_si256(_mm256_slli_epi16::<8>(last), _mm256_srli_epi16::<8>(last));
        }
        let mut lanes = _mm256_madd_epi16(_mm256_xor_si256(last, bias), ones);
        macro_rules! add {
            ($at:expr) => {
                lanes = _mm256_add_epi32(
                    lanes,
                    _mm256_madd_epi16(_mm256_xor_si256(take!($at), bias), ones),
                )
            };
        }
        if IS_SHORT {
            for block in 0..SHORT / 32 {
                if block > 0 && len < 32 * (block + 1) {
                    break;
                }
                add!(32 * block);
            }
        } else {
            let mut at = 0;
            while at < len & !255 {
                for block in 0..8 {
                    add!(at + 32 * block);
                }
                at += 256;
            }
            while at < len & !31 {
                add!(at);
                at += 32;
            }
        }
        let four =
            _mm_add_epi32(_mm256_castsi256_si128(lanes), _mm256_extracti128_si256::<1>(lanes));
        let two = _mm_add_epi32(four, _mm_shuffle_epi32::<0b01_00_11_10>(four));
        let sum = _mm_cvtsi128_si32(_mm_add_epi32(two, _mm_shuffle_epi32::<0b10_11_00_01>(two)));
        let words = (len as u32 / 32 + 1) * 16;
        (sum as u32).wrapping_add(words << 15)
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Sum, tests::by_definition};
    use super::*;

    #[test]
    fn every_routine_of_this_processor_agrees_at_every_length() {
        let bytes: Vec<u8> = (0..=LONGEST).map(|i| 0xff - (i * i % 7) as u8).collect();
        for len in (0..300).chain([1448, 9000, LONGEST - 1, LONGEST, LONGEST + 1]) {
            let source = &bytes[..len];
            for (level, (sum, copy_and_sum)) in usable::<false>().zip(usable::<true>()).enumerate()
            {
                let mut copy = vec![0; len + 1];
                // SAFETY: both are usable, and `copy` is longer than `source`.
                let sums = unsafe {
                    [sum(source, std::ptr::null_mut()), copy_and_sum(source, copy.as_mut_ptr())]
                };
                let folded = sums.map(|sum| Sum::from_native(sum).fold());
                assert_eq!(folded, [by_definition(source); 2], "{level}: {len}");
                assert_eq!(copy.split_at(len), (source, &[0][..]));
            }
        }
    }
}
