//! A run, interval by interval.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use tidemark_apps::{Counter, Latency, Results};
use tidemark_tcp::{Count, Span};

use super::Merge;
use super::histogram::quantile;
use super::merge::section;
use super::tally::{Gauges, Tally, per_second, seconds};
use super::transport::{Rates, Totals, layer2_bits};

/// A server may run for months, so only the newest points are kept.
const MOST_POINTS: usize = 86_400;
/// A larger mix has no series for each workload.
const MOST_WORKLOADS: usize = 16;
/// A load that keeps its schedule is never more than this many seconds behind it.
const USUAL_LAG: f64 = 0.001;

section! {
    Connections {
        open: u64,
        opening: Option<u64>,
        opened: u64,
        failed: u64,
        per_second: f64,
    }
}

section! {
    Requests {
        completed: u64,
        failed: u64,
        unsent: Option<u64>,
        overdue: Option<u64>,
        per_second: f64,
    }
}

section! {
    Recovery {
        retransmits: u64,
        rto: u64,
        tlp: u64,
    }
}

section! {
    Marks {
        ce_received: u64,
        ce_fed_back: u64,
    }
}

/// In microseconds. All are 0 if no request completed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Quantiles {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Quantiles {
    fn of(results: &Results) -> Quantiles {
        let [p50, p99, p999, max] =
            [0.5, 0.99, 0.999, 1.0].map(|share| quantile(&results[Latency::Response], share));
        Quantiles { p50, p99, p999, max }
    }
}

/// One workload of a mix, in one interval.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Part {
    pub requests_per_second: f64,
    pub goodput_bps: Rates,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latency_us: Option<Quantiles>,
}

impl Part {
    fn new(results: &Results, length: Span) -> Part {
        let rate = |what| per_second(results[what], length);
        let [tx, rx] = [Counter::BytesQueued, Counter::BytesReceived].map(|it| rate(it) * 8.0);
        Part {
            requests_per_second: rate(Counter::Completed),
            goodput_bps: Rates::new(tx, rx),
            latency_us: (results[Counter::Completed] > 0).then(|| Quantiles::of(results)),
        }
    }
}

/// One interval. Its fields have the names of the whole run's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Point {
    /// The interval's end, from the start of the run.
    pub time_s: f64,
    pub duration_s: f64,
    pub warmup: bool,
    pub connections: Connections,
    pub requests: Requests,
    pub goodput_bps: Rates,
    pub packets: Totals,
    /// The rate of the frames received, as layer 2 counts it.
    pub layer2_rx_bps: Option<f64>,
    /// The share of the interval for which the busiest worker had work.
    pub busy: Option<f64>,
    /// An interval has no histogram, so a sum of intervals has no percentiles.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latency_us: Option<Quantiles>,
    pub tcp: Recovery,
    pub ecn: Marks,
    pub dropped: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub workloads: Vec<Part>,
}

impl Point {
    /// The interval of `length` that ended at `time`.
    pub fn new(time: Span, length: Span, gauges: Gauges, tally: &Tally) -> Point {
        let (stats, apps) = (&tally.stats, tally.apps.total());
        let rate = |count| per_second(count, length);
        let mix = &tally.apps.workloads;
        let parts = mix.iter().filter(|_| (2..=MOST_WORKLOADS).contains(&mix.len()));
        Point {
            time_s: seconds(time),
            duration_s: seconds(length),
            warmup: false,
            connections: Connections {
                open: gauges.open,
                opening: Some(gauges.opening),
                opened: stats[Count::Opened],
                failed: stats[Count::Failed].saturating_sub(apps[Counter::ResetAtClose]),
                per_second: rate(stats[Count::Opened]),
            },
            requests: Requests {
                completed: apps[Counter::Completed],
                failed: apps[Counter::Failed],
                unsent: Some(apps[Counter::Unsent]),
                overdue: Some(gauges.overdue),
                per_second: rate(apps[Counter::Completed]),
            },
            goodput_bps: Rates::new(
                rate(stats[Count::BytesTx]) * 8.0,
                rate(stats[Count::BytesRx]) * 8.0,
            ),
            packets: Totals::new(stats[Count::PacketsTx], stats[Count::PacketsRx]),
            layer2_rx_bps: Some(
                rate(1) * layer2_bits(stats[Count::PacketsRx], stats[Count::FrameBytesRx]),
            ),
            busy: None,
            latency_us: Some(Quantiles::of(&apps)),
            tcp: Recovery {
                retransmits: stats[Count::Retransmits],
                rto: stats[Count::Rto],
                tlp: stats[Count::Tlp],
            },
            ecn: Marks {
                ce_received: stats[Count::CeReceived],
                ce_fed_back: stats[Count::CeFedBack],
            },
            dropped: stats.total_drops(),
            workloads: parts.map(|results| Part::new(results, length)).collect(),
        }
    }

    /// `count` for each second of the interval.
    pub fn rate(&self, count: u64) -> f64 {
        count as f64 / self.duration_s
    }

    /// Its latencies, if a request completed in it.
    pub fn latency(&self) -> Option<Quantiles> {
        self.latency_us.filter(|_| self.requests.completed > 0)
    }

    /// The overdue requests, unless they are so few that the next pass would have sent them.
    pub fn backlog(&self) -> u64 {
        let usual = 1.0 + self.requests.per_second * USUAL_LAG;
        self.requests.overdue.filter(|overdue| *overdue as f64 > usual).unwrap_or(0)
    }

    /// The handshakes in flight, if they outnumber those that the whole interval completed.
    pub fn stuck_handshakes(&self) -> u64 {
        self.connections.opening.filter(|opening| *opening > self.connections.opened).unwrap_or(0)
    }

    /// The CE marks that were received or reported.
    pub fn marks(&self) -> u64 {
        self.ecn.ce_received.saturating_add(self.ecn.ce_fed_back)
    }
}

impl Merge for Point {
    fn merge(&mut self, other: &Point) {
        let Point {
            time_s: _,
            duration_s: _,
            warmup: _,
            latency_us: _,
            connections,
            requests,
            goodput_bps,
            packets,
            layer2_rx_bps,
            busy,
            tcp,
            ecn,
            dropped,
            workloads,
        } = other;
        self.connections.merge(connections);
        self.requests.merge(requests);
        self.goodput_bps.merge(goodput_bps);
        self.packets.merge(packets);
        self.layer2_rx_bps.merge(layer2_rx_bps);
        self.busy = self.busy.zip(*busy).map(|(mine, theirs)| mine.max(theirs));
        self.tcp.merge(tcp);
        self.ecn.merge(ecn);
        self.dropped.merge(dropped);
        for (mine, theirs) in self.workloads.iter_mut().zip(workloads) {
            mine.requests_per_second += theirs.requests_per_second;
            mine.goodput_bps.merge(&theirs.goodput_bps);
        }
    }
}

/// The intervals of a run, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Series(VecDeque<Point>);

impl Series {
    /// Appends `point`.
    pub fn push(&mut self, point: Point) {
        if self.0.len() == MOST_POINTS {
            self.0.pop_front();
        }
        self.0.push_back(point);
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Point> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Leaves out each workload's part.
    pub fn forget_workloads(&mut self) {
        self.0.iter_mut().for_each(|point| point.workloads.clear());
    }

    /// The end of the last interval.
    pub fn end(&self) -> f64 {
        self.0.back().map_or(0.0, |point| point.time_s)
    }
}

/// Intervals that end at the same time of their runs are added. One that the other run lacks,
/// though it was still going on, is left out, as it would show a dip.
impl Merge for Series {
    fn merge(&mut self, other: &Series) {
        let (my_end, their_end) = (self.end(), other.end());
        self.0.retain_mut(|point| {
            let found = other.0.binary_search_by(|theirs| theirs.time_s.total_cmp(&point.time_s));
            found.map(|index| point.merge(&other.0[index])).is_ok() || point.time_s > their_end
        });
        self.0.extend(other.iter().filter(|point| point.time_s > my_end).cloned());
        for point in &mut self.0 {
            point.latency_us = None;
            point.workloads.iter_mut().for_each(|part| part.latency_us = None);
        }
    }
}
