//! A worker's part of the flow log: which connections it follows, and their samples.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::SyncSender;

use tidemark_stack::{ConnId, Host, Span};

use super::{Counts, Identity, Log, Sample};

/// The most connections that a worker looks at in one step, for some to follow.
const SEARCH: usize = 256;

/// What the workers of one side share.
#[derive(Clone)]
pub struct Tap {
    side: &'static str,
    interval: Span,
    samples: SyncSender<Sample>,
    counts: Arc<Counts>,
    /// How many more connections of each workload may be followed.
    places: Arc<[AtomicUsize]>,
}

impl Tap {
    /// The `workloads` of `side` share the log's places evenly, and each has at least one.
    pub fn new(log: &Log, side: &'static str, workloads: usize) -> Tap {
        let each = (log.plan.flows / workloads).max(1);
        Tap {
            side,
            interval: log.plan.interval,
            samples: log.samples.clone(),
            counts: log.counts.clone(),
            places: (0..workloads).map(|_| AtomicUsize::new(each)).collect(),
        }
    }
}

/// Follows each connection that it has a place for, until that closes.
pub struct Sampler {
    tap: Tap,
    due: Span,
    followed: Vec<(ConnId, Identity)>,
    /// Where the search stopped.
    cursor: Option<ConnId>,
}

impl Sampler {
    pub fn new(tap: Tap) -> Sampler {
        Sampler { tap, due: Span::ZERO, followed: Vec::new(), cursor: None }
    }

    /// Whether a sample is due at `time`, from the start of the run.
    pub fn is_due(&self, time: Span) -> bool {
        time >= self.due
    }

    /// Samples. `workload` tells that of a connection from its application's data.
    pub fn sample<T>(&mut self, time: Span, host: &mut Host<T>, workload: fn(&T) -> usize) {
        let interval = self.tap.interval;
        self.due = interval * (time.nanos() / interval.nanos() + 1);
        self.search(host, workload);
        self.followed.retain(|&(id, of)| {
            let Some(info) = host.info(id) else {
                self.tap.places[of.workload].fetch_add(1, Relaxed);
                return false;
            };
            if self.tap.samples.try_send(Sample { time, of, info }).is_err() {
                self.tap.counts.dropped.fetch_add(1, Relaxed);
            }
            true
        });
    }

    fn search<T>(&mut self, host: &mut Host<T>, workload: fn(&T) -> usize) {
        let Tap { side, places, counts, .. } = &self.tap;
        for _ in 0..SEARCH {
            if places.iter().all(|free| free.load(Relaxed) == 0) {
                return;
            }
            self.cursor = host.next_connection(self.cursor);
            let Some(id) = self.cursor else { return };
            if self.followed.iter().any(|(known, _)| *known == id) {
                continue;
            }
            let found = host.with(id, |conn| {
                let is_open = !conn.info().state.is_opening();
                is_open.then(|| (workload(conn.data()), conn.local(), conn.remote()))
            });
            let Some((workload, local, remote)) = found.flatten() else { continue };
            if places[workload].fetch_update(Relaxed, Relaxed, |free| free.checked_sub(1)).is_ok() {
                let flow = counts.flows.fetch_add(1, Relaxed);
                self.followed.push((id, Identity { flow, side, workload, local, remote }));
            }
        }
    }
}
