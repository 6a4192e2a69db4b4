//! Adds up runs that were made at the same time.

use super::run::{Outcome, Remains, Run};
use crate::error::{Error, Result};
use crate::results::document::{Heading, SCHEMA};
use crate::results::{Document, Merge};

/// The results of `all` together.
pub fn merge(all: &[Run]) -> Result<Outcome> {
    let measured: Vec<_> = all.iter().filter_map(|run| Some((run, run.document()?))).collect();
    refuse_double_counting(&measured)?;
    all.iter().try_for_each(|run| run.check_histograms(true))?;
    let runs = all.iter().map(Run::origin).collect();
    let documents: Vec<_> = measured.into_iter().map(|(_, document)| document).collect();
    let Some((&first, others)) = documents.split_first() else {
        return Ok(Outcome::Unmeasured(Remains {
            schema: SCHEMA,
            host: None,
            failure: None,
            runs,
        }));
    };
    let mut sum = first.clone();
    others.iter().for_each(|other| sum.merge(other));
    let starts = || documents.iter().filter_map(|run| run.started_unix_s);
    let extremes = starts().reduce(f64::min).zip(starts().reduce(f64::max));
    Ok(Outcome::Measured(Box::new(Document {
        heading: Heading::new("report"),
        failure: None,
        overlapped: Some(overlap(&documents)),
        start_spread_s: extremes.map(|(first, last)| last - first),
        runs,
        ..sum
    })))
}

fn refuse_double_counting(runs: &[(&Run, &Document)]) -> Result<()> {
    let serves = |document: &Document| document.heading.command == "serve";
    for (index, (run, document)) in runs.iter().enumerate() {
        for (earlier, other) in &runs[..index] {
            let why = match (document == other, serves(document) == serves(other)) {
                (true, _) => "are the same run",
                (_, false) => "are a server and a load, which count the same traffic",
                _ => continue,
            };
            let (first, second) = (&earlier.name, &run.name);
            return Err(Error::usage(format!(
                "{first} and {second} {why}; leave one out, or use --compare"
            )));
        }
    }
    Ok(())
}

/// Whether there was a moment at which every run was going on. A simulation starts at zero.
fn overlap(runs: &[&Document]) -> bool {
    let start = |run: &Document| run.started_unix_s.unwrap_or(0.0);
    let last_start = runs.iter().map(|run| start(run)).fold(0.0, f64::max);
    runs.iter()
        .all(|run| run.overlapped != Some(false) && start(run) + run.series.end() >= last_start)
}
