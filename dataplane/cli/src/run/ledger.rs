//! Gathers the workers' snapshots into intervals, and the intervals into a run.

use std::collections::BTreeMap;
use std::sync::mpsc::TryRecvError;

use tidemark_apps::{Availability, Breakdown, Counter, Counters};
use tidemark_tcp::{Count, Instant, Span};

use super::mailbox::{Inbox, Phase, Snapshot};
use super::stages::Stages;
use crate::results::document::Worker;
use crate::results::transport::Totals;
use crate::results::{Gauges, Measurements, Point, Series, Tally, Window, seconds};

/// Dropped frames, by reason.
pub type Drops = BTreeMap<&'static str, u64>;

/// One worker, as the control thread sees it.
struct Source {
    core: usize,
    inbox: Inbox,
    /// Its oldest snapshot that is not yet in an interval.
    head: Option<Snapshot>,
    busy: Span,
    paused: Span,
    opened: u64,
    packets: [u64; 2],
}

/// All workers over one interval.
pub struct Interval<'a> {
    pub point: Point,
    pub length: Span,
    pub tally: &'a Tally,
    /// What the applications have counted in the whole run.
    pub so_far: Counters,
    /// Those in `tally`, and those below the stack.
    pub drops: Drops,
    /// The share of the interval for which each worker had work.
    pub busy: Vec<f64>,
}

/// What became of a call to [`Ledger::advance`].
pub enum Step<'a> {
    Interval(Box<Interval<'a>>),
    /// Nothing to show yet.
    Waiting,
    /// Every worker has ended.
    Ended,
}

/// One side's results so far.
#[derive(Default)]
pub struct Ledger {
    sources: Vec<Source>,
    current: Tally,
    pub start: Instant,
    /// The end of the last interval, from the start of the run.
    pub elapsed: Span,
    pub total: Tally,
    pub window: Window,
    pub series: Series,
    pub availability: Availability,
    pub breakdown: Breakdown,
    pub stages: Stages,
    /// The drops below the stack since the ports started: before the run, and up to the last interval.
    below_at_start: Drops,
    below: Drops,
}

impl Ledger {
    /// For a side whose intervals are also booked to `stages`, and whose ports have lost `below` so far.
    pub fn new(stages: Stages, below: Drops) -> Ledger {
        Ledger { stages, below_at_start: below.clone(), below, ..Ledger::default() }
    }

    /// How many of the drops `below` the stack came during this run.
    pub fn since_start(&self, below: &Drops) -> Drops {
        since(below, &self.below_at_start)
    }

    /// Adds the worker on `core`.
    pub fn enrol(&mut self, core: usize, inbox: Inbox) {
        self.sources.push(Source {
            core,
            inbox,
            head: None,
            busy: Span::ZERO,
            paused: Span::ZERO,
            opened: 0,
            packets: [0; 2],
        });
    }

    /// Closes the next interval, if every worker has reported on it. `below` gives the drops so far
    /// that no worker saw.
    pub fn advance(&mut self, below: impl FnOnce() -> Drops) -> Step<'_> {
        for source in self.sources.iter_mut().filter(|source| source.head.is_none()) {
            match source.inbox.snapshots.try_recv() {
                Ok(snapshot) => source.head = Some(snapshot),
                Err(TryRecvError::Empty) => return Step::Waiting,
                Err(TryRecvError::Disconnected) => {}
            }
        }
        // A signal can fall between two workers' cuts, and leave one with an interval more.
        let heads = self.sources.iter().filter_map(|source| source.head.as_ref());
        let Some(phase) = heads.map(|head| head.phase).min() else { return Step::Ended };
        self.current.clear();
        let (mut end, mut gauges, mut busy) = (self.elapsed, Gauges::default(), Vec::new());
        for source in &mut self.sources {
            let snapshot = source.head.take_if(|head| head.phase == phase);
            busy.push(snapshot.as_ref().map_or(Span::ZERO, |snapshot| snapshot.busy));
            if let Some(snapshot) = snapshot {
                end = end.max(snapshot.end);
                gauges.add(snapshot.gauges);
                self.availability += &snapshot.availability;
                self.breakdown += &snapshot.breakdown;
                self.current.add_beside(&snapshot.tally);
                source.settle(snapshot);
            }
        }
        let length = end - std::mem::replace(&mut self.elapsed, end);
        let before = std::mem::replace(&mut self.below, below());
        let below = since(&self.below, &before);
        self.book(phase, length, &below);
        if phase == Phase::Drain || length == Span::ZERO {
            return Step::Waiting;
        }
        let stack = self.current.stats.iter();
        let stack = stack.filter_map(|(name, count)| Some((name.strip_prefix("drops.")?, count)));
        let drops: Drops = stack.chain(below).collect();
        let busy: Vec<_> = busy.into_iter().map(|busy| share(busy, length)).collect();
        let point = Point {
            busy: busy.iter().copied().reduce(f64::max),
            dropped: drops.values().sum(),
            warmup: phase == Phase::WarmUp,
            ..Point::new(end, length, gauges, &self.current)
        };
        self.series.push(point.clone());
        let (tally, so_far) = (&self.current, self.total.apps.counters());
        Step::Interval(Box::new(Interval { point, length, tally, so_far, drops, busy }))
    }

    fn book(&mut self, phase: Phase, length: Span, below: &Drops) {
        self.total.add(&self.current);
        match phase {
            Phase::WarmUp => self.total.forget_requests(),
            Phase::Window => {
                self.window.extend(length, &self.current);
                self.stages.book(self.elapsed - length, length, &self.current, below);
            }
            Phase::Drain => self.stages.book_drain(&self.current),
        }
    }

    /// Books all that is left, once the workers have ended.
    #[cfg(test)]
    pub fn close(&mut self) {
        while !matches!(self.advance(Drops::new), Step::Ended) {}
    }

    /// The integrity errors so far.
    pub fn integrity_errors(&self) -> u64 {
        self.total.apps.counters()[Counter::IntegrityErrors]
    }

    /// The totals and the rates.
    pub fn measurements(&self) -> Measurements {
        Measurements::new(&self.total, &self.window)
    }

    /// Each worker's part.
    pub fn workers(&self) -> Vec<Worker> {
        let worker = |source: &Source| Worker {
            core: source.core,
            busy: share(source.busy, self.window.length),
            paused_s: Some(seconds(source.paused)),
            connections: source.opened,
            packets: Totals::new(source.packets[0], source.packets[1]),
        };
        self.sources.iter().map(worker).collect()
    }
}

impl Source {
    fn settle(&mut self, snapshot: Snapshot) {
        let Tally { stats, mut apps, .. } = snapshot.tally;
        if snapshot.phase == Phase::Window {
            self.busy = self.busy + snapshot.busy;
            self.paused = self.paused + snapshot.paused;
        }
        self.opened += stats[Count::Opened];
        self.packets[0] += stats[Count::PacketsTx];
        self.packets[1] += stats[Count::PacketsRx];
        if !apps.workloads.is_empty() {
            apps.clear();
            // A worker that has spares enough, or has ended, does not need this one.
            let _ = self.inbox.spares.try_send(apps);
        }
    }
}

fn since(now: &Drops, before: &Drops) -> Drops {
    let earlier = |reason| before.get(reason).copied().unwrap_or(0);
    now.iter().map(|(&reason, count)| (reason, count.saturating_sub(earlier(reason)))).collect()
}

fn share(part: Span, whole: Span) -> f64 {
    if whole == Span::ZERO { 0.0 } else { (seconds(part) / seconds(whole)).min(1.0) }
}
