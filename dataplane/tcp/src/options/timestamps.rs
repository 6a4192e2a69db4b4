//! Timestamps and PAWS (RFC 7323 §3 to §5).

use tidemark_wire::hint::unlikely;
use tidemark_wire::options::Timestamps;

use crate::{Instant, Span};

/// After this long, the peer's clock may have wrapped, and TS.Recent is void (§5.5).
const RECENT_LIFETIME: Span = Span::from_secs(24 * 24 * 3600);

/// The timestamp clock, before a connection's offset: a tick is 2^20 ns, about 1.05 ms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tick(u32);

impl Tick {
    pub const LENGTH: Span = Span::from_nanos(1 << 20);

    #[inline]
    pub fn at(now: Instant) -> Tick {
        Tick((now.nanos() >> 20) as u32)
    }

    #[inline]
    pub fn is_before(self, other: Tick) -> bool {
        is_before(self.0, other.0)
    }
}

#[inline]
pub(crate) fn is_before(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

#[derive(Clone, Copy, Debug)]
#[repr(Rust, packed)]
pub(crate) struct TimestampState {
    /// Hides the clock, and is the same for every connection between two ports (§7.1).
    offset: u32,
    /// TS.Recent.
    recent: u32,
    enabled: bool,
}

impl TimestampState {
    #[inline]
    pub fn new(offset: u32, enabled: bool) -> TimestampState {
        TimestampState { offset, recent: 0, enabled }
    }

    /// Keeps the option on only if the peer's SYN has it.
    #[inline]
    pub fn negotiate(&mut self, offered: Option<Timestamps>) {
        self.enabled &= offered.is_some();
        self.recent = offered.map_or(0, |stamps| stamps.value);
    }

    /// The space that the option takes in every segment.
    #[inline]
    pub fn option_len(&self) -> u16 {
        if self.enabled { Timestamps::LEN as u16 } else { 0 }
    }

    #[inline]
    pub fn recent(&self) -> Option<u32> {
        self.enabled.then_some(self.recent)
    }

    #[inline]
    pub fn outgoing(&self, now: Instant) -> Option<Timestamps> {
        let value = Tick::at(now).0.wrapping_add(self.offset);
        self.enabled.then_some(Timestamps { value, echo: self.recent })
    }

    /// When the segment that the peer echoes was sent.
    #[inline]
    pub fn echoed(&self, stamps: Option<Timestamps>) -> Option<Tick> {
        stamps.filter(|_| self.enabled).map(|stamps| Tick(stamps.echo.wrapping_sub(self.offset)))
    }

    /// Whether the value is older than TS.Recent. A segment without the option passes: some peers
    /// and middleboxes stop sending it, and dropping their segments would hang the connection.
    #[inline]
    pub fn is_old(&self, stamps: Option<Timestamps>) -> bool {
        unlikely(stamps.is_some_and(|stamps| is_before(stamps.value, self.recent))) && self.enabled
    }

    /// §5.3 R1.
    pub fn fails_paws(&mut self, stamps: Option<Timestamps>, silence: Span) -> bool {
        if let Some(stamps) = stamps.filter(|_| silence > RECENT_LIFETIME) {
            self.recent = stamps.value;
        }
        self.is_old(stamps)
    }

    /// §5.3 R3, for a segment that passed PAWS and starts at or before Last.ACK.sent. Returns whether
    /// the peer's clock has moved on.
    #[inline]
    pub fn record(&mut self, stamps: Option<Timestamps>) -> bool {
        let has_moved = self.has_moved(stamps);
        if let Some(stamps) = stamps {
            self.recent = stamps.value;
        }
        has_moved
    }

    /// Whether the peer's clock differs from TS.Recent.
    #[inline]
    pub fn has_moved(&self, stamps: Option<Timestamps>) -> bool {
        self.enabled && stamps.is_some_and(|stamps| stamps.value != self.recent)
    }
}
