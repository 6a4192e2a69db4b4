//! Each kind of time in the results, as percentiles and as a whole histogram.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};
use tidemark_apps::{Latency, Results};

use super::Merge;
use super::histogram::{self, Encoded, quantile};

/// A histogram in brief, in microseconds. All are 0 when the count is.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Percentiles {
    pub count: u64,
    pub min: f64,
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Percentiles {
    pub fn new(histogram: &Histogram<u64>) -> Percentiles {
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|share| quantile(histogram, share));
        let (min, mean) = (histogram.min() as f64 / 1e3, histogram.mean().round() / 1e3);
        Percentiles { count: histogram.len(), min, mean, p50, p90, p99, p999, max }
    }

    /// Itself, unless nothing was timed.
    pub fn measured(self) -> Option<Percentiles> {
        (self.count > 0).then_some(self)
    }
}

/// Users cut these out of a file to make it smaller, and then only merging is refused.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Histograms {
    response: Option<Encoded>,
    first_byte: Option<Encoded>,
    connect: Option<Encoded>,
    rtt: Option<Encoded>,
    unfinished: Option<Encoded>,
    tls: Option<Encoded>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Latencies {
    pub latency_us: Percentiles,
    pub first_byte_us: Percentiles,
    pub connect_us: Percentiles,
    pub rtt_us: Percentiles,
    pub unfinished_us: Option<Percentiles>,
    pub tls_us: Option<Percentiles>,
    #[serde(default)]
    pub histograms: Histograms,
}

impl Latencies {
    pub fn new(results: &Results) -> Latencies {
        let brief = |which: Latency| Percentiles::new(&results[which]);
        let whole = |which: Latency| Encoded::new(&results[which]);
        Latencies {
            latency_us: brief(Latency::Response),
            first_byte_us: brief(Latency::FirstByte),
            connect_us: brief(Latency::Connect),
            rtt_us: brief(Latency::Rtt),
            unfinished_us: Some(brief(Latency::Unfinished)),
            tls_us: Some(brief(Latency::Tls)),
            histograms: Histograms {
                response: whole(Latency::Response),
                first_byte: whole(Latency::FirstByte),
                connect: whole(Latency::Connect),
                rtt: whole(Latency::Rtt),
                unfinished: whole(Latency::Unfinished),
                tls: whole(Latency::Tls),
            },
        }
    }

    /// How long users waited: for a response, or until their request was given up.
    pub fn waits(&self) -> Option<Percentiles> {
        if self.unfinished_us.and_then(Percentiles::measured).is_none() {
            return self.latency_us.measured();
        }
        self.all_waits().as_ref().map(Percentiles::new)
    }

    /// The histogram behind [`Latencies::waits`].
    pub fn all_waits(&self) -> Option<Histogram<u64>> {
        let Histograms { response, unfinished, .. } = &self.histograms;
        histogram::sum([response, unfinished]).or_else(|| match self.unfinished_us {
            None => response.as_ref()?.decode(),
            Some(_) => None,
        })
    }

    /// The name of a histogram that is damaged or, if they `are_needed`, missing.
    pub fn unusable(&self, are_needed: bool) -> Option<&'static str> {
        let Histograms { response, first_byte, connect, rtt, unfinished, tls } = &self.histograms;
        let all = [
            (Latency::Response, response, are_needed),
            (Latency::FirstByte, first_byte, are_needed),
            (Latency::Connect, connect, are_needed),
            (Latency::Rtt, rtt, are_needed),
            (Latency::Unfinished, unfinished, are_needed && self.unfinished_us.is_some()),
            (Latency::Tls, tls, are_needed && self.tls_us.is_some()),
        ];
        let unusable = all.into_iter().find(|(_, encoded, is_needed)| {
            encoded.as_ref().map_or(*is_needed, |encoded| encoded.decode().is_none())
        });
        unusable.map(|(which, ..)| which.name())
    }
}

/// Percentiles come from the sum of the histograms, so none may be [`Latencies::unusable`].
impl Merge for Latencies {
    fn merge(&mut self, other: &Latencies) {
        let add = |mine: &mut Option<Encoded>, theirs| {
            let sum = histogram::sum([mine, theirs]);
            *mine = sum.as_ref().and_then(Encoded::new);
            sum.as_ref().map(Percentiles::new)
        };
        let Latencies {
            latency_us,
            first_byte_us,
            connect_us,
            rtt_us,
            unfinished_us,
            tls_us,
            histograms,
        } = self;
        let Histograms { response, first_byte, connect, rtt, unfinished, tls } = histograms;
        let theirs = &other.histograms;
        for (brief, mine, theirs) in [
            (latency_us, response, &theirs.response),
            (first_byte_us, first_byte, &theirs.first_byte),
            (connect_us, connect, &theirs.connect),
            (rtt_us, rtt, &theirs.rtt),
        ] {
            *brief = add(mine, theirs).unwrap_or(*brief);
        }
        *unfinished_us = add(unfinished, &theirs.unfinished);
        *tls_us = add(tls, &theirs.tls);
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct ResponseHistogram {
    response: Option<Encoded>,
}

/// The latency of a part that keeps no other times.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ResponseTimes {
    pub latency_us: Percentiles,
    #[serde(default)]
    histograms: ResponseHistogram,
}

impl ResponseTimes {
    pub fn new(results: &Results) -> ResponseTimes {
        ResponseTimes::of(&results[Latency::Response])
    }

    fn of(times: &Histogram<u64>) -> ResponseTimes {
        let histograms = ResponseHistogram { response: Encoded::new(times) };
        ResponseTimes { latency_us: Percentiles::new(times), histograms }
    }

    /// Whether its histogram is damaged or, if it `is_needed`, missing.
    pub fn is_unusable(&self, is_needed: bool) -> bool {
        self.histograms.response.as_ref().map_or(is_needed, |encoded| encoded.decode().is_none())
    }
}

impl Merge for ResponseTimes {
    fn merge(&mut self, other: &ResponseTimes) {
        if let Some(sum) = histogram::sum([&self.histograms.response, &other.histograms.response]) {
            *self = ResponseTimes::of(&sum);
        }
    }
}
