//! What a run measured. The JSON document is the one source of every view of it.

pub mod caveats;
pub mod histogram;
mod series;
pub mod summary;
pub mod units;
pub mod verdict;

use serde_json::{Value, json};
pub use series::{Point, Series};
use tidemark_apps::{Counter, Counters, Latency, Limit, LoadResults, Results};
use tidemark_tcp::{Count, Span, Stats};

use crate::error::{Error, Result};
use crate::output::{Output, note, print};

/// The version of the JSON document. Adding a field does not change it.
pub const SCHEMA: u64 = 1;

/// What was counted over some time.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub stats: Stats,
    pub apps: LoadResults,
}

impl Tally {
    /// Adds `other` to it.
    pub fn add(&mut self, other: &Tally) {
        self.stats += &other.stats;
        self.apps += &other.apps;
    }

    /// Forgets the requests of a warm-up. What its checks of the data found stays.
    pub fn forget_requests(&mut self) {
        for results in &mut self.apps.workloads {
            let before = results.counters.clone();
            results.clear();
            for kept in [Counter::IntegrityErrors, Counter::BytesVerified] {
                results.counters[kept] = before[kept];
            }
        }
    }

    /// Forgets everything, and keeps the memory.
    pub fn clear(&mut self) {
        self.stats = Stats::default();
        self.apps.clear();
    }
}

/// The measured window, from which every rate comes.
#[derive(Clone, Debug, Default)]
pub struct Window {
    pub length: Span,
    pub stats: Stats,
    /// For each workload of the mix.
    pub workloads: Vec<Counters>,
}

impl Window {
    /// Lengthens the window by `length`, in which `tally` was counted.
    pub fn extend(&mut self, length: Span, tally: &Tally) {
        self.length = self.length + length;
        self.stats += &tally.stats;
        self.workloads.resize_with(tally.apps.workloads.len(), Counters::default);
        for (mine, theirs) in self.workloads.iter_mut().zip(&tally.apps.workloads) {
            *mine += &theirs.counters;
        }
    }

    /// `count` for each second of the window.
    pub fn rate(&self, count: u64) -> f64 {
        if self.length == Span::ZERO { 0.0 } else { count as f64 / seconds(self.length) }
    }
}

/// `span` in seconds, by a division, so that a round time prints as one.
pub fn seconds(span: Span) -> f64 {
    span.nanos() as f64 / 1e9
}

/// Sets the field with the dotted `name`.
pub fn put(document: &mut Value, name: &str, value: impl Into<Value>) {
    *name.split('.').fold(document, |place, part| &mut place[part]) = value.into();
}

/// The field with the dotted `name`, or null.
pub fn field<'a>(document: &'a Value, name: &str) -> &'a Value {
    name.split('.').fold(document, |place, part| &place[part])
}

/// The number with the dotted `name`, or zero.
pub fn number(document: &Value, name: &str) -> f64 {
    field(document, name).as_f64().unwrap_or(0.0)
}

/// The items of the list with the dotted `name`, or none.
pub fn items<'a>(document: &'a Value, name: &str) -> &'a [Value] {
    field(document, name).as_array().map_or(&[], Vec::as_slice)
}

/// The fields that begin every document.
pub fn heading(command: &str) -> Value {
    json!({"schema": SCHEMA, "version": env!("CARGO_PKG_VERSION"), "command": command})
}

/// Adds the counts in `total`, and the rates over `window`.
pub fn put_measurements(document: &mut Value, total: &Tally, window: &Window) {
    let (apps, stats) = (total.apps.total(), &window.stats);
    put(document, "duration_s", seconds(window.length));
    total.stats.iter().for_each(|(name, count)| put(document, name, count));
    put_apps(document, &apps);
    let completed = window.workloads.iter().map(|counters| counters[Counter::Completed]).sum();
    put(document, "requests.per_second", window.rate(completed));
    put(document, "connections.per_second", window.rate(stats[Count::Opened]));
    put(document, "goodput_bps.tx", window.rate(stats[Count::BytesTx]) * 8.0);
    put(document, "goodput_bps.rx", window.rate(stats[Count::BytesRx]) * 8.0);
    put(document, "packets_per_second.tx", window.rate(stats[Count::PacketsTx]));
    put(document, "packets_per_second.rx", window.rate(stats[Count::PacketsRx]));
    let limit = |limit| if limit == Limit::Generator { "generator" } else { "connections" };
    put(document, "limited_by", apps.counters.limit().map(limit));
}

/// Adds the counts in `total` of the mix's workload `index`, and its rates over `window`.
pub fn put_workload(document: &mut Value, total: &Results, window: &Window, index: usize) {
    let rate =
        |what| window.workloads.get(index).map_or(0.0, |counters| window.rate(counters[what]));
    put_apps(document, total);
    put(document, "requests.per_second", rate(Counter::Completed));
    put(document, "goodput_bps.tx", rate(Counter::BytesQueued) * 8.0);
    put(document, "goodput_bps.rx", rate(Counter::BytesReceived) * 8.0);
}

/// Shows the summary and writes `document`. A `failure` goes into it, and becomes the error.
pub fn publish(mut document: Value, failure: Option<String>, output: Option<Output>) -> Result<()> {
    document["failure"] = failure.clone().into();
    let (summary, is_stdout) =
        (summary::text(&document), output.as_ref().is_some_and(Output::is_stdout));
    if is_stdout {
        note(summary.trim_end())
    } else {
        print(&summary)
    }
    output.map_or(Ok(()), |output| output.write_json(&document))?;
    failure.map_or(Ok(()), |why| Err(Error::Failed(why)))
}

/// Adds each of the applications' counters, percentiles and histograms.
fn put_apps(document: &mut Value, results: &Results) {
    results.counters.iter().for_each(|(what, count)| put(document, what.name(), count));
    for &which in Latency::ALL {
        histogram::put_histogram(document, which, &results[which]);
    }
}
