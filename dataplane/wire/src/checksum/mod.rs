//! The Internet checksum (RFC 1071).

mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::ops::{Add, AddAssign};

#[cfg(not(target_arch = "x86_64"))]
use portable as routines;
#[cfg(target_arch = "x86_64")]
use x86 as routines;

/// A ones'-complement sum of big-endian words, with its carries not yet folded in.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    /// The sum of `bytes`, which start at an even offset of what is being summed.
    #[inline(always)]
    pub fn of(bytes: &[u8]) -> Sum {
        Sum::from_native(routines::sum(bytes))
    }

    /// Copies `source` to the start of `target` and sums it in the same pass.
    ///
    /// # Panics
    /// If `target` is the shorter.
    #[inline(always)]
    pub fn of_copy(target: &mut [u8], source: &[u8]) -> Sum {
        Sum::from_native(routines::copy_and_sum(target, source))
    }

    /// As [`Sum::of`], without the dispatch: for headers of a few words.
    #[inline(always)]
    pub fn of_header(bytes: &[u8]) -> Sum {
        Sum::from_native(portable::sum(bytes))
    }

    /// The sum of an IPv6 address.
    #[inline(always)]
    pub(crate) fn of_address(address: crate::Ip) -> Sum {
        let (upper, lower) = address.halves();
        let (sum, carry) = upper.overflowing_add(lower);
        Sum((sum >> 32) + (sum & 0xffff_ffff) + u64::from(carry))
    }

    /// The sum that the same bytes make when they start at `offset`.
    #[inline]
    pub fn at(self, offset: usize) -> Sum {
        if offset.is_multiple_of(2) { self } else { Sum(self.fold().swap_bytes().into()) }
    }

    /// Whether nothing but zeros has been added.
    #[inline]
    pub fn is_zero(self) -> bool {
        self.0 == 0
    }

    /// The sum in 16 bits.
    #[inline]
    pub fn fold(self) -> u16 {
        let half = (self.0.wrapping_add(self.0.rotate_left(32)) >> 32) as u32;
        (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
    }

    /// The value for a checksum field that was summed as zero.
    #[inline]
    pub fn checksum(self) -> u16 {
        !self.fold()
    }

    /// Whether a sum that includes its checksum field is right. Folding keeps the remainder by 0xffff,
    /// and testing that takes one multiplication.
    #[inline]
    pub fn is_valid(self) -> bool {
        // Times the inverse of 0xffff modulo 2^64, a multiple gives its quotient, and nothing else is so small.
        const INVERSE: u64 = 0xfffe_fffe_fffe_ffff;
        self.0.wrapping_mul(INVERSE).wrapping_sub(1) < u64::MAX / 0xffff
    }

    /// Whether an IPv4 header with no options has the right checksum. Byte order makes no difference.
    #[inline(always)]
    pub fn is_valid_header(header: &[u8; 20]) -> bool {
        let word = |at| u32::from_ne_bytes(crate::array(header, at));
        (Sum::default() + word(0) + word(4) + word(8) + word(12) + word(16)).is_valid()
    }

    /// Words summed in the wrong byte order give the right sum in the wrong order (RFC 1071 §2).
    #[inline(always)]
    fn from_native(sum: u32) -> Sum {
        Sum(u32::from_be(sum).into())
    }
}

impl Add for Sum {
    type Output = Sum;
    #[inline]
    fn add(self, other: Sum) -> Sum {
        Sum(self.0 + other.0)
    }
}

impl Add<u32> for Sum {
    type Output = Sum;
    #[inline]
    fn add(self, word: u32) -> Sum {
        Sum(self.0 + u64::from(word))
    }
}

impl<T> AddAssign<T> for Sum
where
    Sum: Add<T, Output = Sum>,
{
    #[inline]
    fn add_assign(&mut self, other: T) {
        *self = *self + other;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    pub(super) fn by_definition(bytes: &[u8]) -> u16 {
        bytes.chunks(2).fold(0u16, |sum, pair| {
            let word = u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]);
            let (sum, carry) = sum.overflowing_add(word);
            sum + u16::from(carry)
        })
    }

    #[test]
    fn the_example_of_rfc_1071_sums_to_ddf2() {
        assert_eq!(Sum::of(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]).fold(), 0xddf2);
    }

    #[test]
    fn a_megabyte_of_ones_overflows_no_accumulator() {
        assert_eq!(Sum::of(&vec![0xff; 1 << 20]).fold(), 0xffff);
    }

    proptest! {
        #[test]
        fn a_sum_is_valid_just_when_it_folds_to_all_ones(quotient in 0..1u64 << 40, rest in 0..3u64, any in 0..1u64 << 56) {
            for sum in [0, 0xffff, quotient * 0xffff + rest, any].map(Sum) {
                prop_assert_eq!(sum.is_valid(), sum.fold() == 0xffff);
            }
        }

        #[test]
        fn any_split_of_any_bytes_sums_as_defined(
            bytes in prop::collection::vec(any::<u8>(), 0..3000),
            cut in any::<prop::sample::Index>(),
        ) {
            let expected = by_definition(&bytes);
            prop_assert_eq!(Sum::of_header(&bytes).fold(), expected);
            let (head, tail) = bytes.split_at(cut.index(bytes.len() + 1));
            let mut copy = vec![0; tail.len()];
            let sum = Sum::of(head) + Sum::of_copy(&mut copy, tail).at(head.len());
            prop_assert_eq!(sum.fold(), expected);
            prop_assert_eq!(&copy[..], tail);
        }
    }
}
