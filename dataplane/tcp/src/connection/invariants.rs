//! What holds between any two calls. Debug builds assert it, so every test and fuzzer checks it.

use super::pending::PendingControl;
use crate::{Config, Connection, Instant, State};

impl Connection {
    #[inline(always)]
    pub(super) fn check_invariants(&self, config: &Config) {
        if cfg!(debug_assertions) {
            self.assert_invariants(config);
        }
    }

    fn assert_invariants(&self, config: &Config) {
        let (state, flight_size) = (self.state(), self.sender.flight_size());
        assert_eq!(self.mode, self.derive_mode(config), "the stored mode is stale in {state:?}");
        self.lifecycle.assert_invariants();
        self.receiver.assert_invariants();
        assert!(state.is_opening() || !self.control.contains(PendingControl::SYN));
        assert!(state == State::Closed || !self.control.contains(PendingControl::RESET));
        assert!(state == State::Closed || state.is_opening() != self.was_established());
        if self.lifecycle.is_synchronised() {
            self.sender.assert_invariants();
            let queued = self.queue.len() + u64::from(self.lifecycle.is_fin_sent());
            assert!(flight_size <= queued, "{flight_size} bytes in flight, of {queued} queued");
            let has_timer = self.deadline(config) != Instant::NEVER;
            assert!(flight_size == 0 || has_timer, "no timer runs for the data in flight");
        }
    }
}
