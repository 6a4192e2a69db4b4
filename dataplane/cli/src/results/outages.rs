//! The times in which a target gave no answer.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tidemark_apps::Availability;
use tidemark_tcp::{Instant, Span};

use super::tally::seconds;

/// The most outages in a run's results. Those that never ended go in first.
const MOST_OUTAGES: usize = 1000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outage {
    pub target: String,
    /// From the start of the run, as in the series.
    pub from_s: f64,
    pub until_s: Option<f64>,
    /// What became of the last request or connection that was lost in it, if any was.
    pub loss: Option<String>,
    /// Whether the target answered at any time of the run.
    pub ever_answered: bool,
}

/// The outages of a run that began at `start`, oldest first.
pub fn list(availability: &Availability, start: Instant) -> Vec<Outage> {
    let mut outages = availability.outages();
    outages.sort_by_key(|outage| outage.until.is_some());
    outages.truncate(MOST_OUTAGES);
    outages.sort_by_key(|outage| outage.from);
    let listed = outages.into_iter().map(|outage| Outage {
        target: outage.target.to_string(),
        from_s: seconds(outage.from - start),
        until_s: outage.until.map(|until| seconds(until - start)),
        loss: outage.loss.and_then(|loss| loss.name().rsplit('.').next()).map(str::to_owned),
        ever_answered: availability.has_answered(outage.target),
    });
    listed.collect()
}

/// The share of `window` that a target spent in outages with a loss, as a mean over all `targets`.
pub fn downtime(availability: &Availability, window: Range<Instant>, targets: usize) -> f64 {
    let lossy = availability.outages().into_iter().filter(|outage| outage.loss.is_some());
    let lengths = lossy.map(|outage| {
        outage.until.unwrap_or(Instant::NEVER).min(window.end) - outage.from.max(window.start)
    });
    match window.end - window.start {
        Span::ZERO => 0.0,
        length => lengths.fold(0.0, |sum, it| sum + seconds(it)) / seconds(length) / targets as f64,
    }
}
