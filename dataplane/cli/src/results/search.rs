//! What `--find-max` found.

use serde::{Deserialize, Serialize};

use super::Merge;
use super::latency::Percentiles;
use super::measurements::LimitedBy;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trial {
    pub rate: f64,
    pub held: bool,
    pub missed: Vec<String>,
    pub latency_us: Percentiles,
    pub limited_by: Option<LimitedBy>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FindMax {
    /// The highest rate that held. The next three fields are of its trial.
    pub rate: Option<f64>,
    pub latency_us: Option<Percentiles>,
    pub goodput_bps: Option<f64>,
    pub error_share: Option<f64>,
    /// Of the lowest rate that failed.
    pub limited_by: Option<LimitedBy>,
    pub converged: bool,
    pub trials: Vec<Trial>,
}

/// A trial has no histogram, so the sum of two searches has no percentiles.
impl Merge for FindMax {
    fn merge(&mut self, other: &FindMax) {
        let FindMax {
            rate,
            latency_us: _,
            goodput_bps,
            error_share,
            limited_by,
            converged,
            trials,
        } = other;
        self.rate.merge(rate);
        self.latency_us = None;
        self.goodput_bps.merge(goodput_bps);
        self.error_share = self.error_share.zip(*error_share).map(|(a, b)| a.max(b));
        self.limited_by = self.limited_by.max(*limited_by);
        self.converged &= converged;
        self.trials.extend_from_slice(trials);
    }
}
