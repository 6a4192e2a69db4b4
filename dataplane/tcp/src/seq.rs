//! Sequence numbers. They are 64 bits wide inside, so they never wrap and compare as integers.

use std::ops::{Add, AddAssign, Sub};

/// A position in one direction's sequence space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Seq(u64);

impl Seq {
    /// An initial sequence number. It starts far from zero so that what lies before it exists.
    #[inline]
    pub fn initial(wire: u32) -> Seq {
        Seq(1 << 48 | u64::from(wire))
    }

    /// The number nearest to this one whose low 32 bits are `wire`. All wrapping is handled here.
    #[inline]
    pub fn nearest(self, wire: u32) -> Seq {
        Seq(self.0.wrapping_add_signed((wire.wrapping_sub(self.wire()) as i32).into()))
    }

    /// The bytes since `earlier`, which is known to be no later.
    #[inline(always)]
    pub fn since(self, earlier: Seq) -> u64 {
        self.0 - earlier.0
    }

    /// The form on the wire.
    #[inline]
    pub fn wire(self) -> u32 {
        self.0 as u32
    }

    /// The position as a plain number, for indexing buffers.
    #[inline]
    pub fn position(self) -> u64 {
        self.0
    }
}

impl Add<u64> for Seq {
    type Output = Seq;
    #[inline]
    fn add(self, bytes: u64) -> Seq {
        Seq(self.0 + bytes)
    }
}

impl AddAssign<u64> for Seq {
    #[inline]
    fn add_assign(&mut self, bytes: u64) {
        self.0 += bytes;
    }
}

impl Sub<u64> for Seq {
    type Output = Seq;
    #[inline]
    fn sub(self, bytes: u64) -> Seq {
        Seq(self.0.saturating_sub(bytes))
    }
}

/// The bytes from `earlier` up to this one: zero if `earlier` is not earlier.
impl Sub for Seq {
    type Output = u64;
    #[inline]
    fn sub(self, earlier: Seq) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// The numbers from `start` up to, but not including, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Block {
    pub start: Seq,
    pub end: Seq,
}

impl Block {
    #[inline]
    pub fn len(self) -> u64 {
        self.end - self.start
    }

    #[inline]
    pub fn covers(self, other: Block) -> bool {
        self.start <= other.start && other.end <= self.end
    }
}
