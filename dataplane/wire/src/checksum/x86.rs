//! AVX2 and AVX-512 sums, chosen at run time. Each gives a sum of native-order words.
//!
//! A 32-bit lane takes two 16-bit words a step, so it holds 2^15 steps; [`LONGEST`] stays below that.

use std::arch::x86_64::*;
use std::sync::atomic::{AtomicU8, Ordering};

const LONGEST: usize = 1 << 17;

const UNKNOWN: u8 = 0;
const PORTABLE: u8 = 1;
const AVX2: u8 = 2;
const AVX512: u8 = 3;

static LEVEL: AtomicU8 = AtomicU8::new(UNKNOWN);

#[cold]
fn detect() -> u8 {
    let level = if is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("bmi2") {
        AVX512
    } else if is_x86_feature_detected!("avx2") {
        AVX2
    } else {
        PORTABLE
    };
    LEVEL.store(level, Ordering::Relaxed);
    level
}

#[inline]
pub(super) fn sum(bytes: &[u8]) -> Option<u64> {
    dispatch::<false>(&mut [], bytes)
}

#[inline]
pub(super) fn copy_and_sum(target: &mut [u8], source: &[u8]) -> Option<u64> {
    dispatch::<true>(target, source)
}

#[inline(always)]
fn dispatch<const COPY: bool>(target: &mut [u8], source: &[u8]) -> Option<u64> {
    let level = match LEVEL.load(Ordering::Relaxed) {
        UNKNOWN => detect(),
        level => level,
    };
    match level {
        _ if source.len() > LONGEST => None,
        // SAFETY: `detect` found these features on this processor.
        AVX512 => Some(unsafe { avx512::<COPY>(target, source) }),
        // SAFETY: as above.
        AVX2 => Some(unsafe { avx2::<COPY>(target, source) }),
        _ => None,
    }
}

#[target_feature(enable = "avx512bw,bmi2")]
fn avx512<const COPY: bool>(target: &mut [u8], source: &[u8]) -> u64 {
    assert!(!COPY || target.len() == source.len());
    let low_word = _mm512_set1_epi32(0xffff);
    let words = |v| _mm512_add_epi32(_mm512_and_si512(v, low_word), _mm512_srli_epi32::<16>(v));
    let mut lanes = _mm512_setzero_si512();
    let mut at = 0;
    while at + 64 < source.len() {
        // SAFETY: 64 bytes from `at` lie within `source`, and within `target` when copying.
        unsafe {
            let block = _mm512_loadu_si512(source.as_ptr().add(at).cast());
            if COPY {
                _mm512_storeu_si512(target.as_mut_ptr().add(at).cast(), block);
            }
            lanes = _mm512_add_epi32(lanes, words(block));
        }
        at += 64;
    }
    let mask = _bzhi_u64(u64::MAX, (source.len() - at) as u32);
    // SAFETY: the mask covers only the bytes that remain, and masked-out bytes are not accessed.
    unsafe {
        let block = _mm512_maskz_loadu_epi8(mask, source.as_ptr().add(at).cast());
        if COPY {
            _mm512_mask_storeu_epi8(target.as_mut_ptr().add(at).cast(), mask, block);
        }
        lanes = _mm512_add_epi32(lanes, words(block));
    }
    // 2^16 words of at most 2^16 - 1 fit in 32 bits.
    u64::from(_mm512_reduce_add_epi32(lanes) as u32)
}

#[target_feature(enable = "avx2")]
fn avx2<const COPY: bool>(target: &mut [u8], source: &[u8]) -> u64 {
    assert!(!COPY || target.len() == source.len());
    let low_word = _mm256_set1_epi32(0xffff);
    let mut lanes = _mm256_setzero_si256();
    let mut at = 0;
    while at + 32 <= source.len() {
        // SAFETY: 32 bytes from `at` lie within `source`, and within `target` when copying.
        let block = unsafe {
            let block = _mm256_loadu_si256(source.as_ptr().add(at).cast());
            if COPY {
                _mm256_storeu_si256(target.as_mut_ptr().add(at).cast(), block);
            }
            block
        };
        let words =
            _mm256_add_epi32(_mm256_and_si256(block, low_word), _mm256_srli_epi32::<16>(block));
        lanes = _mm256_add_epi32(lanes, words);
        at += 32;
    }
    if COPY {
        target[at..].copy_from_slice(&source[at..]);
    }
    let four = _mm_add_epi32(_mm256_castsi256_si128(lanes), _mm256_extracti128_si256::<1>(lanes));
    let two = _mm_add_epi32(four, _mm_shuffle_epi32::<0b01_00_11_10>(four));
    let one = _mm_add_epi32(two, _mm_shuffle_epi32::<0b10_11_00_01>(two));
    u64::from(_mm_cvtsi128_si32(one) as u32) + super::portable(&source[at..])
}

#[cfg(test)]
mod tests {
    use super::super::{Sum, tests::by_definition};
    use super::*;

    #[test]
    fn every_routine_of_this_processor_agrees_at_every_length() {
        let bytes: Vec<u8> = (0..LONGEST).map(|i| 0xff - (i * i % 7) as u8).collect();
        for len in (0..300).chain([1448, 9000, LONGEST]) {
            let source = &bytes[..len];
            let mut copy = vec![0; len];
            for level in AVX2..=detect() {
                copy.fill(0);
                // SAFETY: `detect` found this level, and each level includes those below it.
                let sum = unsafe {
                    if level == AVX2 {
                        avx2::<true>(&mut copy, source)
                    } else {
                        avx512::<true>(&mut copy, source)
                    }
                };
                assert_eq!(Sum::from_native(sum).fold(), by_definition(source), "{level}: {len}");
                assert_eq!(copy, source);
            }
            assert_eq!(Sum::of(source).fold(), by_definition(source));
        }
    }
}
