//! One worker through the phases of a run. It keeps the schedule itself, so that a busy control
//! thread cannot stretch the window, and hands what it counted over without a lock.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use tidemark_apps::{Counters, Load, LoadResults, Server};
use tidemark_stack::{Activity, App, Device, Instant, Span, Worker};
use tidemark_tcp::{Count, Stats};

use crate::config::Timing;
use crate::results::Tally;

/// How often a worker looks up from its packets.
const TEND_EVERY: Span = Span::from_millis(1);
/// How long a worker stays for the last ACKs and resets to leave.
const LINGER: Span = Span::from_millis(10);
/// How long resets may make no headway, as on a port that takes no more frames.
const ABORT_PATIENCE: Span = Span::from_millis(250);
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
    pub open: u64,
    pub tally: Tally,
}

/// What the workers of one side share with the control thread.
#[derive(Default)]
pub struct Orders {
    /// Ends the window now.
    pub stop: AtomicBool,
    /// The bits of the rate that the load should keep, or zero for its own.
    pub rate: AtomicU64,
    /// Workers whose application still has work.
    working: AtomicUsize,
    /// Workers that still hold connections. The others stay to pass them their frames.
    holding: AtomicUsize,
}

impl Orders {
    /// Orders for this many workers.
    pub fn new(workers: usize) -> Orders {
        Orders { working: workers.into(), holding: workers.into(), ..Orders::default() }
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
pub struct Post<'a> {
    orders: &'a Orders,
    /// The side that this one only answers, and so outlasts.
    pub leader: Option<&'a Orders>,
    working: Option<Presence<'a>>,
    holding: Option<Presence<'a>>,
    snapshots: SyncSender<Snapshot>,
    spares: Receiver<LoadResults>,
    workloads: usize,
}

impl<'a> Post<'a> {
    /// The two ends, for a worker with this many workloads.
    pub fn new(orders: &'a Orders, workloads: usize) -> (Post<'a>, Inbox) {
        let (outgoing, snapshots) = sync_channel(BACKLOG);
        let (spares, returned) = sync_channel(2);
        while spares.try_send(LoadResults::new(workloads)).is_ok() {}
        let post = Post {
            orders,
            leader: None,
            working: Some(Presence(&orders.working)),
            holding: Some(Presence(&orders.holding)),
            snapshots: outgoing,
            spares: returned,
            workloads,
        };
        (post, Inbox { snapshots, spares })
    }
}

/// What a run asks of an application.
pub trait Role: App {
    /// Takes no new work, and closes its connections in order.
    fn wind_down(&mut self);

    /// Whether it has no connection left, and will have none.
    fn has_ended(&self) -> bool;

    /// Moves what it counted since the last call into `empty`. `seen` is its own to keep notes in.
    fn collect(&mut self, empty: &mut LoadResults, seen: &mut Counters);

    /// Changes the rate of requests, where it makes any.
    fn pace(&mut self, _per_second: f64) {}
}

impl Role for Load {
    fn wind_down(&mut self) {
        self.stop();
    }

    fn has_ended(&self) -> bool {
        self.is_done()
    }

    fn collect(&mut self, empty: &mut LoadResults, _: &mut Counters) {
        self.swap_results(empty);
    }

    fn pace(&mut self, per_second: f64) {
        self.set_rate(per_second).expect("the search keeps an open loop's rate in range");
    }
}

impl Role for Server {
    fn wind_down(&mut self) {
        self.stop();
    }

    fn has_ended(&self) -> bool {
        self.is_done()
    }

    fn collect(&mut self, empty: &mut LoadResults, seen: &mut Counters) {
        empty.workloads[0].counters = self.counters().since(seen);
        seen.clone_from(self.counters());
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Running(Phase),
    Closing { until: Instant },
    Aborting { left: u64, until: Instant },
    Lingering { until: Instant },
    Over,
}

/// A worker in a run.
pub struct Station<'a, D: Device, A: Role> {
    worker: Worker<D, A>,
    tend_at: Instant,
    busy: Span,
    state: State,
    post: Post<'a>,
    timing: Timing,
    start: Instant,
    /// Where the current interval began.
    last_cut: Instant,
    rate: u64,
    seen: (Stats, Counters),
}

impl<'a, D: Device, A: Role> Station<'a, D, A> {
    /// `worker` in a run that begins at `start`.
    pub fn new(worker: Worker<D, A>, post: Post<'a>, timing: Timing, start: Instant) -> Self {
        let phase = if timing.warmup > Span::ZERO { Phase::WarmUp } else { Phase::Window };
        Station {
            worker,
            post,
            timing,
            start,
            tend_at: start,
            busy: Span::ZERO,
            state: State::Running(phase),
            last_cut: start,
            rate: 0,
            seen: Default::default(),
        }
    }

    /// One loop pass, or `None` once the run is over.
    #[inline]
    pub fn pass(&mut self, now: Instant) -> Option<Activity> {
        if now >= self.tend_at && !self.tend(now) {
            return None;
        }
        Some(self.worker.poll(now))
    }

    /// Counts `span` as spent on work.
    #[inline]
    pub fn charge(&mut self, span: Span) {
        self.busy = self.busy + span;
    }

    /// Keeps the schedule, and returns whether the run goes on.
    #[cold]
    fn tend(&mut self, now: Instant) -> bool {
        self.tend_at = now + TEND_EVERY;
        let open = self.open();
        self.state = match self.state {
            State::Running(phase) => self.measure(phase, now),
            State::Closing { .. } if self.worker.app().has_ended() => self.linger(),
            State::Closing { until } if now >= until => self.abort(now),
            State::Aborting { until, .. } if open == 0 || now >= until => self.linger(),
            State::Aborting { left, .. } if open < left => {
                State::Aborting { left: open, until: now + ABORT_PATIENCE }
            }
            State::Lingering { until } if now >= until => {
                self.cut(Phase::Drain, now);
                State::Over
            }
            State::Lingering { until } if self.post.orders.holding.load(Acquire) == 0 => {
                State::Lingering { until: until.min(now + LINGER) }
            }
            unchanged => unchanged,
        };
        if self.state == State::Over {
            self.tend_at = Instant::ZERO;
        }
        self.state != State::Over
    }

    fn open(&self) -> u64 {
        self.worker.occupancy().connections as u64
    }

    fn measure(&mut self, mut phase: Phase, now: Instant) -> State {
        let warm = self.start + self.timing.warmup;
        let end = self.timing.duration.map_or(Instant::NEVER, |duration| warm + duration);
        loop {
            let phase_end = if phase == Phase::WarmUp { warm } else { end };
            let due = phase_end.min(self.last_cut + self.timing.interval);
            if now < due {
                self.tend_at = self.tend_at.min(due);
                break;
            }
            self.cut(phase, due);
            if due == end {
                return self.wind_down(now);
            }
            if due == warm {
                phase = Phase::Window;
            }
        }
        if self.obey() {
            return State::Running(phase);
        }
        self.cut(phase, now);
        self.wind_down(now)
    }

    /// Follows the orders, and returns whether the window stays open.
    fn obey(&mut self) -> bool {
        let orders = self.post.orders;
        let rate = orders.rate.load(Relaxed);
        if rate != self.rate {
            self.rate = rate;
            self.worker.app_mut().pace(f64::from_bits(rate));
        }
        if self.worker.app().has_ended() {
            self.post.working = None;
        }
        let is_needed = self.post.leader.is_none_or(|leader| leader.holding.load(Acquire) > 0);
        is_needed && !orders.stop.load(Relaxed) && orders.working.load(Acquire) > 0
    }

    fn wind_down(&mut self, now: Instant) -> State {
        self.worker.app_mut().wind_down();
        // A target that has never answered is not waited for.
        if self.worker.stats()[Count::Opened] == 0 {
            return self.abort(now);
        }
        State::Closing { until: now + self.timing.drain }
    }

    fn abort(&mut self, now: Instant) -> State {
        self.worker.abort_all();
        State::Aborting { left: self.open(), until: now + ABORT_PATIENCE }
    }

    fn linger(&mut self) -> State {
        self.post.holding = None;
        State::Lingering { until: Instant::NEVER }
    }

    fn cut(&mut self, phase: Phase, at: Instant) {
        let spare = self.post.spares.try_recv();
        let mut apps = spare.unwrap_or_else(|_| LoadResults::new(self.post.workloads));
        self.worker.app_mut().collect(&mut apps, &mut self.seen.1);
        let stats = self.worker.stats().since(&self.seen.0);
        self.seen.0.clone_from(self.worker.stats());
        self.last_cut = at;
        let snapshot = Snapshot {
            phase,
            end: at - self.start,
            busy: std::mem::take(&mut self.busy),
            open: self.open(),
            tally: Tally { stats, apps },
        };
        if self.post.snapshots.send(snapshot).is_err() {
            self.post.orders.stop.store(true, Relaxed);
        }
    }
}
