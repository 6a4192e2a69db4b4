//! `rfc9411`: the benchmark of RFC 9411, composed of runs that have both sides.

mod bench;
mod criteria;
mod document;
mod facts;
mod html;
mod plan;
mod procedure;
mod settings;
mod summary;

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use bench::{Bench, estimate};
pub use document::Results;
use document::{COMMAND, Reference};
use plan::Case;
use settings::{Pace, Settings};

use crate::error::{Error, Result};
use crate::output::{Output, note};
use crate::reader::{Node, Setting};
use crate::results::deliver;
use crate::results::document::Heading;
use crate::run::{Spare, Testbed, check_key_log, host};

/// Where a run that may take hours keeps its results, unless it is told.
const DEFAULT_FILE: &str = "rfc9411.json";

/// Runs the benchmark that `root` describes, or what is left of it.
pub fn run(root: Node) -> Result<()> {
    let settings = Settings::read(root)?;
    let (base, table) = (&settings.base, &settings.base.rfc9411);
    let cases = plan::cases(&settings.sections, table, &settings.keys);
    cases.iter().try_for_each(|case| check(&settings, case))?;
    let json = base.json.clone().or((!table.quick).then(|| PathBuf::from(DEFAULT_FILE)));
    if table
        .html
        .as_deref()
        .is_some_and(|html| html == Path::new("-") || Some(html) == json.as_deref())
    {
        return Err(Error::usage("--html needs a file of its own"));
    }
    let prepare = |path: &Option<PathBuf>| path.as_deref().map(Output::prepare).transpose();
    let (json_output, html_output) = (prepare(&json)?, prepare(&table.html)?);
    let [json_file, html_file] =
        [&json_output, &html_output].map(|it| it.as_ref().and_then(Output::file));
    let mut results = begin(&settings, &cases, json_file.as_deref())?;
    let left =
        Vec::from_iter(cases.iter().copied().filter(|case| results.test(&case.name()).is_none()));
    let time = |cases: &[Case], which: usize| {
        cases.iter().map(|it| estimate(&settings, it)[which]).sum::<Duration>()
    };
    summary::plan(&left, [0, 1].map(|which| time(&left, which))).iter().for_each(|line| note(line));
    json_file
        .iter()
        .for_each(|file| note(&format!("results go to {} after each trial", file.display())));

    check_key_log(base)?;
    let mut testbed = Testbed::open(base, host::claim_cores(base)?, Spare::Ring)?;
    results.testbed = facts::testbed(&settings, &testbed);
    let save = |results: &mut Results| {
        results.updated = SystemTime::now().text();
        results.tests.sort_by(|a, b| a.section.cmp(&b.section));
        json_file.clone().map(|file| Output::Replace(file).write_json(results)).transpose()?;
        let page = |file| Output::Replace(file).write(html::page(results).into_string().as_bytes());
        html_file.clone().map(page).transpose().map(drop)
    };
    let mut bench =
        Bench { settings: &settings, testbed: &mut testbed, results: &mut results, save: &save };
    let ended = bench.reference(&left).and_then(|()| {
        left.iter()
            .enumerate()
            .try_for_each(|(index, case)| bench.run(case, time(&left[index + 1..], 1)))
    });
    let closing = testbed.close();
    results.complete = ended.is_ok();
    let resumes = if json_file.is_some() { "; the same command resumes it" } else { "" };
    let stopped = ended.err().map(|error| format!("{error}{resumes}"));
    results.failure = stopped.or_else(|| invalid(&results)).or(closing.failure);
    publish(&results, json_output, html_output)
}

/// Refuses a case that could not run at its target, before hours have gone into the others.
fn check(settings: &Settings, case: &Case) -> Result<()> {
    let load = case.unit().target(&settings.base.rfc9411).unwrap_or(10.0);
    let checked = settings.calibration(case).and_then(|_| {
        host::check_memory(
            &settings.trial(case, Pace::new(case, load, 1e6, settings.phases().sustain))?,
        )
    });
    checked.map_err(|error| Error::usage(format!("test {}: {error}", case.section().text())))
}

/// Empty results, or those of an unfinished benchmark that `file` holds.
fn begin(settings: &Settings, cases: &[Case], file: Option<&Path>) -> Result<Results> {
    let (base, now) = (&settings.base, SystemTime::now().text());
    let mut results = Results {
        heading: Heading::new(COMMAND),
        started: now.clone(),
        updated: now,
        complete: false,
        failure: Some("the benchmark is unfinished".to_owned()),
        conforms: facts::conforms(settings),
        quick: base.rfc9411.quick,
        device: facts::device(base),
        testbed: Vec::new(),
        departures: facts::departures(settings, cases),
        reference: Reference { is_whole_run: !settings.has_device(), profiles: Vec::new() },
        plan: cases.iter().map(Case::name).collect(),
        tests: Vec::new(),
        pending: None,
        config: base.resolved.clone(),
    };
    let earlier = file.map(Results::read).transpose()?.flatten();
    let has_trials = |earlier: &Results| earlier.pending.is_some() || !earlier.tests.is_empty();
    let (Some(file), Some(earlier)) = (file, earlier.filter(|it| !it.complete && has_trials(it)))
    else {
        return Ok(results);
    };
    if let Some(key) = earlier.changed_setting(&results.config) {
        return Err(Error::usage(format!(
            "{} holds an unfinished benchmark with another {key}; change that back to resume it, or remove the file",
            file.display()
        )));
    }
    note(&format!(
        "resuming the benchmark of {}, with {} tests done",
        earlier.started,
        earlier.tests.len()
    ));
    let others =
        earlier.tests.iter().map(document::Test::name).filter(|name| !results.plan.contains(name));
    results.plan.extend(Vec::from_iter(others));
    let Results { started, reference, tests, pending, .. } = earlier;
    Ok(Results { started, reference, tests, pending, ..results })
}

/// A sentence that names the first test that failed validation, if any did.
fn invalid(results: &Results) -> Option<String> {
    let mut invalid = results.tests.iter().filter(|test| !test.valid);
    let first = invalid.next()?;
    let others = match invalid.count() {
        0 => String::new(),
        count => format!(", as did {count} more"),
    };
    let reason = first.reason.as_deref().unwrap_or_default();
    Some(format!("{} failed validation{others}: {reason}", first.name()))
}

/// Writes the files and shows the summary. The benchmark's failure, if it has one, becomes the error.
pub fn publish(results: &Results, json: Option<Output>, html: Option<Output>) -> Result<()> {
    let drawn =
        html.map(|output| output.write(html::page(results).into_string().as_bytes())).transpose();
    deliver(results, &summary::text(results), json, results.failure.as_deref()).and(drawn.map(drop))
}
