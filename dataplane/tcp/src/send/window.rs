//! The window that the peer offers (RFC 9293 §3.8.6).

use crate::options::timestamps::is_before;
use crate::seq::Seq;
use tidemark_wire::hint::unlikely;

/// The largest shift (RFC 7323 §2.3).
pub(crate) const MAX_SHIFT: u8 = 14;

/// Windows are kept as they came, unscaled, which takes a quarter of the space.
#[derive(Default)]
#[repr(Rust, packed)]
pub(crate) struct SendWindow {
    /// SND.WL1. SND.WL2 is not needed: it never exceeds SND.UNA, and older ACKs do not come here.
    updated_by: u32,
    field: u16,
    largest_field: u16,
    /// The shift that `field` is under: zero while it is still the SYN's.
    shift: u8,
    agreed_shift: u8,
}

impl SendWindow {
    /// The window of a SYN, which is never scaled.
    #[inline]
    pub fn new(seq: u32, field: u16, agreed_shift: u8) -> SendWindow {
        SendWindow { updated_by: seq, field, largest_field: field, shift: 0, agreed_shift }
    }

    /// Whether it was last set by a segment with this sequence number.
    #[inline]
    pub fn is_from(&self, seq: u32) -> bool {
        self.updated_by == seq
    }

    /// Lowers the shift, before any window has come under it.
    #[inline]
    pub fn limit_shift(&mut self, most: u8) {
        self.agreed_shift = self.agreed_shift.min(most);
    }

    #[inline]
    pub fn is_shut(&self) -> bool {
        self.field == 0
    }

    /// SND.WND.
    #[inline]
    pub fn size(&self) -> u64 {
        u64::from(self.field) << self.shift
    }

    /// How far past SND.UNA the peer may be taken to accept a segment. Scaling can move the edge back by
    /// a unit without the peer meaning it (RFC 7323 §2.4).
    #[inline]
    pub fn reach(&self) -> u64 {
        (u64::from(self.field) + u64::from(self.field > 0)) << self.shift
    }

    /// MAX.SND.WND (RFC 5961 §5.2).
    #[inline]
    pub fn largest(&self) -> u64 {
        u64::from(self.largest_field) << self.shift
    }

    /// Whether `field` repeats the last window, as a duplicate ACK must (RFC 5681 §2).
    #[inline]
    pub fn is_unchanged(&self, field: u16) -> bool {
        u64::from(field) << self.agreed_shift == self.size()
    }

    /// Takes the window of a segment whose ACK is at or past SND.UNA. One that acknowledges new data
    /// always counts, since the old window was measured from the old SND.UNA.
    #[inline(always)]
    pub fn update(&mut self, seq: Seq, field: u16, newly_acked: u64) {
        if newly_acked > 0 || !is_before(seq.wire(), self.updated_by) {
            self.updated_by = seq.wire();
            if unlikely((field, self.agreed_shift) != (self.field, self.shift)) {
                self.largest_field = self
                    .largest_field
                    .unbounded_shr((self.agreed_shift - self.shift).into())
                    .max(field);
                (self.field, self.shift) = (field, self.agreed_shift);
            }
        }
    }
}
