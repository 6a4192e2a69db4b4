//! The verdicts as test cases, in the XML that CI servers read.

use maud::{Markup, html};

use super::compare::{Change, Comparison};
use super::run::Run;
use crate::output::printable;
use crate::results::summary;

struct Case {
    name: String,
    /// What was measured, or why the run failed.
    text: String,
    held: bool,
}

struct Suite {
    name: String,
    seconds: f64,
    cases: Vec<Case>,
    summary: String,
}

impl Suite {
    /// A case for the run as a whole, and one for each of its thresholds.
    fn of_run(run: &Run) -> Suite {
        let (failure, document) = (run.origin().failure, run.document());
        let whole = Case {
            name: "run".to_owned(),
            held: failure.is_none(),
            text: failure.unwrap_or_default(),
        };
        let verdicts = document.into_iter().flat_map(|document| &document.thresholds);
        let verdicts =
            verdicts.map(|it| Case { name: it.name.clone(), text: it.phrase(), held: it.held });
        Suite {
            name: run.name.clone(),
            seconds: document.map_or(0.0, |document| document.measurements.duration_s),
            cases: [whole].into_iter().chain(verdicts).collect(),
            summary: summary::text(&run.rows()),
        }
    }

    /// A case for each of `changes` that has a limit, if any has.
    fn of_changes(base: &str, changes: &[Change]) -> Option<Suite> {
        let case =
            |it: &Change| Some(Case { name: it.name.into(), text: it.phrase(), held: it.held? });
        let cases: Vec<_> = changes.iter().filter_map(case).collect();
        let name = format!("{} against {base}", changes.first()?.file);
        (!cases.is_empty()).then_some(Suite { name, seconds: 0.0, cases, summary: String::new() })
    }

    fn failures(&self) -> usize {
        self.cases.iter().filter(|case| !case.held).count()
    }

    fn render(&self) -> Markup {
        let name = legal(&self.name);
        html! {
            testsuite name=(name) tests=(self.cases.len()) failures=(self.failures()) errors="0"
                time=(format!("{:.3}", self.seconds)) {
                "\n"
                @for case in &self.cases {
                    testcase classname=(name) name=(legal(&case.name)) {
                        @let text = legal(&case.text);
                        @if case.held { system-out { (text) } }
                        @else { failure message=(text) { (text) } }
                    }
                    "\n"
                }
                system-out { @for line in self.summary.lines() { (legal(line)) "\n" } }
            }
            "\n"
        }
    }
}

/// `text` without the characters that XML cannot hold, even as entities.
fn legal(text: &str) -> String {
    printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

/// A suite for each run, and one for each comparison that has limits.
pub fn document(runs: &[Run], comparison: Option<&Comparison>) -> String {
    let compared = comparison.into_iter().flat_map(|comparison| {
        comparison.changes.iter().filter_map(|changes| Suite::of_changes(&comparison.base, changes))
    });
    let suites: Vec<_> = runs.iter().map(Suite::of_run).chain(compared).collect();
    let tests: usize = suites.iter().map(|suite| suite.cases.len()).sum();
    let failures: usize = suites.iter().map(Suite::failures).sum();
    let body = html! {
        testsuites name="tidemark" tests=(tests) failures=(failures) errors="0" {
            "\n" @for suite in &suites { (suite.render()) }
        }
    };
    format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{}\n", body.into_string())
}
