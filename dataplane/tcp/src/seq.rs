//! Sequence numbers. They are 64 bits wide inside, so they never wrap and compare as integers.

use std::ops::{Add, AddAssign, Sub};

/// A position in one direction's sequence space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Seq(u64);

impl Seq {
    /// Numbers start from here, so that the largest window fits both before and after them.
    pub const ORIGIN: u64 = 1 << 62;

    /// An initial sequence number. Above its 32 bits are the next 24 that it has if 64 are agreed.
    #[inline]
    pub fn initial(wire: u32) -> Seq {
        Seq(Seq::ORIGIN | u64::from(!wire & 0xff_ffff) << 32 | u64::from(wire))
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
    pub const ALL: Block = Block { start: Seq(0), end: Seq(u64::MAX) };

    /// The part of `blocks` that `edges` fills.
    #[inline]
    pub fn fill(blocks: &mut [Block], edges: impl Iterator<Item = (Seq, Seq)>) -> &[Block] {
        let filled = blocks
            .iter_mut()
            .zip(edges)
            .map(|(block, (start, end))| *block = Block { start, end })
            .count();
        &blocks[..filled]
    }

    /// Its edges as a SACK option has them.
    #[inline]
    pub fn wire(&self) -> (u32, u32) {
        (self.start.wire(), self.end.wire())
    }

    #[inline]
    pub fn len(self) -> u64 {
        self.end - self.start
    }

    #[inline]
    pub fn covers(self, other: Block) -> bool {
        self.start <= other.start && other.end <= self.end
    }
}
