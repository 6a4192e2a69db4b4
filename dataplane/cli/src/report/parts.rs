//! The charts that have a line for each flow, or for each workload of a mix.

use super::chart::{Format, Line};
use super::run::Run;
use crate::results::flow_log::Readings;
use crate::results::simulated::Samples;
use crate::results::units::{bits, bytes, count, time};
use crate::results::{Document, Part};

/// A title, its lines, and how their values are written.
type Chart = (&'static str, Vec<Line>, Format);
/// A line's label and its points.
type Trace = (String, Vec<(f64, f64)>);
/// The value of a flow's sample, by its index.
type Column<S> = fn(&S, usize) -> Option<f64>;

/// A title, the column of a simulated flow, that of a logged one, and their format.
const OF_FLOWS: &[(&str, Column<Samples>, Column<Readings>, Format)] = &[
    ("Congestion window", |it, at| whole(&it.cwnd, at), |it, at| whole(&it.cwnd, at), bytes),
    ("In flight", |it, at| whole(&it.flight, at), |it, at| whole(&it.flight, at), bytes),
    ("Smoothed round trip", |it, at| *it.srtt_us.get(at)?, |it, at| *it.srtt_us.get(at)?, time),
    ("Queue delay", |it, at| it.queue_delay_us.get(at).copied(), |_, _| None, time),
    ("Pacing rate", |_, _| None, |it, at| *it.pacing_bps.get(at)?, bits),
    ("Delivery rate", |_, _| None, |it, at| *it.delivery_bps.get(at)?, bits),
    ("Retransmissions so far", |_, _| None, |it, at| whole(&it.retransmissions, at), count),
    ("CE marks so far", |_, _| None, |it, at| whole(&it.marks, at), count),
];

type Quantity = fn(&Part) -> Option<f64>;

const OF_WORKLOADS: &[(&str, Quantity, Format)] = &[
    ("Requests each second, by workload", |it| Some(it.requests_per_second), count),
    ("Goodput, by workload", |it| Some(it.goodput_bps.both_ways()), bits),
    ("99th percentile of latency, by workload", |it| Some(it.latency_us?.p99), time),
];

fn whole(column: &[u64], at: usize) -> Option<f64> {
    Some(*column.get(at)? as f64)
}

fn points(times: &[f64], value: impl Fn(usize) -> Option<f64>) -> Vec<(f64, f64)> {
    times.iter().enumerate().filter_map(|(at, time)| Some((*time, value(at)?))).collect()
}

/// The `traces` of each run. A sum's are those of its parts, and are drawn only once.
fn lines(runs: &[Run], traces: impl Fn(&Document) -> Vec<Trace>) -> Vec<Line> {
    let all = runs.iter().filter(|run| !run.is_sum).flat_map(|run| {
        let traces = run.document().into_iter().flat_map(&traces);
        traces.map(|(label, points)| (format!("{}, {label}", run.name), points))
    });
    all.enumerate().map(|(colour, (label, points))| Line { label, colour, points }).collect()
}

pub fn flow_charts(runs: &[Run]) -> impl Iterator<Item = Chart> {
    OF_FLOWS.iter().map(|&(title, simulated, logged, format)| {
        let traces = |results: &Document| {
            let simulated = results.flows.iter().enumerate().map(|(index, it)| {
                let label = format!("{} ({})", it.title(index), it.label.congestion);
                (label, points(&it.series.time_s, |at| simulated(&it.series, at)))
            });
            let logged = results.flow_log.iter().flat_map(|log| &log.flows).map(|it| {
                let part = match (&*it.side, results.workloads.len()) {
                    ("load", 2..) => format!("mix {}", it.workload),
                    (side, _) => side.to_owned(),
                };
                let label = format!("flow {} ({part}, {})", it.flow, it.congestion);
                (label, points(&it.series.time_s, |at| logged(&it.series, at)))
            });
            simulated.chain(logged).collect()
        };
        (title, lines(runs, traces), format)
    })
}

pub fn workload_charts(runs: &[Run]) -> impl Iterator<Item = Chart> {
    OF_WORKLOADS.iter().map(|&(title, value, format)| {
        let traces = |results: &Document| {
            let traces = results.workloads.iter().enumerate().map(|(index, it)| {
                let label = format!("mix {index} ({}, {})", it.label.workload, it.label.congestion);
                let points = results.series.iter();
                let points =
                    points.filter_map(|at| Some((at.time_s, value(at.workloads.get(index)?)?)));
                (label, points.collect())
            });
            traces.collect()
        };
        (title, lines(runs, traces), format)
    })
}
