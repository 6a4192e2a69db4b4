//! A run, interval by interval.

use std::collections::VecDeque;

use serde_json::{Value, json};
use tidemark_apps::{Counter, Latency};
use tidemark_tcp::{Count, Span};

use super::histogram::quantile;
use super::{Tally, put, seconds};

/// A server may run for months, so only the newest points are kept.
const MOST_POINTS: usize = 86_400;

/// One interval.
#[derive(Clone, Debug)]
pub struct Point {
    /// The interval's end, in seconds from the start of the run.
    pub time: f64,
    pub length: f64,
    pub is_warmup: bool,
    pub open: u64,
    pub opened: u64,
    pub completed: u64,
    pub failed: u64,
    pub connections_failed: u64,
    /// Sent, and received.
    pub bytes: [u64; 2],
    pub packets: [u64; 2],
    /// p50, p99, p99.9 and the maximum, in microseconds.
    pub latency: [f64; 4],
    pub retransmits: u64,
    pub rto: u64,
    pub tlp: u64,
    pub ce_received: u64,
    pub ce_fed_back: u64,
    pub drops: u64,
}

impl Point {
    /// The interval of `length` that ended at `time` with `open` connections.
    pub fn new(time: Span, length: Span, open: u64, tally: &Tally) -> Point {
        let (stats, apps) = (&tally.stats, tally.apps.total());
        Point {
            time: seconds(time),
            length: seconds(length),
            is_warmup: false,
            open,
            opened: stats[Count::Opened],
            completed: apps[Counter::Completed],
            failed: apps[Counter::Failed],
            connections_failed: stats[Count::Failed],
            bytes: [stats[Count::BytesTx], stats[Count::BytesRx]],
            packets: [stats[Count::PacketsTx], stats[Count::PacketsRx]],
            latency: [0.5, 0.99, 0.999, 1.0].map(|share| quantile(&apps[Latency::Response], share)),
            retransmits: stats[Count::Retransmits],
            rto: stats[Count::Rto],
            tlp: stats[Count::Tlp],
            ce_received: stats[Count::CeReceived],
            ce_fed_back: stats[Count::CeFedBack],
            drops: stats.total_drops(),
        }
    }

    /// `count` for each second of the interval.
    pub fn rate(&self, count: u64) -> f64 {
        count as f64 / self.length
    }

    /// Bits each second: sent, and received.
    pub fn goodput(&self) -> [f64; 2] {
        self.bytes.map(|bytes| self.rate(bytes) * 8.0)
    }

    /// Its fields have the names of the whole run's.
    fn to_json(&self) -> Value {
        let ([tx, rx], [p50, p99, p999, max]) = (self.goodput(), self.latency);
        json!({
            "time_s": self.time,
            "duration_s": self.length,
            "warmup": self.is_warmup,
            "connections": {
                "open": self.open, "opened": self.opened, "failed": self.connections_failed,
                "per_second": self.rate(self.opened),
            },
            "requests": {
                "completed": self.completed, "failed": self.failed,
                "per_second": self.rate(self.completed),
            },
            "goodput_bps": {"tx": tx, "rx": rx},
            "packets": {"tx": self.packets[0], "rx": self.packets[1]},
            "latency_us": {"p50": p50, "p99": p99, "p999": p999, "max": max},
            "tcp": {"retransmits": self.retransmits, "rto": self.rto, "tlp": self.tlp},
            "ecn": {"ce_received": self.ce_received, "ce_fed_back": self.ce_fed_back},
            "dropped": self.drops,
        })
    }
}

/// The intervals of a run, oldest first.
#[derive(Default)]
pub struct Series(VecDeque<Point>);

impl Series {
    /// Appends `point`.
    pub fn push(&mut self, point: Point) {
        if self.0.len() == MOST_POINTS {
            self.0.pop_front();
        }
        self.0.push_back(point);
    }

    /// Adds the field `series`.
    pub fn put(&self, document: &mut Value) {
        put(document, "series", self.0.iter().map(Point::to_json).collect::<Value>());
    }
}
