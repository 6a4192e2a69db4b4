//! The segment size that the path carries (RFC 1191, RFC 8201, RFC 4821 §7.7).

use tidemark_wire::options::Timestamps;

use crate::Instant;
use crate::ecn::Delivery;

/// The least MSS that a peer may ask for. It leaves room for data beside a full option area, and
/// keeps a peer from making us send a packet for every few bytes.
pub(crate) const MIN_MSS: u16 = 88;
/// The seconds for which a reduced size stands before the full size is tried again. An outage looks
/// just like a black hole, so the first wait is short, and each failed try moves on to the next. An
/// ICMP error is believed at once, and gets the last (RFC 1191 §6.3).
const WAITS: [u16; 4] = [2, 16, 128, 600];
/// R1: timeouts in a row after which the path is suspected (RFC 9293 §3.8.3).
pub(crate) const SUSPICIOUS_TIMEOUTS: u8 = 3;
/// The MSS to fall back to: that of IPv6's least MTU, then IPv4's default.
const FALLBACKS: [u16; 2] = [1220, 536];

/// What an ICMP error says about a segment that we sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathError {
    /// The path carries at most this much after the IP header and the fixed TCP header.
    TooBig(u16),
    /// The peer does not serve the port or protocol.
    Hard,
    /// The peer cannot be reached just now.
    Soft,
}

/// Sizes here are of payload: the options that every segment carries are already deducted.
#[repr(Rust, packed)]
pub(crate) struct SegmentSize {
    current: u16,
    agreed: u16,
    /// When the size was last reduced, in seconds modulo 2^16.
    reduced_at: u16,
    /// How many of [`WAITS`] have been begun since a full-size segment was last delivered.
    reductions: u8,
}

fn seconds(now: Instant) -> u16 {
    (now.nanos() / 1_000_000_000) as u16
}

impl SegmentSize {
    #[inline]
    pub fn new(agreed: u16) -> SegmentSize {
        SegmentSize { current: agreed, agreed, reduced_at: 0, reductions: 0 }
    }

    /// SMSS.
    #[inline]
    pub fn get(&self) -> u64 {
        self.current.into()
    }

    #[inline]
    pub fn is_reduced(&self) -> bool {
        self.current < self.agreed
    }

    /// Whether the size is reduced on more evidence than one run of timeouts.
    pub fn is_confirmed_reduced(&self) -> bool {
        self.is_reduced() && self.reductions > 1
    }

    /// Takes the size that an ICMP error names, and returns whether that is a reduction.
    pub fn on_too_big(&mut self, now: Instant, size: u16) -> bool {
        let reduces = size < self.current;
        if reduces {
            (self.current, self.reduced_at, self.reductions) =
                (size, seconds(now), WAITS.len() as u8);
        }
        reduces
    }

    /// A segment of up to `len` bytes has timed out `timeouts` times in a row, and every segment has
    /// `fixed_options` bytes more. Returns whether a smaller size is now being tried.
    pub fn on_timeout(&mut self, now: Instant, timeouts: u8, len: u64, fixed_options: u16) -> bool {
        // While the full size is being tried again, one timeout is enough to end the try.
        let is_retrying = self.reductions > 0 && !self.is_reduced();
        if timeouts < SUSPICIOUS_TIMEOUTS && !is_retrying {
            return false;
        }
        let sizes = FALLBACKS.map(|mss| mss - fixed_options.max(Timestamps::LEN as u16));
        let tried = len.min(self.get());
        let Some(size) = sizes.into_iter().find(|size| u64::from(*size) < tried) else {
            return false;
        };
        if !self.is_reduced() {
            self.reductions = (self.reductions + 1).min(WAITS.len() as u8);
        }
        (self.current, self.reduced_at) = (size, seconds(now));
        true
    }

    /// Ends a try of the full size once segments too large for any fall-back have got through.
    #[inline]
    pub fn on_delivered(&mut self, delivery: Delivery) {
        if self.reductions > 0 && !self.is_reduced() && delivery.packets > 0 {
            let largest_fallback =
                FALLBACKS.into_iter().find(|mss| *mss < self.agreed).unwrap_or(0);
            if delivery.bytes / u64::from(delivery.packets) > largest_fallback.into() {
                self.reductions = 0;
            }
        }
    }

    pub fn raise_if_due(&mut self, now: Instant) {
        let wait = WAITS[usize::from(self.reductions.saturating_sub(1))];
        if seconds(now).wrapping_sub(self.reduced_at) >= wait {
            self.current = self.agreed;
        }
    }
}
