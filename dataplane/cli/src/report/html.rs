//! Runs as one page, with no script and nothing to fetch.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::chart::{Axes, Format, Line, Scale, figure};
use super::compare::Comparison;
use super::run::Run;
use super::{parts, tables};
use crate::results::units::{bits, count, time};
use crate::results::{Document, Point, histogram};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

/// A title, an interval's value, how that is written, and its scale.
type Chart = (&'static str, fn(&Point) -> Option<f64>, Format, Scale);

const TRAFFIC: &[Chart] = &[
    ("Requests each second", |it| Some(it.requests.per_second), count, Scale::Linear),
    ("Goodput, both ways", |it| Some(it.goodput_bps.both_ways()), bits, Scale::Linear),
    ("Median latency", |it| above_zero(it.latency()?.p50), time, Scale::Fitted),
    ("99th percentile of latency", |it| above_zero(it.latency()?.p99), time, Scale::Fitted),
];

/// A title, and an interval's count.
type Counted = (&'static str, fn(&Point) -> u64);

const COUNTS: &[Counted] = &[
    ("Open connections", |it| it.connections.open),
    ("Overdue requests", Point::backlog),
    ("Dropped packets in each interval", |it| it.dropped),
    ("Failed requests in each interval", |it| it.requests.failed),
    ("Retransmissions in each interval", |it| it.tcp.retransmits),
    ("CE marks in each interval, received and reported", Point::marks),
];

/// A server completes requests, and times none.
fn above_zero(latency: f64) -> Option<f64> {
    (latency > 0.0).then_some(latency)
}

/// A page that has `title` over `body`.
pub fn frame(title: &str, body: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta http-equiv="Content-Security-Policy" content=(POLICY);
            meta name="viewport" content="width=device-width";
            title { (title) }
            style { (PreEscaped(include_str!("style.css"))) }
            h1 { (title) }
            (body)
        }
    }
}

/// The page.
pub(super) fn page(runs: &[Run], comparison: Option<&Comparison>) -> Markup {
    let body = html! {
        (tables::headline(runs))
        (tables::warnings(runs))
        @if let Some(comparison) = comparison { (tables::changes(comparison)) }
        main { (charts(runs)) }
        (tables::breakdowns(runs))
        (tables::summaries(runs))
        (tables::configurations(runs))
    };
    frame("tidemark report", body)
}

fn charts(runs: &[Run]) -> Markup {
    let warmup = shared_warmup(runs);
    let over_seconds = |y, scale| Axes { x: seconds, y, scale, warmup };
    html! {
        @for (title, lines, format) in parts::flow_charts(runs) {
            (figure(title, &lines, &over_seconds(format, Scale::Linear)))
        }
        @for &(title, value, format, scale) in TRAFFIC {
            (figure(title, &series_lines(runs, value), &over_seconds(format, scale)))
        }
        @for (title, lines, format) in parts::workload_charts(runs) {
            (figure(title, &lines, &over_seconds(format, Scale::Linear)))
        }
        (percentiles(runs))
        @for &(title, value) in COUNTS {
            @let lines = series_lines(runs, |point| Some(value(point) as f64));
            (figure(title, &lines, &over_seconds(count, Scale::Linear)))
        }
    }
}

/// For how long every run was warming up.
fn shared_warmup(runs: &[Run]) -> f64 {
    let warm_at =
        |run: &Document| run.series.iter().rfind(|it| it.warmup).map_or(0.0, |it| it.time_s);
    runs.iter().filter_map(Run::document).map(warm_at).reduce(f64::min).unwrap_or(0.0)
}

pub fn seconds(value: f64) -> String {
    format!("{} s", (value * 1e6).round() / 1e6)
}

/// A line for each run.
fn run_lines(runs: &[Run], points: impl Fn(&Document) -> Vec<(f64, f64)>) -> Vec<Line> {
    let line = |(colour, run): (usize, &Run)| {
        Some(Line { label: run.name.clone(), colour, points: points(run.document()?) })
    };
    runs.iter().enumerate().filter_map(line).collect()
}

fn series_lines(runs: &[Run], value: impl Fn(&Point) -> Option<f64>) -> Vec<Line> {
    let place = |point: &Point| Some((point.time_s, value(point)?));
    run_lines(runs, |results| results.series.iter().filter_map(place).collect())
}

/// Each step to the right leaves out a tenth as many requests.
fn percentiles(runs: &[Run]) -> Markup {
    let share = |nines: f64| 1.0 - 10f64.powf(-nines);
    let lines = run_lines(runs, |results| {
        let times = results.work().latencies.all_waits().filter(|times| !times.is_empty());
        let steps = (0..=100).map(|step| f64::from(step) / 25.0);
        times.map_or(Vec::new(), |times| {
            steps.map(|nines| (nines, histogram::quantile(&times, share(nines)))).collect()
        })
    });
    let x = |nines: f64| format!("{}%", (1e5 - 10f64.powf(5.0 - nines)).round() / 1e3);
    figure("Latency by percentile", &lines, &Axes { x, y: time, scale: Scale::Fitted, warmup: 0.0 })
}
