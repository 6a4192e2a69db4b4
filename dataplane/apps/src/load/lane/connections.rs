//! How many connections a lane has in each part of their life.

use tidemark_stack::Instant;

use crate::load::opener::Opener;

pub(super) struct Connections {
    pub(super) opener: Opener,
    /// Those that the stack holds, and those of them that are open and that are closing.
    live: u32,
    established: u32,
    closing: u32,
    /// The most that were open at once, since that was last asked.
    peak: u32,
}

impl Connections {
    pub(super) fn new(opener: Opener) -> Connections {
        Connections { opener, live: 0, established: 0, closing: 0, peak: 0 }
    }

    pub(super) fn established(&self) -> u32 {
        self.established
    }

    pub(super) fn take_peak(&mut self) -> u32 {
        std::mem::replace(&mut self.peak, self.established)
    }

    /// Those that the stack holds.
    pub(super) fn held(&self) -> u32 {
        self.live
    }

    pub(super) fn is_any_closing(&self) -> bool {
        self.closing > 0
    }

    #[inline]
    pub(super) fn on_connecting(&mut self, target: u16) {
        self.opener.began(target);
        self.live += 1;
    }

    #[inline]
    pub(super) fn on_connected(&mut self, target: u16) {
        self.opener.succeeded(target);
        self.established += 1;
        self.peak = self.peak.max(self.established);
    }

    pub(super) fn on_connect_failed(&mut self, target: u16, now: Instant) {
        self.opener.failed(target, now);
        self.closing += 1;
    }

    /// An open connection is out of use.
    #[inline(always)]
    pub(super) fn on_retired(&mut self) {
        self.established -= 1;
        self.closing += 1;
    }

    /// The stack has finished with a connection that failed or was retired.
    #[inline]
    pub(super) fn on_gone(&mut self) {
        self.closing -= 1;
        self.live -= 1;
    }
}
