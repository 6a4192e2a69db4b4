//! Sums of native-order words, for any processor and any length.

#[inline(always)]
pub(super) fn sum(bytes: &[u8]) -> u32 {
    let (words, tail) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    for (to, from) in last.iter_mut().zip(tail) {
        *to = *from;
    }
    let widen = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    let wide = words.iter().map(widen).sum::<u64>() + widen(&last);
    (wide.wrapping_add(wide.rotate_left(32)) >> 32) as u32
}

#[inline]
pub(super) fn copy_and_sum(target: &mut [u8], source: &[u8]) -> u32 {
    target[..source.len()].copy_from_slice(source);
    sum(source)
}
