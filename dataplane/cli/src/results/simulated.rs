//! The sections of the results that only the simulator has.

use serde::{Deserialize, Serialize};
use tidemark_sim::{Direction, Report, Sample};
use tidemark_tcp::{Instant, Span};

use super::Merge;
use super::measurements::Measurements;
use super::merge::{Causes, section};
use super::tally::seconds;
use super::work::Label;
use crate::output::printable;

pub(super) fn micros(span: Span) -> f64 {
    span.nanos() as f64 / 1e3
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct QueueDelay {
    pub mean: f64,
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

/// One direction of a path.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub tally: Causes,
    pub utilisation: Option<f64>,
    pub queue_delay_us: Option<QueueDelay>,
}

impl Link {
    fn new(report: Report) -> Link {
        let delays = &report.queue_delay;
        let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|share| micros(delays.quantile(share)));
        let (mean, max) = (micros(delays.mean()), micros(delays.max()));
        Link {
            tally: report.tally.iter().collect(),
            utilisation: report.utilisation,
            queue_delay_us: Some(QueueDelay { mean, p50, p99, p999, max }),
        }
    }
}

/// Two links have no one utilisation or queue. Each flow keeps its own.
impl Merge for Link {
    fn merge(&mut self, other: &Link) {
        let mut tally = other.tally.clone();
        tally.merge(&self.tally);
        *self = Link { tally, utilisation: None, queue_delay_us: None };
    }
}

section! {
    Path(report: impl Fn(Direction) -> Report) {
        forward: Link = Link::new(report(Direction::Forward)),
        reverse: Link = Link::new(report(Direction::Reverse)),
    }
}

/// A flow's samples. One list for each quantity is far smaller than an object for each sample.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Samples {
    pub time_s: Vec<f64>,
    pub cwnd: Vec<u64>,
    pub ssthresh: Vec<u64>,
    pub flight: Vec<u64>,
    pub srtt_us: Vec<Option<f64>>,
    pub delivered: Vec<u64>,
    pub queue_bytes: Vec<u64>,
    pub queue_delay_us: Vec<f64>,
}

impl Samples {
    pub fn push(&mut self, sample: Sample) {
        self.time_s.push(seconds(sample.time - Instant::ZERO));
        self.cwnd.push(sample.cwnd);
        self.ssthresh.push(sample.ssthresh);
        self.flight.push(sample.flight);
        self.srtt_us.push(sample.srtt.map(micros));
        self.delivered.push(sample.delivered);
        self.queue_bytes.push(sample.queue_bytes);
        self.queue_delay_us.push(micros(sample.queue_delay));
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flow {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(flatten)]
    pub label: Label,
    #[serde(flatten)]
    pub measurements: Measurements,
    pub path: Path,
    #[serde(default)]
    pub series: Samples,
}

impl Flow {
    /// What to call it, as the flow at `index`.
    pub fn title(&self, index: usize) -> String {
        self.name.as_deref().map_or_else(|| format!("flow {index}"), printable)
    }
}
