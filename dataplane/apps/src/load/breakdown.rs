//! Requests by target and by step.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::AddAssign;

use tidemark_stack::Span;
use tidemark_stack::wire::hint::unlikely;

use crate::{Counter, Latency, Results};

/// A workload with more targets than this keeps no results for each.
const MOST_TARGETS: usize = 1024;

/// The parts of what one or more workers measured. Each has its requests by outcome and the times of
/// their responses, and a target has its failed connects too.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Breakdown {
    /// Over the workloads that have up to 1,024 targets.
    pub targets: BTreeMap<SocketAddr, Results>,
    /// By the workload's place in the mix, and the step's in its list.
    pub steps: BTreeMap<(usize, usize), Results>,
}

fn add<K: Ord>(sums: &mut BTreeMap<K, Results>, key: K, part: &Results) {
    *sums.entry(key).or_insert_with(Results::sparse) += part;
}

impl AddAssign<&Breakdown> for Breakdown {
    fn add_assign(&mut self, other: &Breakdown) {
        other.targets.iter().for_each(|(key, part)| add(&mut self.targets, *key, part));
        other.steps.iter().for_each(|(key, part)| add(&mut self.steps, *key, part));
    }
}

/// One target or step. Responses that came together after the same time are recorded in one step.
struct Part {
    run_time: Span,
    run_length: u64,
    results: Box<Results>,
}

impl Part {
    fn new() -> Part {
        Part { run_time: Span::ZERO, run_length: 0, results: Box::new(Results::sparse()) }
    }

    #[inline(always)]
    fn complete(&mut self, time: Span) {
        if unlikely(time != self.run_time) {
            self.flush();
            self.run_time = time;
        }
        self.run_length += 1;
    }

    #[inline(never)]
    fn flush(&mut self) {
        if self.run_length > 0 {
            self.results.counters[Counter::Completed] += self.run_length;
            self.results.record(Latency::Response, self.run_time.nanos(), self.run_length);
            self.run_length = 0;
        }
    }
}

/// The parts of one lane.
pub(super) struct Parts {
    targets: Vec<Part>,
    steps: Vec<Part>,
}

impl Parts {
    pub(super) fn new(targets: usize, steps: usize) -> Parts {
        let parts = |count| std::iter::repeat_with(Part::new).take(count).collect();
        Parts {
            targets: parts(if targets <= MOST_TARGETS { targets } else { 0 }),
            steps: parts(steps),
        }
    }

    #[inline(always)]
    pub(super) fn complete(&mut self, target: u16, step: Option<u16>, time: Span) {
        if let Some(part) = self.targets.get_mut(usize::from(target)) {
            part.complete(time);
        }
        if let Some(part) = step.and_then(|step| self.steps.get_mut(usize::from(step))) {
            part.complete(time);
        }
    }

    /// Has `count` count in `whole`, and in each of its parts that is known.
    pub(super) fn count(
        &mut self,
        (target, step): (Option<u16>, Option<u16>),
        whole: &mut Results,
        count: impl Fn(&mut Results),
    ) {
        count(whole);
        for (parts, index) in [(&mut self.targets, target), (&mut self.steps, step)] {
            if let Some(part) = index.and_then(|index| parts.get_mut(usize::from(index))) {
                count(&mut part.results);
            }
        }
    }

    /// Adds all that it has counted to `sum`, and forgets it.
    pub(super) fn move_into(
        &mut self,
        sum: &mut Breakdown,
        workload: usize,
        addresses: impl Iterator<Item = SocketAddr>,
    ) {
        self.targets.iter_mut().chain(&mut self.steps).for_each(Part::flush);
        addresses
            .zip(&self.targets)
            .for_each(|(key, part)| add(&mut sum.targets, key, &part.results));
        for (step, part) in self.steps.iter().enumerate() {
            add(&mut sum.steps, (workload, step), &part.results);
        }
        self.targets.iter_mut().chain(&mut self.steps).for_each(|part| part.results.clear());
    }
}
