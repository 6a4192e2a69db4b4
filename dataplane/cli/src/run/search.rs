//! The search for the highest rate that holds the thresholds: double until one is missed, then halve
//! the gap. Each rate gets one interval to settle and one to be judged, and if it misses, one
//! more: a single hiccup would otherwise cap the whole search.

use super::ledger::Interval;
use crate::config::Thresholds;
use crate::results::search::{FindMax, Trial};
use crate::results::verdict::{Verdict, misses};
use crate::results::{Measurements, Window, units};

/// The search ends when the lowest rate that failed is this close to the highest that held.
const PRECISION: f64 = 0.02;
/// The share of the requests asked for that must be made.
const LEAST_ACHIEVED: f64 = 0.98;
const FIRST_JUDGED: u8 = 2;
const HIGHEST_RATE: f64 = 1e9;

/// The state of `--find-max`.
pub struct Search {
    thresholds: Thresholds,
    /// The rate on trial, until the search ends.
    pub rate: Option<f64>,
    /// The intervals that it has had.
    age: u8,
    held: Option<f64>,
    failed: Option<f64>,
    trials: Vec<Judged>,
}

/// A trial, with the figures that the results give only for the best.
struct Judged {
    trial: Trial,
    verdicts: Vec<Verdict>,
    goodput_bps: f64,
    error_share: f64,
}

impl Search {
    /// A search that begins at `rate`.
    pub fn new(rate: f64, thresholds: Thresholds) -> Search {
        Search {
            thresholds,
            rate: Some(rate),
            age: 0,
            held: None,
            failed: None,
            trials: Vec::new(),
        }
    }

    /// Takes the next interval. Returns a line for the user when it ends a trial.
    pub fn observe(&mut self, interval: &Interval) -> Option<String> {
        let (point, rate) = (&interval.point, self.rate?);
        self.age += u8::from(!point.warmup);
        if self.age < FIRST_JUDGED {
            return None;
        }
        let mut window = Window::default();
        window.extend(interval.length, interval.tally);
        let measured = Measurements::new(interval.tally, &window);
        let (requests, error_share) = (&measured.work.requests, measured.error_share());
        let verdicts = self.thresholds.judge_ceilings(&measured, error_share);
        let mut missed = misses(&verdicts);
        let (made, asked) =
            ((requests.completed + requests.failed) as f64, rate * point.duration_s);
        // Random arrivals stray from the rate by its square root.
        if requests.completed == 0 || made < asked * LEAST_ACHIEVED - 3.0 * asked.sqrt() {
            missed.push(format!(
                "only {} requests/s were answered",
                units::count(requests.per_second)
            ));
        }
        if !missed.is_empty() && self.age == FIRST_JUDGED {
            return None;
        }
        self.age = 0;
        let held = missed.is_empty();
        let outcome = if held { "held".to_owned() } else { missed.join("; ") };
        let (latency_us, limited_by) = (measured.work.latencies.latency_us, measured.limited_by);
        let trial = Trial { rate, held, missed, latency_us, limited_by };
        let goodput_bps = measured.work.goodput_bps.both_ways();
        self.trials.push(Judged { trial, verdicts, goodput_bps, error_share });
        self.rate = self.narrow(rate, held).filter(|next| next * point.duration_s >= 1.0);
        Some(format!("trial at {} requests/s: {outcome}", units::count(rate)))
    }

    /// The next rate to try.
    fn narrow(&mut self, rate: f64, has_held: bool) -> Option<f64> {
        *if has_held { &mut self.held } else { &mut self.failed } = Some(rate);
        match (self.held, self.failed) {
            (Some(low), Some(high)) => (high > low * (1.0 + PRECISION)).then(|| low.midpoint(high)),
            (Some(low), None) => Some(low * 2.0).filter(|next| *next <= HIGHEST_RATE),
            (None, _) => Some(rate / 2.0),
        }
    }

    /// Why the search found no rate, if it did not.
    pub fn failure(&self) -> Option<String> {
        match (self.held, self.failed) {
            (Some(_), _) => None,
            (None, Some(lowest)) => Some(format!(
                "no rate held the thresholds, down to {} requests/s",
                units::count(lowest)
            )),
            (None, None) => Some("the run ended before the first trial of --find-max".to_owned()),
        }
    }

    fn trial_at(&self, rate: Option<f64>) -> Option<&Judged> {
        self.trials.iter().rfind(|judged| Some(judged.trial.rate) == rate)
    }

    /// The verdicts on the highest rate that held or, if none did, on the last trial.
    pub fn verdicts(&self) -> Vec<Verdict> {
        let best = self.trial_at(self.held);
        let ceilings = best.or(self.trials.last()).into_iter().flat_map(|it| it.verdicts.clone());
        let floors = self.thresholds.judge_floors(self.held, best.map(|it| it.goodput_bps));
        ceilings.chain(floors).collect()
    }

    /// The `find_max` field of the results.
    pub fn results(&self) -> FindMax {
        let best = self.trial_at(self.held);
        FindMax {
            rate: self.held,
            latency_us: best.map(|best| best.trial.latency_us),
            goodput_bps: best.map(|best| best.goodput_bps),
            error_share: best.map(|best| best.error_share),
            limited_by: self.trial_at(self.failed).and_then(|judged| judged.trial.limited_by),
            converged: self.rate.is_none(),
            trials: self.trials.iter().map(|judged| judged.trial.clone()).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use tidemark_apps::{Counter, LoadResults};
    use tidemark_tcp::Span;

    use super::*;
    use crate::reader::{Node, resolve};
    use crate::results::{Gauges, Point, Tally};

    /// Searches a server that answers at most `limit` requests a second, and none in one interval.
    fn search(start: f64, limit: f64, hiccup: usize) -> f64 {
        let (thresholds, _) = resolve(Node::empty(), |keys| Thresholds::read(keys, None)).unwrap();
        let (mut search, length) = (Search::new(start, thresholds), Span::from_secs(1));
        for index in 0..100 {
            let Some(rate) = search.rate else { return search.held.unwrap() };
            let mut tally = Tally { apps: LoadResults::new(1), ..Tally::default() };
            let answered = if index == hiccup { 0.0 } else { rate.min(limit) };
            tally.apps.workloads[0].counters[Counter::Completed] = answered as u64;
            let point = Point::new(length, length, Gauges::default(), &tally);
            let (so_far, drops, busy) = Default::default();
            search.observe(&Interval { point, length, tally: &tally, so_far, drops, busy });
        }
        panic!("the search does not end");
    }

    #[test]
    fn the_limit_is_found_from_below_and_above_and_despite_a_hiccup() {
        for (start, hiccup) in [(1e3, 0), (1e7, 0), (1e3, 1), (1e3, 7)] {
            let found = search(start, 123e3, hiccup);
            assert!((found / 123e3 - 1.0).abs() < 0.03, "{found} from {start}");
        }
    }
}
