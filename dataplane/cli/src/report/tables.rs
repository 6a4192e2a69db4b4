//! The parts of the page that are text.

use serde_json::Value;

use super::Run;
use super::chart::{COLOURS, Format, escape};
use crate::results::caveats::caveats;
use crate::results::units::{bits, count, exact, time};
use crate::results::{number, summary};

/// A heading, the fields that are added up under it, and how they are written.
const HEADLINE: &[(&str, &[&str], Format)] = &[
    ("requests/s", &["requests.per_second"], count),
    ("goodput", &["goodput_bps.tx", "goodput_bps.rx"], bits),
    ("p50", &["latency_us.p50"], time),
    ("p99", &["latency_us.p99"], time),
    ("p99.9", &["latency_us.p999"], time),
    ("failed requests", &["requests.failed"], exact),
    ("retransmissions", &["tcp.retransmits"], exact),
    ("CE marks", &["ecn.ce_received"], exact),
];

/// A label, and a cell of HTML for each column.
type Row = (String, Vec<String>);

fn table(class: &str, head: impl Iterator<Item = String>, rows: &[Row]) -> String {
    let head: String = head.map(|cell| format!("<th>{cell}")).collect();
    let row = |(label, cells): &Row| {
        let cells: String = cells.iter().map(|cell| format!("<td>{cell}")).collect();
        format!("<tr><th>{label}{cells}\n")
    };
    let body: String = rows.iter().map(row).collect();
    format!("<div class='{class}'><table><thead><tr><th>{head}<tbody>\n{body}</table></div>\n")
}

fn names(runs: &[Run]) -> impl Iterator<Item = String> {
    runs.iter().map(|run| escape(&run.name))
}

/// The main figures, with a row for each run. A column of zeros is left out.
pub fn headline(runs: &[Run]) -> String {
    let sum = |run: &Run, fields: &[&str]| fields.iter().map(|it| number(&run.results, it)).sum();
    let has_figures = |fields| runs.iter().any(|run| f64::gt(&sum(run, fields), &0.0));
    let columns: Vec<_> = HEADLINE.iter().filter(|(_, fields, _)| has_figures(fields)).collect();
    let row = |(index, run): (usize, &Run)| {
        let cells = columns.iter().map(|(_, fields, format)| match sum(run, fields) {
            0.0 if fields[0].starts_with("latency") => "–".to_owned(),
            value => format(value),
        });
        (format!("<i class='c{}'></i>{}", index % COLOURS, escape(&run.name)), cells.collect())
    };
    let rows: Vec<Row> = runs.iter().enumerate().map(row).collect();
    table("headline", columns.iter().map(|(heading, ..)| heading.to_string()), &rows)
}

/// Each failure and each caveat, ahead of the charts that it bears on.
pub fn warnings(runs: &[Run]) -> String {
    let paragraph = |class, text: String| format!("<p class='{class}'>{}</p>\n", escape(&text));
    let of_run = |run: &Run| {
        let caveats = caveats(&run.results).into_iter();
        let caveats = caveats.map(|text| paragraph("caveat", format!("{}: {text}", run.name)));
        let failure = run.failure().map(|text| paragraph("failure", text));
        failure.into_iter().chain(caveats).collect::<String>()
    };
    runs.iter().map(of_run).collect()
}

/// The summaries side by side, with a row for each label that any of them has.
pub fn summaries(runs: &[Run]) -> String {
    let mut rows: Vec<Row> = Vec::new();
    for (column, run) in runs.iter().enumerate() {
        let text = |name: &str| Some((name.to_owned(), run.results[name].as_str()?.to_owned()));
        let facts = ["command", "host", "started"].into_iter().filter_map(text);
        let mut next = 0;
        for (label, text) in facts.chain(summary::rows(&run.results)) {
            if label.is_empty() && next > 0 {
                rows[next - 1].1[column] += &format!("<br>{}", escape(&text));
                continue;
            }
            let known = rows[next..].iter().position(|(other, _)| other.trim() == label.trim());
            if known.is_none() {
                rows.insert(next, (escape(&label), vec![String::new(); runs.len()]));
            }
            next += known.unwrap_or(0) + 1;
            rows[next - 1].1[column] = escape(&text);
        }
    }
    format!("<h2>Summary</h2>\n{}", table("runs", names(runs), &rows))
}

/// The settings in which the runs differ, and then each one's in full.
pub fn configurations(runs: &[Run]) -> String {
    let configured: Vec<_> = runs.iter().filter(|run| run.results["config"].is_object()).collect();
    let mut rows = Vec::new();
    differences(
        "",
        &Vec::from_iter(configured.iter().map(|run| &run.results["config"])),
        &mut rows,
    );
    let mut html = if configured.is_empty() { "" } else { "<h2>Configuration</h2>\n" }.to_owned();
    if !rows.is_empty() {
        html += &table("runs", configured.iter().map(|run| escape(&run.name)), &rows);
    }
    for Run { name, results } in configured {
        let (name, text) = (escape(name), escape(&format!("{:#}", results["config"])));
        html += &format!("<details><summary>All of {name}</summary><pre>{text}</pre></details>\n");
    }
    html
}

/// Adds a row for each key under `key` that all runs have, and not with one value.
fn differences(key: &str, values: &[&Value], rows: &mut Vec<Row>) {
    let [first, others @ ..] = values else { return };
    if others.iter().all(|other| other == first) {
        return;
    }
    let children: Vec<String> = match first {
        Value::Object(fields) => fields.keys().cloned().collect(),
        Value::Array(items) if first[0].is_object() => {
            (0..items.len()).map(|index| index.to_string()).collect()
        }
        _ => {
            let cells = values.iter().map(|value| escape(value.to_string().trim_matches('"')));
            return rows.push((escape(key.trim_start_matches('.')), cells.collect()));
        }
    };
    for child in children {
        let parts = values.iter().map(|value| value.pointer(&format!("/{child}")));
        if let Some(parts) = parts.collect::<Option<Vec<_>>>() {
            differences(&format!("{key}.{child}"), &parts, rows);
        }
    }
}
