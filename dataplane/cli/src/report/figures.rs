//! The few figures by which a run is known.

use crate::results::Document;
use crate::results::latency::Percentiles;

/// For a search they are those of the highest rate that held, and not of all its trials.
#[derive(Clone, Copy, Default)]
pub struct Figures {
    pub rate: Option<f64>,
    pub goodput: Option<f64>,
    pub connection_rate: Option<f64>,
    pub errors: Option<f64>,
    /// As the thresholds see it, with the requests that were given up.
    pub latency: Option<Percentiles>,
}

impl Figures {
    pub fn new(results: &Document) -> Figures {
        let work = results.work();
        match &results.find_max {
            Some(search) => Figures {
                rate: search.rate,
                goodput: search.goodput_bps,
                connection_rate: None,
                errors: search.error_share,
                latency: search.latency_us,
            },
            None => Figures {
                rate: Some(work.requests.per_second),
                goodput: Some(work.goodput_bps.both_ways()),
                connection_rate: Some(results.measurements.connections.per_second),
                errors: Some(results.error_share()),
                latency: work.latencies.waits().or(work.latencies.latency_us.measured()),
            },
        }
    }
}
