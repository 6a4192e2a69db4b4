//! SYN cookies (RFC 4987 §3.6): what a SYN offered, in ten bits of our initial sequence number.
//!
//! Timestamps need no bit, since the ACK has the option if they were agreed. The ECN mode has two, so
//! that it survives even when the ACK that comes back carries data rather than the handshake encoding
//! that RFC 9768 §5.1 relies on.

use tidemark_wire::tcp::{Flags, Header, Segment};

use crate::send::window::MAX_SHIFT;

/// The sizes that a cookie can hold. A peer's is rounded down to one of them.
const SIZES: [u16; 8] = [0, 536, 1220, 1360, 1440, 1460, 8940, 8960];
const NO_SHIFT: u16 = 15;
/// AE, CWR and ECE on a SYN: no ECN, classic, AccECN, and one reserved form to stand for all of those.
const REQUESTS: [u8; 4] = [0b000, 0b011, 0b111, 0b101];

/// The part of a SYN that a cookie remembers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer(u16);

impl Offer {
    /// How many bits it takes.
    pub const BITS: u32 = 10;

    /// What `syn` offers. `default_mss` stands in if it names none.
    pub fn of(syn: &Segment, default_mss: u16) -> Offer {
        let size =
            SIZES.partition_point(|size| *size <= syn.options.mss.unwrap_or(default_mss)) - 1;
        let shift = syn.options.window_scale.map_or(NO_SHIFT, |shift| shift.min(MAX_SHIFT).into());
        let request = REQUESTS.iter().position(|ace| *ace == syn.header.flags.ace()).unwrap_or(3);
        Offer(
            size as u16
                | shift << 3
                | u16::from(syn.options.sack_permitted) << 7
                | (request as u16) << 8,
        )
    }

    /// The offer in the low [`Offer::BITS`] of `bits`.
    pub fn from_bits(bits: u32) -> Offer {
        Offer((bits % (1 << Offer::BITS)) as u16)
    }

    /// Its bits.
    pub fn bits(self) -> u32 {
        self.0.into()
    }

    /// The SYN that must have come before `ack`.
    pub(crate) fn syn_before(self, ack: &Segment) -> Segment<'static> {
        let flags = Flags::SYN | Flags::from_ace(REQUESTS[usize::from(self.0 >> 8)]);
        let header = Header { seq: ack.header.seq.wrapping_sub(1), flags, ..Header::default() };
        let mut syn = Segment { header, ..Segment::default() };
        syn.options.mss = Some(SIZES[usize::from(self.0 & 7)]);
        syn.options.window_scale =
            Some(self.0 >> 3 & 15).filter(|shift| *shift != NO_SHIFT).map(|shift| shift as u8);
        syn.options.sack_permitted = self.0 >> 7 & 1 != 0;
        syn.options.timestamps = ack.options.timestamps;
        syn
    }
}
