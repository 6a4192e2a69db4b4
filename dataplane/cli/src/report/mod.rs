//! `report`: several runs' results as one, or side by side.

pub mod chart;
mod compare;
mod csv;
mod figures;
pub mod html;
mod junit;
mod merge;
mod parts;
mod request;
mod run;
mod svg;
pub mod tables;

use clap::ArgMatches;
use compare::Comparison;
pub use request::command;
use request::{Outputs, Request};
pub use run::typed;
use run::{Outcome, Run};

use crate::error::{Error, Result};
use crate::results::{deliver, summary};
use crate::rfc9411;

/// Prints the summary, and writes the files that the flags ask for.
pub fn run(matches: &ArgMatches) -> Result<()> {
    let request = Request::new(matches)?;
    let mut runs =
        match request.files.iter().map(|path| Run::read(path)).collect::<Result<Vec<_>>>() {
            Ok(runs) => runs,
            Err(error) => return redraw_benchmark(&request).unwrap_or(Err(error)),
        };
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

/// Reports on what `rfc9411` wrote, if that is what the first file holds.
fn redraw_benchmark(request: &Request) -> Option<Result<()>> {
    let results = rfc9411::Results::read(request.files[0]).transpose()?;
    Some(results.and_then(|results| match request.outputs()? {
        Outputs { json, html, csv: None, junit: None } if request.files.len() == 1 => {
            rfc9411::publish(&results, json, html)
        }
        _ => Err(Error::usage(format!(
            "{} holds the results of rfc9411; give it alone, with --html",
            request.files[0].display()
        ))),
    }))
}
