//! What a load must achieve for its run to succeed.

use tidemark_tcp::Span;

use crate::reader::{BitRate, Fraction, Reader};
use crate::results::latency::Percentiles;
use crate::results::verdict::Verdict;
use crate::results::{Document, Measurements};

/// The keys that limit latency, each with its percentile.
type LatencyKey = (&'static str, fn(Percentiles) -> f64);
const LATENCIES: [LatencyKey; 4] =
    [("p50", |it| it.p50), ("p99", |it| it.p99), ("p999", |it| it.p999), ("max", |it| it.max)];

/// The `[thresholds]` table.
#[derive(Clone, Debug)]
pub struct Thresholds {
    latencies: [Option<Span>; LATENCIES.len()],
    errors: Option<Fraction>,
    rate: Option<f64>,
    goodput: Option<BitRate>,
}

impl Thresholds {
    /// Reads the table. `errors` is the default for its key of that name.
    pub fn read(keys: &mut Reader, errors: Option<Fraction>) -> Thresholds {
        keys.table("thresholds", |keys| Thresholds {
            latencies: LATENCIES.map(|(name, _)| keys.get(name, None)),
            errors: read_errors(keys, errors),
            rate: keys.get("rate", None),
            goodput: keys.get("goodput", None),
        })
    }

    /// A verdict for each threshold.
    pub fn judge(&self, results: &Document) -> Vec<Verdict> {
        let work = results.work();
        let mut verdicts = self.judge_ceilings(&results.measurements, results.error_share());
        let (rate, goodput) = (work.requests.per_second, work.goodput_bps.both_ways());
        verdicts.extend(self.judge_floors(Some(rate), Some(goodput)));
        verdicts
    }

    /// A verdict for each threshold on latency or errors.
    pub fn judge_ceilings(&self, measured: &Measurements, error_share: f64) -> Vec<Verdict> {
        let waits =
            measured.work.latencies.waits().filter(|_| measured.work.requests.completed > 0);
        let latencies = LATENCIES.iter().zip(self.latencies).filter_map(|((name, pick), most)| {
            Some(Verdict::ceiling(name, most?.nanos() as f64 / 1e3, waits.map(pick)))
        });
        let errors = self.errors.map(|most| Verdict::ceiling("errors", most.0, Some(error_share)));
        latencies.chain(errors).collect()
    }

    /// A verdict for each threshold on the rate or the goodput.
    pub fn judge_floors(&self, rate: Option<f64>, goodput: Option<f64>) -> Vec<Verdict> {
        let rate = self.rate.map(|least| Verdict::floor("rate", least, rate));
        let goodput = self.goodput.map(|least| Verdict::floor("goodput", least.0 as f64, goodput));
        rate.into_iter().chain(goodput).collect()
    }
}

fn read_errors(keys: &mut Reader, default: Option<Fraction>) -> Option<Fraction> {
    let errors = keys.get("errors", default);
    if errors == Some(Fraction(1.0)) {
        keys.remark("errors", "that lets every request fail; one in a hundred is 1%");
    }
    errors
}
