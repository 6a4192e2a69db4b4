//! What the workers count, before it becomes a document.

use tidemark_apps::{Counter, Counters, LoadResults};
use tidemark_tcp::{Count, Span, Stats};

/// What was counted over some time.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub stats: Stats,
    pub apps: LoadResults,
    /// The most connections that were open at once.
    pub peak: u64,
}

impl Tally {
    /// Adds what was counted at another time.
    pub fn add(&mut self, other: &Tally) {
        self.stats += &other.stats;
        self.apps += &other.apps;
        self.peak = self.peak.max(other.peak);
    }

    /// Adds what another worker counted at the same time.
    pub fn add_beside(&mut self, other: &Tally) {
        let peak = self.peak + other.peak;
        self.add(other);
        self.peak = peak;
    }

    /// Forgets the requests of a warm-up. What its checks of the data found stays.
    pub fn forget_requests(&mut self) {
        for results in &mut self.apps.workloads {
            let before = results.counters.clone();
            results.clear();
            for kept in [Counter::IntegrityErrors, Counter::BytesVerified] {
                results.counters[kept] = before[kept];
            }
        }
    }

    /// Forgets everything, and keeps the memory.
    pub fn clear(&mut self) {
        (self.stats, self.peak) = (Stats::default(), 0);
        self.apps.clear();
    }
}

/// What stood at the end of an interval.
#[derive(Clone, Copy, Debug, Default)]
pub struct Gauges {
    /// Connections whose handshake is complete.
    pub open: u64,
    /// Handshakes in flight.
    pub opening: u64,
    /// Requests that are due and not yet sent.
    pub overdue: u64,
}

impl Gauges {
    /// For a worker with these counters so far, that holds `connections`.
    pub fn new(stats: &Stats, connections: usize, overdue: u64) -> Gauges {
        let open = stats[Count::Opened] - stats[Count::Closed];
        Gauges { open, opening: (connections as u64).saturating_sub(open), overdue }
    }

    /// Adds those of another worker.
    pub fn add(&mut self, other: Gauges) {
        self.open += other.open;
        self.opening += other.opening;
        self.overdue += other.overdue;
    }
}

/// The measured window, from which every rate comes.
#[derive(Clone, Debug, Default)]
pub struct Window {
    pub length: Span,
    pub stats: Stats,
    /// For each workload of the mix.
    pub workloads: Vec<Counters>,
}

impl Window {
    /// Lengthens the window by `length`, in which `tally` was counted.
    pub fn extend(&mut self, length: Span, tally: &Tally) {
        self.length = self.length + length;
        self.stats += &tally.stats;
        self.workloads.resize_with(tally.apps.workloads.len(), Counters::default);
        for (mine, theirs) in self.workloads.iter_mut().zip(&tally.apps.workloads) {
            *mine += &theirs.counters;
        }
    }

    /// `count` for each second of the window.
    pub fn rate(&self, count: u64) -> f64 {
        per_second(count, self.length)
    }
}

/// `count` for each second of `length`.
pub fn per_second(count: u64, length: Span) -> f64 {
    if length == Span::ZERO { 0.0 } else { count as f64 / seconds(length) }
}

/// `span` in seconds, by a division, so that a round time prints as one.
pub fn seconds(span: Span) -> f64 {
    span.nanos() as f64 / 1e9
}
