//! Signs that the peer is still there.

use crate::{Instant, Span};

/// An ICMP error has come since the peer was last heard.
const UNREACHABLE: u16 = 1 << 15;

#[repr(Rust, packed)]
pub(super) struct Liveness {
    /// When an acceptable segment last came.
    heard_at: Instant,
    /// Zero-window probes since data was last sent, and [`UNREACHABLE`].
    window_probes: u16,
    /// Zero-window and keep-alive probes since the peer was last heard.
    unanswered: u8,
}

impl Liveness {
    #[inline]
    pub fn new(now: Instant) -> Liveness {
        Liveness { heard_at: now, window_probes: 0, unanswered: 0 }
    }

    #[inline]
    pub fn heard_at(&self) -> Instant {
        self.heard_at
    }

    #[inline]
    pub fn silence(&self, now: Instant) -> Span {
        now - self.heard_at
    }

    #[inline]
    pub fn window_probes(&self) -> u16 {
        self.window_probes & !UNREACHABLE
    }

    #[inline]
    pub fn unanswered(&self) -> u8 {
        self.unanswered
    }

    pub fn is_unreachable(&self) -> bool {
        self.window_probes & UNREACHABLE != 0
    }

    #[inline]
    pub fn on_heard(&mut self, now: Instant) {
        (self.heard_at, self.unanswered) = (now, 0);
        self.window_probes &= !UNREACHABLE;
    }

    #[inline]
    pub fn on_data_sent(&mut self) {
        self.window_probes &= UNREACHABLE;
    }

    pub fn on_window_probe(&mut self) {
        self.window_probes += u16::from(self.window_probes() < !UNREACHABLE);
    }

    pub fn await_answer(&mut self) {
        self.unanswered = self.unanswered.saturating_add(1);
    }

    pub fn on_icmp_error(&mut self) {
        self.window_probes |= UNREACHABLE;
    }
}
