//! The search for the highest rate that holds the thresholds: double until one is missed, then halve
//! the gap. Each rate gets one interval to settle and one to be judged, and if it misses, one
//! more: a single hiccup would otherwise cap the whole search.

use serde_json::{Value, json};

use super::ledger::Interval;
use crate::config::Thresholds;
use crate::results::{self, Window, units};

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
    trials: Vec<Value>,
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
        self.age += u8::from(!point.is_warmup);
        if self.age < FIRST_JUDGED {
            return None;
        }
        let (mut measured, mut window) = (json!({}), Window::default());
        window.extend(interval.length, interval.tally);
        results::put_measurements(&mut measured, interval.tally, &window);
        let mut missed = self.thresholds.exceeded(&measured);
        let (made, asked) = ((point.completed + point.failed) as f64, rate * point.length);
        // Random arrivals stray from the rate by its square root.
        if point.completed == 0 || made < asked * LEAST_ACHIEVED - 3.0 * asked.sqrt() {
            missed.push(format!(
                "only {} requests/s were answered",
                units::count(point.rate(point.completed))
            ));
        }
        if !missed.is_empty() && self.age == FIRST_JUDGED {
            return None;
        }
        self.age = 0;
        let mut trial = json!({"rate": rate, "held": missed.is_empty(), "missed": missed});
        for name in ["latency_us", "limited_by"] {
            trial[name] = measured[name].take();
        }
        self.trials.push(trial);
        self.rate = self.narrow(rate, missed.is_empty()).filter(|next| next * point.length >= 1.0);
        let outcome = if missed.is_empty() { "held".to_owned() } else { missed.join("; ") };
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

    /// Why the search failed, if it did.
    pub fn failure(&self) -> Option<String> {
        match (self.held, self.failed) {
            (Some(held), _) => self.thresholds.failure_of_search(held),
            (None, Some(lowest)) => Some(format!(
                "no rate held the thresholds, down to {} requests/s",
                units::count(lowest)
            )),
            (None, None) => Some("the run ended before the first trial of --find-max".to_owned()),
        }
    }

    /// The `find_max` field of the results.
    pub fn to_json(&self) -> Value {
        let of_trial = |rate: Option<f64>, name: &str| {
            self.trials.iter().rfind(|trial| trial["rate"].as_f64() == rate).map(|it| &it[name])
        };
        json!({
            "rate": self.held,
            "latency_us": of_trial(self.held, "latency_us"),
            "limited_by": of_trial(self.failed, "limited_by"),
            "converged": self.rate.is_none(),
            "trials": self.trials,
        })
    }
}

#[cfg(test)]
mod tests {
    use tidemark_apps::{Counter, LoadResults};
    use tidemark_tcp::Span;

    use super::*;
    use crate::reader::{Node, resolve};
    use crate::results::{Point, Tally};

    /// Searches a server that answers at most `limit` requests a second, and none in one interval.
    fn search(start: f64, limit: f64, hiccup: usize) -> f64 {
        let (thresholds, _) = resolve(Node::empty(), |keys| Thresholds::read(keys, None)).unwrap();
        let (mut search, length) = (Search::new(start, thresholds), Span::from_secs(1));
        for index in 0..100 {
            let Some(rate) = search.rate else { return search.held.unwrap() };
            let mut tally = Tally { apps: LoadResults::new(1), ..Tally::default() };
            let answered = if index == hiccup { 0.0 } else { rate.min(limit) };
            tally.apps.workloads[0].counters[Counter::Completed] = answered as u64;
            let (point, drops) = (Point::new(length, length, 1, &tally), Default::default());
            search.observe(&Interval { point, length, tally: &tally, drops, busy: vec![] });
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
