//! Adds up runs that were made at the same time. Percentiles come from the sum of their histograms.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde_json::{Value, json};
use tidemark_apps::Latency;

use super::Run;
use crate::error::{Error, Result};
use crate::results::{self, histogram, items, number};

/// The fields under which every number is a count or a rate.
const ADDITIVE: &[&str] = &[
    "packets",
    "bytes",
    "connections",
    "tcp",
    "ecn",
    "drops",
    "dropped",
    "requests",
    "connects",
    "http",
    "payload",
    "integrity_errors",
    "goodput_bps",
    "packets_per_second",
    "mbufs",
];

/// The results of `runs` together.
pub fn merge(all: &[Run]) -> Result<Value> {
    let runs: &[&Run] = &all.iter().filter(|run| run.has_measured()).collect::<Vec<_>>();
    check(runs)?;
    let mut merged = results::heading("report");
    let each = || runs.iter().map(|run| &run.results);
    merged["duration_s"] = each().map(|run| number(run, "duration_s")).fold(0.0, f64::max).into();
    merged["interrupted"] = each().any(|run| run["interrupted"] == true).into();
    merged["limited_by"] = each().filter_map(|run| run["limited_by"].as_str()).max().into();
    merged["overlapped"] = overlap(runs).into();
    let starts = || each().filter_map(|run| run["started_unix_s"].as_f64());
    let extremes = starts().reduce(f64::min).zip(starts().reduce(f64::max));
    merged["start_spread_s"] = extremes.map(|(first, last)| last - first).into();
    add_parts(&mut merged, runs, |results| results)?;
    merged["workloads"] = sum_workloads(runs)?;
    merged["workers"] = each().flat_map(|run| items(run, "workers")).cloned().collect();
    merged["runs"] = all.iter().map(origin).collect();
    merged["series"] = sum_series(runs);
    Ok(merged)
}

fn origin(Run { name, results }: &Run) -> Value {
    json!({
        "file": name,
        "host": results["host"],
        "failure": results["failure"],
        "requests_per_second": results["requests"]["per_second"],
    })
}

/// Adds the counts, rates and histograms of the `part` of each run.
fn add_parts(sum: &mut Value, runs: &[&Run], part: impl Fn(&Value) -> &Value) -> Result<()> {
    runs.iter().for_each(|run| add_fields(sum, part(&run.results)));
    for &which in Latency::ALL {
        let mut times = Histogram::new(3).expect("three digits is a valid precision");
        for Run { name, results } in runs {
            let added = histogram::decode(part(results), which).and_then(|it| times.add(it).ok());
            added.ok_or_else(|| {
                let field = which.name();
                Error::usage(format!(
                    "{name}: histograms.{field} is missing or damaged; fetch the file again"
                ))
            })?;
        }
        histogram::put_histogram(sum, which, &times);
    }
    Ok(())
}

/// The sum for each workload, where every run had the same mix.
fn sum_workloads(runs: &[&Run]) -> Result<Value> {
    let mix = |run: &&Run| -> Vec<Value> {
        let label =
            |it: &Value| json!({"workload": it["workload"], "congestion": it["congestion"]});
        items(&run.results, "workloads").iter().map(label).collect()
    };
    let mut sums = runs.first().map(mix).unwrap_or_default();
    if runs.iter().any(|run| mix(run) != sums) {
        sums.clear();
    }
    for (index, sum) in sums.iter_mut().enumerate() {
        add_parts(sum, runs, |results| &results["workloads"][index])?;
    }
    Ok(sums.into())
}

/// Refuses runs that would count the same traffic twice.
fn check(runs: &[&Run]) -> Result<()> {
    let serves = |run: &Run| run.results["command"] == "serve";
    for (index, run) in runs.iter().enumerate() {
        for other in &runs[..index] {
            let why = match (run.results == other.results, serves(run) == serves(other)) {
                (true, _) => "are the same run",
                (_, false) => "are a server and a load, which count the same traffic",
                _ => continue,
            };
            let (first, second) = (&other.name, &run.name);
            return Err(Error::usage(format!(
                "{first} and {second} {why}; leave one out, or use --compare"
            )));
        }
    }
    Ok(())
}

/// Whether there was a moment at which every run was going on.
fn overlap(runs: &[&Run]) -> bool {
    let span = |Run { results, .. }: &Run| {
        let start = number(results, "started_unix_s");
        (
            start,
            start + items(results, "series").last().map_or(0.0, |point| number(point, "time_s")),
        )
    };
    let last_start = runs.iter().map(|run| span(run).0).fold(0.0, f64::max);
    runs.iter().all(|run| span(run).1 >= last_start)
}

fn add_fields(sum: &mut Value, part: &Value) {
    for (name, value) in ADDITIVE.iter().filter_map(|name| Some((name, part.get(name)?))) {
        add(&mut sum[name], value);
    }
}

fn add(sum: &mut Value, part: &Value) {
    match (sum, part) {
        (Value::Object(sum), Value::Object(fields)) => {
            fields
                .iter()
                .for_each(|(name, value)| add(sum.entry(name).or_insert(Value::Null), value));
        }
        (sum @ Value::Null, _) => *sum = part.clone(),
        (sum, _) => match (sum.as_u64().zip(part.as_u64()), sum.as_f64().zip(part.as_f64())) {
            (Some((a, b)), _) => *sum = a.saturating_add(b).into(),
            (_, Some((a, b))) => *sum = (a + b).into(),
            _ => {}
        },
    }
}

/// Intervals that end at the same time of their runs are added. They have no histograms, and so
/// their sum has no percentiles. An interval that some run lacks is left out, as it would show a dip.
fn sum_series(runs: &[&Run]) -> Value {
    let mut points = BTreeMap::new();
    let running: Vec<_> = runs.iter().map(|run| items(&run.results, "series")).collect();
    for point in running.iter().copied().flatten() {
        let blank = || {
            (
                0,
                json!({"time_s": point["time_s"], "duration_s": point["duration_s"], "warmup": point["warmup"]}),
            )
        };
        let (parts, sum) = points.entry(number(point, "time_s").to_bits()).or_insert_with(blank);
        *parts += 1;
        add_fields(sum, point);
    }
    let whole = points.into_values().filter(|(parts, sum)| {
        let lasts = |series: &&&[Value]| {
            series.last().is_some_and(|last| number(last, "time_s") >= number(sum, "time_s"))
        };
        *parts == running.iter().filter(lasts).count()
    });
    whole.map(|(_, sum)| sum).collect()
}
