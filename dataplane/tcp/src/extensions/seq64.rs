//! 64-bit sequence numbers. Inside they are 64 bits wide anyway, so this is only their encoding.

use crate::seq::{Block, Seq};

/// §3.1.
pub(crate) const MAX_WIDE_SHIFT: u8 = 46;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Width {
    Narrow,
    /// Every segment of the handshake so far has had a valid option.
    Offered,
    Wide,
}

impl Width {
    /// §2.2.2: the last segment of the handshake that we receive decides.
    pub fn settle(self, valid: bool) -> Width {
        if self == Width::Offered && valid { Width::Wide } else { Width::Narrow }
    }
}

/// One direction's sequence space. A [`Seq`] has all of the 64-bit ISN but its top byte, which is here.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SeqSpace(u8);

impl SeqSpace {
    /// §2.2.1: the ISN's high half is the inverse of its low half.
    #[inline]
    pub fn from_isn(isn: u32) -> SeqSpace {
        SeqSpace((!isn >> 24) as u8)
    }

    /// All 64 bits, as they go on the wire.
    pub fn number(self, seq: Seq) -> u64 {
        seq.position().wrapping_sub(Seq::ORIGIN).wrapping_add(u64::from(self.0) << 56)
    }

    pub fn high(self, seq: Seq) -> u32 {
        (self.number(seq) >> 32) as u32
    }

    /// The position of `number`, taken modulo 2^64 to be near `near`. One that no window could reach
    /// stays out of reach.
    pub fn locate(self, near: Seq, number: u64) -> Seq {
        match number.wrapping_sub(self.number(near)) as i64 {
            ahead @ 0.. => near + (ahead as u64).min(Seq::ORIGIN),
            behind => near - behind.unsigned_abs(),
        }
    }

    /// What 32-bit SACK blocks can name beside the acknowledgment `ack`: the numbers that share its high
    /// half (§3.2.1).
    pub fn narrow_reach(ack: Seq) -> Block {
        let start = ack - u64::from(ack.wire());
        Block { start, end: start + u64::from(u32::MAX) }
    }
}

pub(crate) fn join(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}
