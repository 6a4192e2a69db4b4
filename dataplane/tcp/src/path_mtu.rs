//! The segment size that the path carries (RFC 1191, RFC 8201, RFC 4821 §7.7).

use tidemark_wire::options::Timestamps;

use crate::Span;

/// The least MSS that a peer may ask for. It leaves room for data beside a full option area, and
/// keeps a peer from making us send a packet for every few bytes.
pub(crate) const MIN_MSS: u16 = 88;
/// How long a reduced size stands before the full one is tried again (RFC 1191 §6.3).
pub(crate) const RAISE_AFTER: Span = Span::from_secs(600);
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
#[derive(Clone, Copy)]
pub(crate) struct SegmentSize {
    current: u16,
    agreed: u16,
}

impl SegmentSize {
    #[inline]
    pub fn new(agreed: u16) -> SegmentSize {
        SegmentSize { current: agreed, agreed }
    }

    /// SMSS.
    #[inline]
    pub fn get(self) -> u64 {
        self.current.into()
    }

    #[inline]
    pub fn is_reduced(self) -> bool {
        self.current < self.agreed
    }

    /// Returns whether `size` is a reduction. An error never raises the size.
    pub fn reduce_to(&mut self, size: u16) -> bool {
        let reduces = size < self.current;
        self.current = self.current.min(size);
        reduces
    }

    /// A segment of up to `len` bytes keeps vanishing, and every segment has `fixed_options` bytes more.
    /// Returns whether there was a smaller size to try.
    pub fn suspect_black_hole(&mut self, len: u64, fixed_options: u16) -> bool {
        let tried = len.min(self.get());
        FALLBACKS
            .into_iter()
            .map(|mss| mss - fixed_options.max(Timestamps::LEN as u16))
            .find(|size| u64::from(*size) < tried)
            .is_some_and(|size| self.reduce_to(size))
    }

    pub fn raise(&mut self) {
        self.current = self.agreed;
    }
}
