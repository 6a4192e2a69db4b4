//! What passes between a worker and the control thread, without a lock.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use tidemark_apps::{Availability, Breakdown, LoadResults};
use tidemark_stack::Span;

use crate::flow_log::Sampler;
use crate::results::{Gauges, Tally};

/// The most snapshots that wait for the control thread.
const BACKLOG: usize = 1024;

/// The parts of a run, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    WarmUp,
    Window,
    Drain,
}

/// What one worker counted in one interval.
pub struct Snapshot {
    pub phase: Phase,
    /// The interval's end, from the start of the run.
    pub end: Span,
    /// The time spent in loop passes that had work.
    pub busy: Span,
    /// The time for which the worker was stopped or off its core.
    pub paused: Span,
    pub gauges: Gauges,
    pub tally: Tally,
    /// Empty in all but the last snapshot.
    pub availability: Availability,
    /// So is this, which covers the window and the drain.
    pub breakdown: Breakdown,
}

/// What the workers of one side share with the control thread.
#[derive(Default)]
pub struct Orders {
    /// Ends the window now.
    pub stop: AtomicBool,
    /// The bits of the rate that the load should keep, or zero for its own.
    pub rate: AtomicU64,
    /// When each stage ends, from the start of the run.
    stage_ends: Vec<Span>,
    /// Workers whose application still has work.
    working: AtomicUsize,
    /// Workers that still hold connections. The others stay to pass them their frames.
    holding: AtomicUsize,
}

impl Orders {
    /// Orders for this many workers.
    pub fn new(workers: usize, stage_ends: Vec<Span>) -> Orders {
        Orders { working: workers.into(), holding: workers.into(), stage_ends, ..Orders::default() }
    }
}

/// A place in one of the counts of [`Orders`], given up on drop, and so even on a panic.
struct Presence<'a>(&'a AtomicUsize);

impl Drop for Presence<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Release);
    }
}

/// The control thread's end of a worker's queues.
pub struct Inbox {
    pub snapshots: Receiver<Snapshot>,
    /// Cleared results go back, so that the worker need not allocate.
    pub spares: SyncSender<LoadResults>,
}

/// What a worker needs to take part in a run.
pub struct Mailbox<'a> {
    orders: &'a Orders,
    /// The side that this one only answers, and so outlasts.
    pub leader: Option<&'a Orders>,
    /// Its part in the flow log.
    pub sampler: Option<Sampler>,
    working: Option<Presence<'a>>,
    holding: Option<Presence<'a>>,
    snapshots: SyncSender<Snapshot>,
    spares: Receiver<LoadResults>,
    workloads: usize,
}

impl<'a> Mailbox<'a> {
    /// The two ends, for a worker with this many workloads.
    pub fn new(orders: &'a Orders, workloads: usize) -> (Mailbox<'a>, Inbox) {
        let (outgoing, snapshots) = sync_channel(BACKLOG);
        let (spares, returned) = sync_channel(2);
        while spares.try_send(LoadResults::new(workloads)).is_ok() {}
        let mailbox = Mailbox {
            orders,
            leader: None,
            sampler: None,
            working: Some(Presence(&orders.working)),
            holding: Some(Presence(&orders.holding)),
            snapshots: outgoing,
            spares: returned,
            workloads,
        };
        (mailbox, Inbox { snapshots, spares })
    }

    /// The rate that the control thread has ordered, as in [`Orders::rate`].
    pub fn rate(&self) -> u64 {
        self.orders.rate.load(Relaxed)
    }

    /// The first end of a stage after `time`. Both are from the start of the run.
    pub fn stage_end_after(&self, time: Span) -> Option<Span> {
        let ends = &self.orders.stage_ends;
        ends.get(ends.partition_point(|end| *end <= time)).copied()
    }

    /// Says that this worker's application has no more work.
    pub fn stop_working(&mut self) {
        self.working = None;
    }

    /// Says that this worker holds no more connections.
    pub fn stop_holding(&mut self) {
        self.holding = None;
    }

    /// Whether any worker of this side still holds connections.
    pub fn is_anyone_holding(&self) -> bool {
        self.orders.holding.load(Acquire) > 0
    }

    /// Whether the window stays open.
    pub fn goes_on(&self) -> bool {
        let is_needed = self.leader.is_none_or(|leader| leader.holding.load(Acquire) > 0);
        is_needed && !self.orders.stop.load(Relaxed) && self.orders.working.load(Acquire) > 0
    }

    /// Empty results to record the next interval in.
    pub fn spare(&self) -> LoadResults {
        self.spares.try_recv().unwrap_or_else(|_| LoadResults::new(self.workloads))
    }

    /// Hands an interval over. If nobody is left to take it, the run ends.
    pub fn send(&self, snapshot: Snapshot) {
        if self.snapshots.send(snapshot).is_err() {
            self.orders.stop.store(true, Relaxed);
        }
    }
}
