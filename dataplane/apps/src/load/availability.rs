//! When each target answered, and when it did not.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::AddAssign;

use tidemark_stack::Instant;

use super::watchdog::LEAST_STALL;
use crate::Counter;

/// A time in which something was asked of a target, and nothing came back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outage {
    /// The target.
    pub target: SocketAddr,
    /// Its last answer, or the first question after that.
    pub from: Instant,
    /// Its next answer, if one came.
    pub until: Option<Instant>,
    /// How the last request or connection in it was lost. `None` if all were answered in the end.
    pub loss: Option<Counter>,
}

/// The outages that one or more workers saw. Add those of all workers before reading them.
#[derive(Clone, Debug, Default)]
pub struct Availability {
    pub(super) outages: Vec<Outage>,
    pub(super) last_answers: BTreeMap<SocketAddr, Instant>,
}

impl Availability {
    /// Whether `target` has ever answered.
    pub fn has_answered(&self, target: SocketAddr) -> bool {
        self.last_answers.contains_key(&target)
    }

    /// Each outage, oldest first. Those that overlap on one target are joined.
    pub fn outages(&self) -> Vec<Outage> {
        // A target that went on answering another worker or workload had not stopped.
        let is_refuted = |outage: &Outage| {
            let last = self.last_answers.get(&outage.target);
            outage.until.is_none() && last.is_some_and(|last| *last > outage.from + LEAST_STALL)
        };
        let mut outages: Vec<_> =
            self.outages.iter().copied().filter(|it| !is_refuted(it)).collect();
        outages.sort_by_key(|outage| (outage.target, outage.from));
        outages.dedup_by(|later, earlier| {
            let end = |outage: &Outage| outage.until.unwrap_or(Instant::NEVER);
            let overlaps = later.target == earlier.target && later.from <= end(earlier);
            if overlaps {
                earlier.until = earlier.until.zip(later.until).map(|(a, b)| a.max(b));
                earlier.loss = later.loss.or(earlier.loss);
            }
            overlaps
        });
        outages.sort_by_key(|outage| outage.from);
        outages
    }

    pub(super) fn note_answer(&mut self, target: SocketAddr, at: Instant) {
        let last = self.last_answers.entry(target).or_insert(at);
        *last = at.max(*last);
    }
}

impl AddAssign<&Availability> for Availability {
    fn add_assign(&mut self, other: &Availability) {
        self.outages.extend(&other.outages);
        other.last_answers.iter().for_each(|(target, at)| self.note_answer(*target, *at));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: u64) -> Instant {
        Instant::from_nanos(second * 1_000_000_000)
    }

    fn outage(port: u16, from: u64, until: Option<u64>) -> Outage {
        let target = SocketAddr::from(([198, 18, 0, 1], port));
        Outage { target, from: at(from), until: until.map(at), loss: None }
    }

    #[test]
    fn overlapping_outages_of_one_target_are_joined() {
        let seen = [(1, 5, None), (1, 1, Some(3)), (2, 2, Some(3)), (1, 2, Some(4)), (1, 6, None)];
        let outages = seen.map(|(port, from, until)| outage(port, from, until)).into();
        assert_eq!(
            Availability { outages, ..Availability::default() }.outages(),
            [outage(1, 1, Some(4)), outage(2, 2, Some(3)), outage(1, 5, None)]
        );
    }

    #[test]
    fn a_target_that_answers_another_worker_has_not_stopped() {
        let stopped = outage(1, 2, None);
        let mut sum = Availability { outages: vec![stopped], ..Availability::default() };
        for (second, expected) in [(2, &[stopped][..]), (9, &[])] {
            let mut other = Availability::default();
            other.note_answer(stopped.target, at(second));
            sum += &other;
            assert_eq!(sum.outages(), expected);
        }
    }
}
