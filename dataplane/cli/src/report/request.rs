//! The flags of `report`.

use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Command};

use super::compare::Limits;
use crate::error::{Error, Result};
use crate::flags::file;
use crate::output::Output;
use crate::reader::{Fraction, Setting};

/// Each flag that names a file to write, and its help.
const OUTPUTS: [(&str, &str); 4] = [
    ("json", "Write the merged results here, or with --compare the changes"),
    ("html", "Draw the runs on one self-contained page"),
    ("csv", "Write the series here, a row for each interval"),
    ("junit", "Write each verdict here as a test case, in JUnit's XML"),
];

/// Each flag that limits a change, and its help.
const LIMITS: [(&str, &str); 2] = [
    ("max-regression", "The most by which rate, goodput or errors may worsen, such as 5%"),
    ("max-latency-regression", "The most by which p50 or p99 latency may rise, such as 50%"),
];

/// The command and its flags.
pub fn command() -> Command {
    let compare = Arg::new("compare").long("compare").action(ArgAction::SetTrue);
    let limits = LIMITS.map(|(name, help)| {
        let flag = Arg::new(name).long(name).value_name("SHARE").allow_negative_numbers(true);
        flag.help(help).help_heading("Limits for --compare (a miss gives status 1)")
    });
    Command::new("report")
        .about("Merge the results of runs, or compare them")
        .arg(file("runs", "RUN.json", "Files that --json wrote").num_args(1..).required(true))
        .args(OUTPUTS.map(|(name, help)| file(name, "FILE", help).long(name)))
        .arg(compare.help("Show how each run differs from the first, and do not add them up"))
        .args(limits)
}

/// What to report on, and where.
pub struct Request<'a> {
    pub files: Vec<&'a PathBuf>,
    /// Given if the runs are alternatives, rather than parts of one load.
    pub limits: Option<Limits>,
    /// In the order of [`OUTPUTS`].
    outputs: [Option<&'a PathBuf>; OUTPUTS.len()],
}

pub struct Outputs {
    pub json: Option<Output>,
    pub html: Option<Output>,
    pub csv: Option<Output>,
    pub junit: Option<Output>,
}

impl<'a> Request<'a> {
    pub fn new(matches: &'a ArgMatches) -> Result<Request<'a>> {
        let files: Vec<_> = matches.get_many("runs").unwrap_or_default().collect();
        let compares = matches.get_flag("compare");
        let [work, latency] = LIMITS.map(|(name, _)| {
            let Some(text) = matches.get_one::<String>(name) else { return Ok(None) };
            if !compares || files.len() < 2 {
                let usage = "give --compare BASE.json NEW.json";
                return Err(Error::usage(format!("--{name} needs a baseline; {usage}")));
            }
            share(text).map(Some).map_err(|why| Error::usage(format!("--{name} {text}: {why}")))
        });
        let limits = Limits { work: work?, latency: latency? };
        let outputs = OUTPUTS.map(|(name, _)| matches.get_one(name));
        Ok(Request { files, limits: compares.then_some(limits), outputs })
    }

    /// Checks that each output can be written, and would replace no run and no other output.
    pub fn outputs(&self) -> Result<Outputs> {
        let place = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
        let prepare = |index: usize| {
            let (Some(path), (flag, _)) = (self.outputs[index], OUTPUTS[index]) else {
                return Ok(None);
            };
            let is_same = |other: &&PathBuf| place(other) == place(path);
            let why = if path == Path::new("-") && flag != "json" {
                format!("--{flag} needs a file; the summary takes standard output")
            } else if self.files.iter().any(is_same) {
                format!("{} is one of the runs; write to another file", path.display())
            } else if self.outputs[..index].iter().flatten().any(is_same) && !is_device(path) {
                format!("{} is given twice; give --{flag} a file of its own", path.display())
            } else {
                return Output::prepare(path).map(Some);
            };
            Err(Error::Usage(why))
        };
        let [json, html, csv, junit] = std::array::from_fn(prepare);
        Ok(Outputs { json: json?, html: html?, csv: csv?, junit: junit? })
    }
}

fn is_device(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| !found.is_file())
}

/// A share, which may pass 1 only as a percentage: a bare 5 was likely meant as 5%.
fn share(text: &str) -> Result<f64, String> {
    Fraction::parse(text).map(|share| share.0).or_else(|why| {
        let percent = text.trim().strip_suffix('%').and_then(|it| it.trim().parse::<f64>().ok());
        percent.filter(|it| it.is_finite() && *it > 0.0).map(|it| it / 100.0).ok_or(why)
    })
}
