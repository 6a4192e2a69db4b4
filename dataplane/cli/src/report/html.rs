//! Runs as one page, with no script and nothing to fetch.

use serde_json::Value;
use tidemark_apps::Latency;

use super::Run;
use super::chart::{Format, Line, escape, figure};
use crate::results::units::{bits, bytes, count, time};
use crate::results::{field, histogram, items, summary};

/// A title, the fields that are added up for it, and how they are written.
type Chart = (&'static str, &'static [&'static str], Format);

const OVER_TIME: &[Chart] = &[
    ("Requests each second", &["requests.per_second"], count),
    ("Goodput, both ways", &["goodput_bps.tx", "goodput_bps.rx"], bits),
    ("Median latency", &["latency_us.p50"], time),
    ("99th percentile of latency", &["latency_us.p99"], time),
    ("Open connections", &["connections.open"], count),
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
    let over_time = OVER_TIME.iter().map(|chart| over_time(runs, chart));
    let of_flows = OF_FLOWS.iter().map(|&(title, column, format)| {
        figure(title, &flow_lines(runs, column), (seconds, format))
    });
    let charts: String = over_time.chain([percentiles(runs)]).chain(of_flows).collect();
    let configurations: String = runs.iter().filter_map(configuration).collect();
    format!(
        "<!doctype html>\n<html lang='en'><meta charset='utf-8'>\
         <meta http-equiv='Content-Security-Policy' content=\"default-src 'none'; style-src 'unsafe-inline'\">\
         <meta name='viewport' content='width=device-width'><title>tidemark report</title>\n\
         <style>{}</style>\n<h1>tidemark report</h1>\n{}<main>\n{charts}</main>\n{configurations}</html>\n",
        include_str!("style.css"),
        table(runs),
    )
}

fn seconds(value: f64) -> String {
    format!("{} s", (value * 1e6).round() / 1e6)
}

/// The summaries side by side, with a row for each label that any of them has.
fn table(runs: &[Run]) -> String {
    let mut rows: Vec<(String, Vec<String>)> = Vec::new();
    for (column, run) in runs.iter().enumerate() {
        let text = |name: &str| Some((name.to_owned(), run.results[name].as_str()?.to_owned()));
        let facts = ["command", "host", "started", "failure"].into_iter().filter_map(text);
        let mut next = 0;
        for (label, text) in facts.chain(summary::rows(&run.results)) {
            if label.is_empty() && next > 0 {
                rows[next - 1].1[column] += &format!("<br>{}", escape(&text));
                continue;
            }
            let known = rows[next..].iter().position(|(other, _)| *other == label);
            if known.is_none() {
                rows.insert(next, (label, vec![String::new(); runs.len()]));
            }
            next += known.unwrap_or(0) + 1;
            rows[next - 1].1[column] = escape(&text);
        }
    }
    let head: String = runs.iter().map(|run| format!("<th>{}", escape(&run.name))).collect();
    let row = |(label, cells): &(String, Vec<String>)| {
        format!("<tr><th>{}<td>{}\n", escape(label), cells.join("<td>"))
    };
    format!(
        "<div class='runs'><table><thead><tr><th>{head}<tbody>\n{}</table></div>\n",
        rows.iter().map(row).collect::<String>()
    )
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
    let point = |point: &Value| {
        let sum: Option<f64> = fields.iter().map(|name| field(point, name).as_f64()).sum();
        // An interval in which no request ended has no latency, rather than one of zero.
        let is_void = fields[0].starts_with("latency") && sum == Some(0.0);
        point["time_s"].as_f64().zip(sum).filter(|_| !is_void)
    };
    let lines =
        run_lines(runs, |results| items(results, "series").iter().filter_map(point).collect());
    figure(title, &lines, (seconds, format))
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
    let label = |nines: f64| format!("{}%", 100.0 - 10f64.powf(2.0 - nines));
    figure("Latency by percentile", &lines, (label, time))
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

fn configuration(run: &Run) -> Option<String> {
    let (name, text) = (escape(&run.name), escape(&format!("{:#}", run.results.get("config")?)));
    Some(format!(
        "<details><summary>Configuration of {name}</summary><pre>{text}</pre></details>\n"
    ))
}
