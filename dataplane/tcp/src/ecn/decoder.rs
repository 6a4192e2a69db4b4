//! Turns ACE fields and options back into marks (RFC 9768 §3.2.2.5.2, Appendix A).
//!
//! ACE counts modulo eight, so an ACK that covers eight packets or more may hide whole wraps. The
//! option's byte count settles how many. Without it, the decoder takes the count nearest to the
//! prevailing marking rate, unless even the least possible count is unlikely at that rate: then
//! conditions have changed, and it takes the worst case. A rate that is read in this way confirms
//! itself, so two signs overrule it: a surprise that fits full marking, and an ACE that stands still.

use tidemark_wire::hint::unlikely;

const ACE_MODULUS: u32 = 8;
const OPTION_MODULUS: u32 = 1 << 24;
/// A rate of one, in the units of `Decoder::rate`.
const ALL: u32 = 1 << 15;
/// The marking rate averages over about this many packets.
const RATE_PACKETS: u32 = 64;
/// This many long ACKs in a row that leave ACE unmoved show that marking has stopped. Between no
/// marking and full marking, each has about one chance in eight.
const STILL_ACKS: u8 = 3;

/// What an ACK newly reports as delivered, cumulatively or by SACK, by the transmit records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    /// Bytes of sequence space.
    pub bytes: u64,
    /// The packets that carried them.
    pub packets: u32,
}

impl Delivery {
    /// Whether ACE would stand still if every packet were marked.
    #[inline]
    pub fn could_hide_all_marks(self) -> bool {
        self.packets > 0 && self.packets.is_multiple_of(ACE_MODULUS)
    }
}

/// What one ACK's feedback means.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decoded {
    /// Packets newly marked.
    pub packets: u32,
    /// Bytes newly marked: from the option, or else estimated (Appendix A.3).
    pub bytes: u64,
    /// Whether ACE could have wrapped and no option said whether it had.
    pub ambiguous: bool,
    /// Whether the option counts marked bytes where ACE cannot have counted a mark (§3.2.3.2.5).
    pub inconsistent: bool,
}

/// The sender's copy of the peer's counters.
#[derive(Clone, Debug)]
#[repr(Rust, packed)]
pub struct Decoder {
    /// s.ceb.
    marked_bytes: u32,
    /// Marked bytes that were estimated since the last option, which the next option includes.
    estimated_bytes: u32,
    rate: u16,
    /// s.cep.
    marked_packets: u8,
    /// Long ACKs since ACE last moved, other than those that full marking explains.
    still: u8,
}

impl Default for Decoder {
    /// §3.2.1.
    fn default() -> Decoder {
        Decoder { marked_bytes: 0, estimated_bytes: 0, rate: 0, marked_packets: 5, still: 0 }
    }
}

/// Appendix A.2.1's dSafer.cep: the most marks among `packets` that move ACE by `least`.
pub fn worst_case(packets: u32, least: u32) -> u32 {
    least + packets.saturating_sub(least) / ACE_MODULUS * ACE_MODULUS
}

/// The count nearest to `expected` that moves ACE by `least`. A tie goes to the greater.
fn nearest(expected: u32, least: u32) -> u32 {
    worst_case(expected + ACE_MODULUS / 2, least)
}

impl Decoder {
    /// The handshake encoding reported a marked SYN-ACK (Table 4).
    pub(super) fn on_marked_syn_ack(&mut self) {
        self.marked_packets += 1;
    }

    /// Whether an ACK with these fields reports no mark and can hide none, so that [`Decoder::decode`] would find
    /// nothing and change nothing.
    #[inline(always)]
    pub(super) fn is_quiet(&self, ace: u8, ce_bytes: Option<u32>, delivery: Delivery) -> bool {
        !unlikely(ace != self.marked_packets % ACE_MODULUS as u8)
            && !unlikely(self.rate != 0)
            && match ce_bytes {
                Some(field) => !unlikely(field != self.marked_bytes % OPTION_MODULUS),
                None => delivery.packets < ACE_MODULUS,
            }
    }

    /// Reads an ACK that no other has superseded: its ACE field, and ECEB if it has one.
    #[inline(always)]
    pub fn decode(
        &mut self,
        ace: u8,
        ce_bytes: Option<u32>,
        delivery: Delivery,
        mss: u64,
    ) -> Decoded {
        let least = u32::from(ace.wrapping_sub(self.marked_packets)) % ACE_MODULUS;
        let new_bytes =
            ce_bytes.map(|field| field.wrapping_sub(self.marked_bytes) % OPTION_MODULUS);
        if least == 0 && self.rate == 0 && new_bytes.unwrap_or(0) == 0 {
            let ambiguous = new_bytes.is_none() && delivery.packets >= ACE_MODULUS;
            return Decoded { ambiguous, ..Decoded::default() };
        }
        self.decode_change(least, new_bytes, delivery, mss)
    }

    #[inline(never)]
    fn decode_change(
        &mut self,
        least: u32,
        new_bytes: Option<u32>,
        delivery: Delivery,
        mss: u64,
    ) -> Decoded {
        let size = delivery.bytes.checked_div(delivery.packets.into()).unwrap_or(mss).max(1);
        let plausible = delivery.bytes + u64::from(self.estimated_bytes);
        let decoded = match new_bytes {
            // The counter cannot have gone forward this far, so it went back: the ACK is an old one.
            Some(bytes) if bytes >= OPTION_MODULUS / 2 && u64::from(bytes) > 2 * plausible => {
                return Decoded::default();
            }
            Some(bytes) => self.with_option(least, bytes, delivery.packets, size, mss),
            None => self.without_option(least, delivery.packets, size),
        };
        self.marked_packets = self.marked_packets.wrapping_add(decoded.packets as u8);
        self.learn(decoded.packets, delivery.packets);
        decoded
    }

    fn with_option(
        &mut self,
        least: u32,
        new_bytes: u32,
        covered: u32,
        size: u64,
        mss: u64,
    ) -> Decoded {
        self.marked_bytes = self.marked_bytes.wrapping_add(new_bytes);
        let in_step = self.estimated_bytes == 0;
        let bytes = u64::from(new_bytes.saturating_sub(self.estimated_bytes));
        self.estimated_bytes = 0;
        let most = worst_case(covered, least);
        let mut packets = nearest((bytes / size) as u32, least).min(most);
        // Appendix A.2.2: no marked packet held more than one MSS.
        if u64::from(packets) * mss < bytes && packets < most {
            packets += ACE_MODULUS;
        }
        Decoded {
            packets,
            bytes,
            ambiguous: false,
            inconsistent: in_step && bytes > 0 && most == 0,
        }
    }

    fn without_option(&mut self, least: u32, covered: u32, size: u64) -> Decoded {
        let most = worst_case(covered, least);
        let fits_full_marking = most == covered && u32::from(self.rate) >= ALL - ALL / 8;
        if least > 0 {
            self.still = 0;
        } else if most > 0 && !fits_full_marking {
            self.still += 1;
            if self.still == STILL_ACKS {
                (self.rate, self.still) = (0, 0);
            }
        }
        let expected = (u64::from(covered) * u64::from(self.rate) / u64::from(ALL)) as u32;
        let surprising = least > expected + 3 * expected.isqrt() + 3;
        let packets = if surprising { most } else { nearest(expected, least).min(most) };
        // All were marked, but for one that may have been sent Not-ECT to show it.
        if surprising && covered >= ACE_MODULUS && packets + 1 >= covered {
            self.rate = ALL as u16;
        }
        let bytes = u64::from(packets) * size;
        self.estimated_bytes =
            self.estimated_bytes.saturating_add(bytes.min(u32::MAX.into()) as u32);
        Decoded { packets, bytes, ambiguous: most > least, inconsistent: false }
    }

    fn learn(&mut self, marked: u32, covered: u32) {
        if covered > 0 {
            let sample =
                (u64::from(marked.min(covered)) * u64::from(ALL) / u64::from(covered)) as u32;
            let weight = covered.min(RATE_PACKETS / 2);
            self.rate = ((u32::from(self.rate) * (RATE_PACKETS - weight) + sample * weight)
                / RATE_PACKETS) as u16;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is read without options from ACKs that each cover so many packets, so many of them marked.
    fn read(acks: &[(u32, u32)]) -> Vec<u32> {
        let (mut decoder, mut counter) = (Decoder::default(), 5);
        let read = |&(packets, marked): &(u32, u32)| {
            counter += marked;
            let delivery = Delivery { bytes: u64::from(packets) * 1000, packets };
            decoder.decode((counter % ACE_MODULUS) as u8, None, delivery, 1000).packets
        };
        acks.iter().map(read).collect()
    }

    #[test]
    fn one_unmarked_packet_reveals_full_marking_which_is_then_read_in_full() {
        for n in [8, 16, 64] {
            let acks = [(n, n), (n, n - 1), (n, n), (n, n), (n, n), (n, n)];
            assert_eq!(read(&acks), [0, n - 1, n, n, n, n]);
        }
    }

    #[test]
    fn a_still_ace_ends_the_belief_in_marking() {
        let acks = [(64, 63), (60, 0), (60, 0), (60, 0), (64, 0), (64, 1)];
        assert_eq!(read(&acks), [63, 56, 56, 0, 0, 1]);
    }

    #[test]
    fn an_option_that_returns_after_half_its_range_was_marked_is_not_taken_for_an_old_one() {
        let (mut decoder, one) = (Decoder::default(), Delivery { bytes: 1000, packets: 1 });
        let ace = |marks: u32| ((5 + marks) % ACE_MODULUS) as u8;
        for marks in 1..9000 {
            assert_eq!(decoder.decode(ace(marks), None, one, 1000).packets, 1);
        }
        let decoded = decoder.decode(ace(9000), Some(9_000_000), one, 1000);
        assert_eq!((decoded.packets, decoded.bytes), (1, 1000));
    }

    #[test]
    fn an_ack_is_quiet_only_if_it_can_hide_no_mark() {
        let decoder = Decoder { marked_bytes: (1 << 24) + 100, ..Decoder::default() };
        for (ce_bytes, packets, is_quiet) in
            [(None, 7, true), (None, 8, false), (Some(100), 64, true), (Some(1), 1, false)]
        {
            let delivery = Delivery { bytes: 1000, packets };
            assert_eq!(decoder.is_quiet(5, ce_bytes, delivery), is_quiet, "{ce_bytes:?} {packets}");
        }
    }
}
