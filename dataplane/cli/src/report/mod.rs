//! `report`: several runs' results as one, or side by side.

mod chart;
mod compare;
mod csv;
mod figures;
mod html;
mod junit;
mod merge;
mod request;
mod run;
mod svg;
mod tables;

use clap::ArgMatches;
use compare::Comparison;
pub use request::command;
use request::{Outputs, Request};
use run::{Outcome, Run};

use crate::error::Result;
use crate::results::{deliver, summary};

/// Prints the summary, and writes the files that the flags ask for.
pub fn run(matches: &ArgMatches) -> Result<()> {
    let request = Request::new(matches)?;
    let mut runs = request.files.iter().map(|path| Run::read(path)).collect::<Result<Vec<_>>>()?;
    let Outputs { json, html, csv, junit } = request.outputs()?;
    let mut failures: Vec<_> = runs.iter().filter_map(Run::failure).collect();
    let given = runs.len();
    let comparison = request.limits.map(|limits| Comparison::new(&runs, limits));
    if comparison.is_none() && given > 1 {
        runs.push(Run { name: "merged".to_owned(), outcome: merge::merge(&runs)?, is_sum: true });
    }
    // A sum stands for its parts, while each run of a comparison stands for itself.
    let shown = if comparison.is_some() { &runs[..] } else { &runs[runs.len() - 1..] };
    let page = |comparison| html::page(&runs, comparison).into_string();
    html.map(|output| output.write(page(comparison.as_ref()).as_bytes())).transpose()?;
    csv.map(|output| output.write_with(|file| csv::write(shown, file))).transpose()?;
    let cases = |comparison| junit::document(&runs[..given], comparison);
    junit.map(|output| output.write(cases(comparison.as_ref()).as_bytes())).transpose()?;

    failures.extend(comparison.as_ref().and_then(Comparison::regressions));
    let failure = (!failures.is_empty()).then(|| failures.join("; "));
    if let Some(comparison) = comparison {
        let summaries = runs.iter().map(|run| {
            format!("{}\n{}\n", crate::output::printable(&run.name), summary::text(&run.rows()))
        });
        let text = String::from_iter(summaries) + &comparison.text();
        return deliver(&comparison.document(failure.as_deref()), &text, json, failure.as_deref());
    }
    let mut whole = runs.pop().expect("a file is required");
    whole.outcome.set_failure(failure.clone());
    let text = summary::text(&whole.rows());
    match &whole.outcome {
        Outcome::Measured(document) => deliver(document, &text, json, failure.as_deref()),
        Outcome::Unmeasured(remains) => deliver(remains, &text, json, failure.as_deref()),
    }
}
