//! The AccECN receiver: its four counters, and the ACKs that they trigger (RFC 9768 §3.2).

use tidemark_wire::hint::unlikely;
use tidemark_wire::ip::Ecn;
use tidemark_wire::options::Order;
use tidemark_wire::tcp::Writer;

/// The most that ACE may move between two ACKs (§3.2.2.5.1).
const MOST_UNREPORTED: u8 = 7;
/// In `seen`, this bit takes the place of Not-ECT's, which has no counter.
const LAST_WAS_MARKED: u8 = 1;
/// A segment this long is likely to have more behind it.
const LARGE_SEGMENT: usize = 1024;

#[derive(Debug)]
#[repr(Rust, packed)]
pub(super) struct ReceiverCounters {
    /// r.e1b, r.e0b and r.ceb, in the order of their codepoints.
    bytes: [u32; 3],
    /// r.cep.
    packets: u8,
    /// Marks since the last ACK.
    unreported: u8,
    /// A bit for each codepoint that has carried data, and [`LAST_WAS_MARKED`].
    seen: u8,
    /// Whether a byte counter has moved since the last option.
    changed: bool,
}

impl ReceiverCounters {
    /// §3.2.1.
    pub const INITIAL: ReceiverCounters =
        ReceiverCounters { bytes: [1, 1, 0], packets: 5, unreported: 0, seen: 0, changed: false };

    /// §3.2.2.2: a marked SYN-ACK counts, but only once.
    pub fn on_marked_syn_ack(&mut self) {
        if self.packets == ReceiverCounters::INITIAL.packets {
            self.packets += 1;
        }
    }

    #[inline(always)]
    pub fn count_bytes(&mut self, ecn: Ecn, len: usize) {
        if len > 0 && ecn != Ecn::NotEct {
            self.add_bytes(ecn, len);
            self.seen |= 1 << ecn as u8;
        }
    }

    #[inline(always)]
    fn add_bytes(&mut self, ecn: Ecn, len: usize) {
        let index = ecn as usize - 1;
        (self.bytes[index], self.changed) = (self.bytes[index].wrapping_add(len as u32), true);
    }

    /// Until an option has moved, Linux takes an ACK of eight segments or more to hide a wrap of ACE.
    /// One ACK for its whole first window would cost it eight marks, and its slow start.
    #[inline(always)]
    fn opens_stream(&self, ecn: Ecn, len: usize) -> bool {
        unlikely(self.seen <= LAST_WAS_MARKED) && len >= LARGE_SEGMENT && ecn != Ecn::NotEct
    }

    /// Counts an acceptable packet with `len` bytes of data. Returns whether it calls for an ACK at
    /// once (§3.2.2.5.1), given whether any data is `unacknowledged`.
    #[inline(always)]
    pub fn on_packet(
        &mut self,
        ecn: Ecn,
        len: usize,
        unacknowledged: impl FnOnce() -> bool,
    ) -> bool {
        if ecn != Ecn::Ce {
            // Mostly the codepoint is the only one that has ever carried data.
            if len > 0 && ecn != Ecn::NotEct && !unlikely(u32::from(self.seen) != 1 << ecn as u32) {
                self.add_bytes(ecn, len);
                return false;
            }
            let opens_stream = self.opens_stream(ecn, len);
            self.seen &= !LAST_WAS_MARKED;
            self.count_bytes(ecn, len);
            return opens_stream;
        }
        self.count_bytes(ecn, len);
        let was_marked = self.seen & LAST_WAS_MARKED != 0;
        self.seen |= LAST_WAS_MARKED;
        self.packets = self.packets.wrapping_add(1);
        self.unreported += 1;
        let enough = if len > 0 || unacknowledged() { 2 } else { 3 };
        (len > 0 && !was_marked) || self.unreported >= enough
    }

    /// Whether one more mark would be lost in a wrap of ACE.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.unreported >= MOST_UNREPORTED
    }

    /// The ACE field for an ACK that is being sent.
    #[inline]
    pub fn report(&mut self) -> u8 {
        self.unreported = 0;
        self.ace()
    }

    #[inline]
    pub fn ace(&self) -> u8 {
        self.packets & 7
    }

    #[inline]
    pub fn has_changed(&self) -> bool {
        self.changed
    }

    #[inline]
    fn has_seen(&self, ecn: Ecn) -> bool {
        self.seen & 1 << ecn as u8 != 0
    }

    /// §3.2.3.3: the option has every counter that ever moved. One field would pad to the size of two.
    #[inline]
    pub fn option_len(&self) -> usize {
        if self.has_seen(Ecn::Ect0) && self.has_seen(Ecn::Ect1) { super::LONGEST_OPTION } else { 8 }
    }

    #[inline(always)]
    pub fn write_option(&mut self, out: &mut Writer) {
        let [ect1, ect0, ce] = self.bytes;
        if self.has_seen(Ecn::Ect1) {
            out.accecn(Order::Ect1First, ect1, ce, self.has_seen(Ecn::Ect0).then_some(ect0));
        } else {
            out.accecn(Order::Ect0First, ect0, ce, None);
        }
        self.changed = false;
    }
}
