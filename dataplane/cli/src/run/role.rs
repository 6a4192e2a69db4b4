//! What a run asks of a load and of a server.

use tidemark_apps::{Availability, Breakdown, Counters, Load, LoadResults, Server};
use tidemark_stack::{App, Host, Instant};

use super::timesheet::Stretch;

/// An application that takes part in a run.
pub trait Role: App {
    /// Takes no work that falls due after `end`, and closes its connections in order.
    fn wind_down(&mut self, end: Instant);

    /// Whether it has no connection left, and will have none.
    fn has_ended(&self) -> bool;

    /// Moves what it counted since the last call into `empty`. `seen` is its own to keep notes in.
    fn collect(&mut self, empty: &mut LoadResults, seen: &mut Counters);

    /// The most connections that were open at once since the last call.
    fn peak(&mut self) -> u32;

    /// What each target and step has counted since the last call.
    fn breakdown(&mut self) -> Breakdown {
        Breakdown::default()
    }

    /// The place in the mix of the workload that a connection belongs to.
    fn workload(_data: &Self::Data) -> usize {
        0
    }

    /// Holds back, or lets go, what it would start by itself.
    fn hold(&mut self, _is_held: bool) {}

    /// Changes the rate of requests, where it makes any.
    fn pace(&mut self, _per_second: f64) {}

    /// Learns how the worker spent the stretch of time that ends at `now`.
    fn observe(&mut self, _stretch: Stretch, _now: Instant) {}

    /// The requests that are due by `now` and not yet sent.
    fn backlog(&self, _now: Instant) -> u64 {
        0
    }

    /// Counts all that is still under way as cut off, and returns when its targets did not answer.
    fn close_books(&mut self, _host: &mut Host<Self::Data>) -> Availability {
        Availability::default()
    }
}

impl Role for Load {
    fn wind_down(&mut self, end: Instant) {
        self.stop_as_of(end);
    }

    fn has_ended(&self) -> bool {
        self.is_done()
    }

    fn collect(&mut self, empty: &mut LoadResults, _: &mut Counters) {
        self.swap_results(empty);
    }

    fn peak(&mut self) -> u32 {
        self.take_peak()
    }

    fn breakdown(&mut self) -> Breakdown {
        self.take_breakdown()
    }

    fn workload(flow: &Self::Data) -> usize {
        flow.workload()
    }

    fn hold(&mut self, is_held: bool) {
        self.set_held(is_held);
    }

    fn pace(&mut self, per_second: f64) {
        self.set_rate(per_second).expect("the search keeps an open loop's rate in range");
    }

    fn observe(&mut self, stretch: Stretch, now: Instant) {
        self.set_saturated(stretch != Stretch::AtEase);
        if stretch == Stretch::Suspended {
            self.on_resumed(now);
        }
    }

    fn backlog(&self, now: Instant) -> u64 {
        self.overdue(now)
    }

    fn close_books(&mut self, host: &mut Host<Self::Data>) -> Availability {
        self.write_off(host);
        self.availability()
    }
}

impl Role for Server {
    fn wind_down(&mut self, _: Instant) {
        self.stop();
    }

    fn has_ended(&self) -> bool {
        self.is_done()
    }

    fn collect(&mut self, empty: &mut LoadResults, seen: &mut Counters) {
        empty.workloads[0].counters = self.counters().since(seen);
        seen.clone_from(self.counters());
    }

    fn peak(&mut self) -> u32 {
        self.take_peak()
    }
}
