//! A benchmark's results and plan, in words.

use std::time::Duration;

use super::document::{Limit, Results, Test};
use super::plan::Case;
use crate::output::printable;
use crate::reader::Setting;
use crate::results::units::{bits, count, time};

pub const NOT_CONFORMING: &str = "This run does not conform to RFC 9411";

/// `time` to the second, or from ten minutes on to the minute.
pub fn duration(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..600 => format!("{seconds} s"),
        seconds @ ..3600 => format!("{} min", seconds / 60),
        seconds => format!("{} h {} min", seconds / 3600, seconds / 60 % 60),
    }
}

/// A line for each section of `cases`, and the `times` that they take at least and with searches.
pub fn plan(cases: &[Case], [least, most]: [Duration; 2]) -> Vec<String> {
    let lines = cases.chunk_by(|a, b| a.section() == b.section()).map(|cases| {
        let variants = Vec::from_iter(cases.iter().map(Case::variant)).join("; ");
        format!("  {} {}: {variants}", cases[0].section().text(), cases[0].title())
    });
    let time = match least == most {
        true => format!("about {}", duration(most)),
        false => format!(
            "{} if each meets its target, and about {} if none does",
            duration(least),
            duration(most)
        ),
    };
    [format!("plan: the reference test, and {} more; {time}", cases.len())]
        .into_iter()
        .chain(lines)
        .collect()
}

pub fn is_latency(test: &Test) -> bool {
    ["7.4", "7.8"].contains(&test.section.as_str())
}

/// The figure that the test is for.
pub fn headline(test: &Test) -> String {
    let (figures, load) = (&test.figures, test.unit.text(test.figures.of(test.unit)));
    let [first, last] = [figures.ttfb_ms, figures.ttlb_ms].map(|times| time(times.mean * 1e3));
    match test.limited_by {
        _ if !test.valid => "no valid result".to_owned(),
        _ if is_latency(test) => format!("first byte {first}, last byte {last}"),
        Some(Limit::Device) => load,
        _ => format!("at least {load}"),
    }
}

/// What the result says of the device, in a few words.
pub fn standing(test: &Test) -> &'static str {
    match (test.valid, test.limited_by, test.target) {
        (false, ..) => "failed validation",
        (_, Some(Limit::Generator), _) => "limited by the generator",
        _ if is_latency(test) => "valid",
        (_, Some(Limit::Target), _) => "target met",
        (.., Some(_)) => "below the target",
        (.., None) => "the device's limit",
    }
}

pub fn verdict(test: &Test) -> String {
    let figures = &test.figures;
    printable(&match &test.reason {
        Some(reason) if !test.valid => format!("{}: {reason}", standing(test)),
        _ => format!(
            "{} ({}); {} transactions/s, goodput {}",
            headline(test),
            standing(test),
            count(figures.transactions_per_second),
            bits(figures.goodput_bps)
        ),
    })
}

/// What a reader must know before quoting any figure.
pub fn warnings(results: &Results) -> Vec<String> {
    let why = match (results.reference.is_whole_run, results.quick) {
        (true, _) => "it had no device, so every figure is tidemark's own",
        (_, true) => "it was a quick run, with phases of a second or two",
        _ => "its phases were shorter than the RFC asks",
    };
    let (done, all) = (results.tests.len(), results.plan.len());
    let warnings = [
        (!results.conforms).then(|| format!("{NOT_CONFORMING}: {why}.")),
        (!results.complete)
            .then(|| format!("It is unfinished: {done} of its {all} tests have been run.")),
    ];
    warnings.into_iter().flatten().collect()
}

pub fn text(results: &Results) -> String {
    let mut text = String::new();
    for tests in results.tests.chunk_by(|a, b| a.section == b.section) {
        text += &printable(&format!("{} {}", tests[0].section, tests[0].title));
        text.extend(
            tests.iter().map(|it| format!("\n  {:<22} {}", printable(&it.variant), verdict(it))),
        );
        text.push('\n');
    }
    text.extend(warnings(results).into_iter().map(|warning| warning + "\n"));
    text
}
