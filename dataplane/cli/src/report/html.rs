//! Runs as one page, with no script and nothing to fetch.

use serde_json::Value;
use tidemark_apps::Latency;

use super::chart::{Axes, Format, Line, Scale, figure};
use super::{Run, tables};
use crate::results::units::{bits, bytes, count, time};
use crate::results::{field, histogram, items, number};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

/// A title, the fields that are added up for it, and how they are written.
type Chart = (&'static str, &'static [&'static str], Format);

/// The charts of [`OVER_TIME`] that come before the one of percentiles.
const TRAFFIC_CHARTS: usize = 4;
const OVER_TIME: &[Chart] = &[
    ("Requests each second", &["requests.per_second"], count),
    ("Goodput, both ways", &["goodput_bps.tx", "goodput_bps.rx"], bits),
    ("Median latency", &["latency_us.p50"], time),
    ("99th percentile of latency", &["latency_us.p99"], time),
    ("Open connections", &["connections.open"], count),
    ("Dropped packets in each interval", &["dropped"], count),
    ("Failed requests in each interval", &["requests.failed"], count),
    ("Retransmissions in each interval", &["tcp.retransmits"], count),
    (
        "CE marks in each interval, received and reported",
        &["ecn.ce_received", "ecn.ce_fed_back"],
        count,
    ),
];

const OF_FLOWS: &[(&str, &str, Format)] = &[
    ("Congestion window", "cwnd", bytes),
    ("In flight", "flight", bytes),
    ("Smoothed round trip", "srtt_us", time),
    ("Queue delay", "queue_delay_us", time),
];

/// The page.
pub fn page(runs: &[Run]) -> String {
    let of_flows = OF_FLOWS.iter().map(|&(title, column, format)| {
        figure(title, &flow_lines(runs, column), &over_seconds(runs, format, Scale::Linear))
    });
    let (traffic, trouble) = OVER_TIME.split_at(TRAFFIC_CHARTS);
    let over_time = |charts: &'static [Chart]| charts.iter().map(|chart| over_time(runs, chart));
    let charts = of_flows.chain(over_time(traffic)).chain([percentiles(runs)]);
    let charts: String = charts.chain(over_time(trouble)).collect();
    format!(
        "<!doctype html>\n<html lang='en'><meta charset='utf-8'>\
         <meta http-equiv='Content-Security-Policy' content=\"{POLICY}\">\
         <meta name='viewport' content='width=device-width'><title>tidemark report</title>\n\
         <style>{}</style>\n<h1>tidemark report</h1>\n{}{}<main>\n{charts}</main>\n{}{}</html>\n",
        include_str!("style.css"),
        tables::headline(runs),
        tables::warnings(runs),
        tables::summaries(runs),
        tables::configurations(runs),
    )
}

/// Axes with time to the right, shaded for as long as every run was warming up.
fn over_seconds(runs: &[Run], y: Format, scale: Scale) -> Axes {
    let warm_at = |run: &Run| {
        let last = items(&run.results, "series").iter().rfind(|point| point["warmup"] == true);
        last.map_or(0.0, |point| number(point, "time_s"))
    };
    let measured = runs.iter().filter(|run| run.has_measured());
    Axes { x: seconds, y, scale, warmup: measured.map(warm_at).reduce(f64::min).unwrap_or(0.0) }
}

fn seconds(value: f64) -> String {
    format!("{} s", (value * 1e6).round() / 1e6)
}

/// A line for each run.
fn run_lines(runs: &[Run], points: impl Fn(&Value) -> Vec<(f64, f64)>) -> Vec<Line> {
    let line = |(colour, run): (usize, &Run)| Line {
        label: run.name.clone(),
        colour,
        points: points(&run.results),
    };
    runs.iter().enumerate().map(line).collect()
}

fn over_time(runs: &[Run], &(title, fields, format): &Chart) -> String {
    let is_latency = fields[0].starts_with("latency");
    let point = |point: &Value| {
        let sum: Option<f64> = fields.iter().map(|name| field(point, name).as_f64()).sum();
        // An interval in which no request ended has no latency, rather than one of zero.
        let is_void = is_latency && sum == Some(0.0);
        point["time_s"].as_f64().zip(sum).filter(|_| !is_void)
    };
    let lines =
        run_lines(runs, |results| items(results, "series").iter().filter_map(point).collect());
    let scale = if is_latency { Scale::Fitted } else { Scale::Linear };
    figure(title, &lines, &over_seconds(runs, format, scale))
}

/// Each step to the right leaves out a tenth as many requests.
fn percentiles(runs: &[Run]) -> String {
    let share = |nines: f64| 1.0 - 10f64.powf(-nines);
    let lines = run_lines(runs, |results| {
        let times = histogram::decode(results, Latency::Response).filter(|times| !times.is_empty());
        let steps = (0..=100).map(|step| f64::from(step) / 25.0);
        times.map_or(Vec::new(), |times| {
            steps.map(|nines| (nines, histogram::quantile(&times, share(nines)))).collect()
        })
    });
    let x = |nines: f64| format!("{}%", (1e5 - 10f64.powf(5.0 - nines)).round() / 1e3);
    figure("Latency by percentile", &lines, &Axes { x, y: time, scale: Scale::Fitted, warmup: 0.0 })
}

fn flow_lines(runs: &[Run], column: &str) -> Vec<Line> {
    let flows = runs.iter().flat_map(|run| {
        items(&run.results, "flows").iter().enumerate().map(move |flow| (run, flow))
    });
    let line = |(colour, (run, (index, flow))): (usize, (&Run, (usize, &Value)))| {
        let pairs = items(flow, "series.time_s").iter().zip(items(&flow["series"], column));
        Line {
            label: format!(
                "{}, flow {index} ({})",
                run.name,
                flow["congestion"].as_str().unwrap_or_default()
            ),
            colour,
            points: pairs.filter_map(|(time, value)| time.as_f64().zip(value.as_f64())).collect(),
        }
    };
    flows.enumerate().map(line).collect()
}
