//! The parts of the page that are text.

use maud::{Markup, Render, html};
use serde_json::Value;

use super::chart::{Format, colour_class};
use super::compare::Comparison;
use super::figures::Figures;
use super::run::Run;
use crate::results::caveats::caveats;
use crate::results::latency::Percentiles;
use crate::results::parts::Outcomes;
use crate::results::units::{bits, count, exact, time};
use crate::results::work::Requests;
use crate::results::{Document, Measurements};

/// A heading, the figure under it, and how that is written.
type Column = (&'static str, fn(&Figures, &Document) -> Option<f64>, Format);

const HEADLINE: &[Column] = &[
    ("requests/s", |figures, _| figures.rate, count),
    ("goodput", |figures, _| figures.goodput, bits),
    ("p50", |figures, _| Some(figures.latency?.p50), time),
    ("p99", |figures, _| Some(figures.latency?.p99), time),
    ("p99.9", |figures, _| Some(figures.latency?.p999), time),
    ("failed requests", |_, run| total(run, run.work().requests.failed), whole),
    ("cut off", |_, run| total(run, run.work().requests.cut_off), whole),
    ("unsent", |_, run| total(run, run.work().requests.unsent), whole),
    ("retransmissions", |_, run| total(run, run.measurements.tcp.retransmits), whole),
    ("CE marks", |_, run| total(run, run.measurements.ecn.ce_received), whole),
];

/// `count`, unless the run was a search: its totals include the trials that were meant to fail.
fn total(run: &Document, count: u64) -> Option<f64> {
    run.find_max.is_none().then_some(count as f64)
}

fn whole(count: f64) -> String {
    exact(count as u64)
}

/// A label, and a cell for each column.
pub type Row = (Markup, Vec<Markup>);

pub fn table(class: &str, head: impl IntoIterator<Item = impl Render>, rows: &[Row]) -> Markup {
    html! {
        div class=(class) {
            table {
                thead { tr; th; @for heading in head { th; (heading) } }
                tbody {
                    @for (label, cells) in rows { tr; th; (label) @for cell in cells { td; (cell) } "\n" }
                }
            }
        }
    }
}

/// The main figures, with a row for each run. A column of zeros is left out.
pub(super) fn headline(runs: &[Run]) -> Markup {
    let figures: Vec<_> =
        runs.iter().map(|run| run.document().map(|it| (Figures::new(it), it))).collect();
    let value = |run: usize, (_, pick, _): &Column| {
        figures[run].as_ref().and_then(|(figures, document)| pick(figures, document))
    };
    let has_figures = |column: &&Column| (0..runs.len()).any(|run| value(run, column) > Some(0.0));
    let columns: Vec<_> = HEADLINE.iter().filter(has_figures).collect();
    let row = |(index, run): (usize, &Run)| {
        let cells = columns.iter().map(|it| value(index, it).map_or("–".to_owned(), it.2).render());
        let is_search = run.document().is_some_and(|document| document.find_max.is_some());
        let label = html! {
            i class=(colour_class(index)) {} (run.name) @if is_search { ", highest rate that held" }
        };
        (label, cells.collect())
    };
    let rows: Vec<Row> = runs.iter().enumerate().map(row).collect();
    table("headline", columns.iter().map(|(heading, ..)| heading), &rows)
}

/// Each failure and each caveat, ahead of the charts that it bears on.
pub(super) fn warnings(runs: &[Run]) -> Markup {
    html! {
        @for run in runs {
            @if let Some(failure) = run.failure() { p.failure { (failure) } }
            @for caveat in run.document().map(caveats).unwrap_or_default() {
                p.caveat { (run.name) ": " (caveat) }
            }
        }
    }
}

/// How each run differs from the baseline.
pub(super) fn changes(comparison: &Comparison) -> Markup {
    let tables = comparison.changes.iter().filter_map(|changes| {
        let rows = changes.iter().map(|change| {
            let class = (change.held == Some(false)).then_some("missed");
            (
                change.name.render(),
                change.cells().map(|it| html! { span class=[class] { (it) } }).into(),
            )
        });
        let head = [comparison.base.as_str(), &changes.first()?.file, "change", ""];
        Some(table("changes", head, &Vec::from_iter(rows)))
    });
    html! {
        @if let Some(regressions) = comparison.regressions() { p.failure { (regressions) } }
        @if !comparison.changes.is_empty() { h2 { "Changes" } }
        @for table in tables { (table) }
    }
}

/// A table for the stages, the targets and the steps of each run that has them.
pub(super) fn breakdowns(runs: &[Run]) -> Markup {
    let row = |name: String, requests: &Requests, latency: Percentiles| {
        let counts = [requests.completed, requests.failed, requests.cut_off].map(exact);
        let times = [latency.p50, latency.p99, latency.p999, latency.max];
        let times = times.map(|it| if latency.count > 0 { time(it) } else { "–".to_owned() });
        let cells = [count(requests.per_second)].into_iter().chain(counts).chain(times);
        (name.render(), Vec::from_iter(cells.map(|cell| cell.render())))
    };
    let of_part = |name, part: &Outcomes| row(name, &part.requests, part.times.latency_us);
    let with = |(name, mut cells): Row, more: &[String]| {
        cells.extend(more.iter().map(Render::render));
        (name, cells)
    };
    let tables =
        runs.iter().filter_map(|run| Some((run, run.document()?))).flat_map(|(run, it)| {
            let stages = it.stages.iter().map(|stage| {
                let Measurements { work, connections, .. } = &stage.measurements;
                let more = [
                    bits(work.goodput_bps.both_ways()),
                    count(connections.per_second),
                    exact(connections.peak.unwrap_or(0)),
                ];
                with(
                    row(
                        format!("{} {}", stage.stage, stage.name),
                        &work.requests,
                        work.latencies.latency_us,
                    ),
                    &more,
                )
            });
            let targets = it.targets.iter().filter(|_| it.targets.len() > 1).map(|target| {
                with(
                    of_part(target.target.clone(), &target.outcomes),
                    &[exact(target.connect_errors.total())],
                )
            });
            let steps = it
                .steps
                .iter()
                .map(|step| of_part(format!("{} {}", step.step, step.name), &step.outcomes));
            let all: [(_, &[&str], Vec<Row>); 3] = [
                ("Stages", &["goodput", "new connections/s", "peak open"], stages.collect()),
                ("Targets", &["failed connects"], targets.collect()),
                ("Steps", &[], steps.collect()),
            ];
            all.into_iter().filter(|(.., rows)| !rows.is_empty()).map(move |table| (run, table))
        });
    let common = ["requests/s", "completed", "failed", "cut off", "p50", "p99", "p99.9", "max"];
    html! {
        @for (run, (title, more, rows)) in tables {
            h2 { (title) " of " (run.name) }
            (table("changes", common.iter().chain(more), &rows))
        }
    }
}

/// The summaries side by side, with a row for each label that any of them has.
pub(super) fn summaries(runs: &[Run]) -> Markup {
    // A label, and the lines of each run's cell.
    let mut rows: Vec<(String, Vec<Vec<String>>)> = Vec::new();
    for (column, run) in runs.iter().enumerate() {
        let facts = [
            ("command", run.document().map(|it| it.heading.command.clone())),
            ("host", run.origin().host),
            ("started", run.document().and_then(|it| it.started.clone())),
        ];
        let facts = facts.into_iter().filter_map(|(label, text)| Some((label.to_owned(), text?)));
        let mut next = 0;
        for (label, text) in facts.chain(run.rows()) {
            if !label.is_empty() || next == 0 {
                let known = rows[next..].iter().position(|(other, _)| other.trim() == label.trim());
                if known.is_none() {
                    rows.insert(next, (label, vec![Vec::new(); runs.len()]));
                }
                next += known.unwrap_or(0) + 1;
            }
            rows[next - 1].1[column].push(text);
        }
    }
    let cell = |lines: &Vec<String>| {
        html! { @for (index, line) in lines.iter().enumerate() { @if index > 0 { br; } (line) } }
    };
    let rows = rows.iter().map(|(label, cells)| (label.render(), cells.iter().map(cell).collect()));
    html! { h2 { "Summary" } (table("runs", runs.iter().map(|run| &run.name), &Vec::from_iter(rows))) }
}

/// The settings in which the runs differ, and then each one's in full.
pub(super) fn configurations(runs: &[Run]) -> Markup {
    let all = runs.iter().filter(|run| !run.is_sum);
    let all = all.filter_map(|run| Some((&run.name, &run.document()?.config)));
    let (names, configs): (Vec<_>, Vec<_>) = all.filter(|(_, config)| config.is_object()).unzip();
    let mut rows = Vec::new();
    differences("", &configs, &mut rows);
    html! {
        @if !names.is_empty() { h2 { "Configuration" } }
        @if !rows.is_empty() { (table("runs", &names, &rows)) }
        @for (name, config) in names.iter().zip(configs) {
            details { summary { "All of " (name) } pre { (format!("{config:#}")) } }
        }
    }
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
            let cells = values.iter().map(|value| value.to_string().trim_matches('"').render());
            return rows.push((key.trim_start_matches('.').render(), cells.collect()));
        }
    };
    for child in children {
        let parts = values.iter().map(|value| value.pointer(&format!("/{child}")));
        if let Some(parts) = parts.collect::<Option<Vec<_>>>() {
            differences(&format!("{key}.{child}"), &parts, rows);
        }
    }
}
