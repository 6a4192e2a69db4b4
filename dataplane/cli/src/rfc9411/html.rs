//! The report of RFC 9411 §6, as one page.

use maud::{Markup, Render, html};

use super::document::{
    Criterion, Figures, Limit, Results, Rule, Sample, Suite, Test, Times, Trial,
};
use super::plan::Unit;
use super::summary::{headline, is_latency, standing, warnings};
use crate::report::chart::{Axes, Format, Line, Scale, figure};
use crate::report::html::{frame, seconds};
use crate::report::tables::{Row, table};
use crate::results::units::{bits, count, exact, percent, time};

/// A heading, and the cell under it.
type Column = (&'static str, fn(&Figures) -> String);

const CONNECTION_RATE: Column = ("connections/s", |it| whole(it.connections_per_second));
const HANDSHAKE_RATE: Column = ("TLS handshakes/s", |it| whole(it.tls_handshakes_per_second));
const TRANSACTION_RATE: Column = ("transactions/s", |it| whole(it.transactions_per_second));
const CONCURRENT: Column = ("concurrent connections", |it| whole(it.concurrent_connections));
const THROUGHPUT: Column = ("throughput at layer 2", |it| {
    format!("{:.2} Gbit/s ({} kbit/s)", it.throughput_bps / 1e9, whole(it.throughput_bps / 1e3))
});
const GOODPUT: Column = ("goodput", |it| bits(it.goodput_bps));
const TTFB: Column = ("TTFB, ms: min / mean / max", |it| times(it.ttfb_ms));
const TTLB: Column = ("TTLB, ms: min / mean / max", |it| times(it.ttlb_ms));
const HANDSHAKE: Column = ("handshake, ms", |it| format!("{:.3}", it.handshake_ms));

/// A title, a sample's value, and how that is written.
type Chart = (&'static str, fn(&Sample) -> Option<f64>, Format);

const CONNECTIONS_CHART: Chart =
    ("New connections each second", |it| Some(it.connections_per_second), count);
const TRANSACTIONS_CHART: Chart =
    ("Transactions each second", |it| Some(it.transactions_per_second), count);
const CONCURRENT_CHART: Chart =
    ("Concurrent connections", |it| Some(it.concurrent_connections), count);
const THROUGHPUT_CHART: Chart = ("Throughput at layer 2", |it| Some(it.throughput_bps), bits);
const TTLB_CHART: Chart = ("Median time to last byte", |it| Some(it.ttlb_ms? * 1e3), time);

fn whole(value: f64) -> String {
    exact(value.round() as u64)
}

fn times(Times { min, mean, max }: Times) -> String {
    format!("{min:.3} / {mean:.3} / {max:.3}")
}

fn cells(columns: &[Column], figures: &Figures) -> Vec<Markup> {
    columns.iter().map(|(_, cell)| cell(figures).render()).collect()
}

pub fn page(results: &Results) -> Markup {
    let device = results.device.iter().find(|(subject, _)| subject == "Device");
    let title = match device {
        _ if results.reference.is_whole_run => "RFC 9411 reference test of tidemark".to_owned(),
        Some((_, name)) => format!("RFC 9411 benchmark of {name}"),
        None => "RFC 9411 benchmark".to_owned(),
    };
    let minute = |time: &str| time.chars().take(16).collect::<String>().replace('T', " ");
    let body = html! {
        p { "Run from " (minute(&results.started)) " to " (minute(&results.updated)) " UTC." }
        @for warning in warnings(results) { p.caveat { (warning) } }
        (overview(results))
        h2 { "The device" }
        @if results.reference.is_whole_run { p { "None: the clients and the servers were joined directly." } }
        @else if results.device.is_empty() {
            p.caveat { "The tester has not described it. RFC 9411 §6.1 asks for its hardware, software, enabled features and rules." }
        }
        (facts(&results.device))
        h2 { "The testbed" }
        (facts(&results.testbed))
        (reference(results))
        @for tests in results.tests.chunk_by(|a, b| a.section == b.section) { (section(tests)) }
        h2 { "Departures from RFC 9411" }
        ul { @for departure in &results.departures { li { (departure) } } }
        details { summary { "Every setting" } pre { (format!("{:#}", results.config)) } }
    };
    frame(&title, body)
}

fn facts(facts: &[(String, String)]) -> Markup {
    html! { table.facts { tbody { @for (subject, text) in facts { tr { th { (subject) } td { (text) } } } } } }
}

fn badge(test: &Test) -> Markup {
    let class = match (test.valid, test.limited_by) {
        (false, _) => "missed",
        (_, Some(Limit::Generator)) => "unproven",
        (_, Some(Limit::Device)) if test.target.is_some() => "unproven",
        _ => "held",
    };
    html! { span class=(class) { (standing(test)) } }
}

fn overview(results: &Results) -> Markup {
    let mut rows: Vec<Row> = Vec::new();
    for tests in results.tests.chunk_by(|a, b| a.section == b.section) {
        rows.extend(tests.iter().enumerate().map(|(index, test)| {
            let name = html! { @if index == 0 { a href={ "#" (test.section) } { (test.section) } " " (test.title) } };
            let target = test.target.filter(|_| !is_latency(test)).map(|it| test.unit.text(it));
            let result = html! { b { (headline(test)) } };
            (name, vec![test.variant.render(), result, target.unwrap_or_default().render(), badge(test)])
        }));
    }
    let counted = |what: &str| results.tests.iter().filter(|test| standing(test) == what).count();
    let tally = [
        "target met",
        "valid",
        "the device's limit",
        "below the target",
        "limited by the generator",
        "failed validation",
    ];
    let tally = tally
        .into_iter()
        .filter(|what| counted(what) > 0)
        .map(|what| format!("{what}: {}", counted(what)));
    html! {
        h2 { "Summary" }
        p { "Of " (results.tests.len()) " tests, " (Vec::from_iter(tally).join("; ")) "." }
        (table("wide", ["traffic", "result", "target", "verdict"], &rows))
        p {
            "A result is the highest load that held every validation criterion. “At least” means that the device’s own "
            "limit was not reached: either the target was met, or the generator could offer no more. Throughput is "
            "counted at layer 2, in both directions together."
        }
    }
}

fn reference(results: &Results) -> Markup {
    let columns = [CONNECTION_RATE, TRANSACTION_RATE, THROUGHPUT];
    let rows = results.reference.profiles.iter().map(|profile| {
        let protocol =
            profile.key.as_ref().map_or("HTTP".to_owned(), |key| format!("HTTPS ({key})"));
        let name = format!("{protocol}, {} GET per connection", profile.requests_per_connection);
        let figures = &profile.figures;
        let more = [
            time(figures.ttlb_ms.mean * 1e3),
            exact(profile.failed_transactions),
            exact(figures.retransmits),
        ];
        let mut cells = cells(&columns, figures);
        cells.extend(more.map(|text| text.render()));
        (name.render(), cells)
    });
    let head = columns.iter().map(|it| it.0).chain(["mean TTLB", "failed", "retransmissions"]);
    html! {
        h2 { "Reference test (§5)" }
        p { "What the generator does flat out on the same cores, with objects of 1 kB and no device." }
        (table("wide", head, &Vec::from_iter(rows)))
    }
}

fn section(tests: &[Test]) -> Markup {
    let first = &tests[0];
    let (mut columns, charts) = match first.unit {
        _ if is_latency(first) => {
            (vec![TTFB, TTLB, HANDSHAKE, TRANSACTION_RATE], [TTLB_CHART, TRANSACTIONS_CHART])
        }
        Unit::ConnectionsPerSecond => {
            (vec![CONNECTION_RATE, THROUGHPUT, GOODPUT], [CONNECTIONS_CHART, THROUGHPUT_CHART])
        }
        Unit::BitsPerSecond => (
            vec![THROUGHPUT, GOODPUT, TRANSACTION_RATE, TTLB],
            [THROUGHPUT_CHART, TRANSACTIONS_CHART],
        ),
        Unit::Connections => {
            (vec![CONCURRENT, TRANSACTION_RATE, THROUGHPUT], [CONCURRENT_CHART, THROUGHPUT_CHART])
        }
    };
    if first.tls.is_some() && first.section == "7.6" {
        columns.insert(1, HANDSHAKE_RATE);
    }
    let rows = tests.iter().map(|test| {
        let figures = if test.valid {
            cells(&columns, &test.figures)
        } else {
            vec!["–".render(); columns.len()]
        };
        (test.variant.render(), [figures, vec![badge(test)]].concat())
    });
    let mut suites = Vec::from_iter(tests.iter().filter_map(|test| test.tls.as_ref()));
    suites.dedup();
    html! {
        section id=(first.section) {
            h2 { (first.section) " " (first.title) }
            @for Suite { version, ciphers, groups, key } in suites {
                p { "Key " (key) ": TLS " (version) ", " (ciphers.join(" or ")) ", group " (groups.join(" or ")) "." }
            }
            (table("wide", columns.iter().map(|it| it.0).chain(["verdict"]), &Vec::from_iter(rows)))
            @for test in tests.iter().filter(|test| !test.valid || test.limited_by == Some(Limit::Generator)) {
                @if let Some(reason) = &test.reason {
                    p class=(if test.valid { "caveat" } else { "failure" }) {
                        (test.variant) ": " @if test.valid { "no higher load passed; " } (reason) "."
                    }
                }
            }
            h3 { "Validation criteria" }
            (criteria(tests))
            div.charts { @for chart in charts { (draw(tests, chart)) } }
            @for test in tests { (trials(test)) }
        }
    }
}

fn criteria(tests: &[Test]) -> Markup {
    let find = |test: &Test, rule: Rule| test.criteria.iter().find(|it| it.name == rule).cloned();
    let used = Vec::from_iter(
        Rule::ALL.into_iter().filter_map(|rule| tests.iter().find_map(|test| find(test, rule))),
    );
    let cell = |criterion: Option<Criterion>| {
        html! {
            @if let Some(it) = criterion { span class=[(!it.held).then_some("missed")] { (percent(it.measured)) } } @else { "–" }
        }
    };
    let rows = tests.iter().map(|test| {
        (test.variant.render(), used.iter().map(|it| cell(find(test, it.name))).collect())
    });
    let head = used.iter().map(|it| html! { (it.name.words()) br; "under " (percent(it.limit)) });
    table("wide", head, &Vec::from_iter(rows))
}

fn draw(tests: &[Test], (title, value, format): Chart) -> Markup {
    let lines = tests.iter().enumerate().map(|(colour, test)| Line {
        label: test.variant.clone(),
        colour,
        points: test.samples.iter().filter_map(|it| Some((it.time_s, value(it)?))).collect(),
    });
    let axes = Axes { x: seconds, y: format, scale: Scale::Linear, warmup: 0.0 };
    figure(&format!("{title}, over the sustain phase"), &Vec::from_iter(lines), &axes)
}

fn trials(test: &Test) -> Markup {
    let row = |trial: &Trial| {
        let step = format!(
            "step {}{}",
            trial.attempt.step,
            if trial.attempt.short { ", short" } else { "" }
        );
        let outcome = if trial.passed { "passed".to_owned() } else { trial.misses() };
        let loads =
            [trial.attempt.load, trial.figures.of(test.unit)].map(|load| test.unit.text(load));
        (step.render(), loads.into_iter().chain([outcome]).map(|text| text.render()).collect())
    };
    let rows = Vec::from_iter(test.trials.iter().map(row));
    html! {
        details { summary { "The " (rows.len()) " trials of " (test.variant) } (table("runs", ["offered", "measured", "outcome"], &rows)) }
    }
}
