//! `report`: several runs' results as one, or side by side.

mod chart;
mod html;
mod merge;
mod tables;

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::error::{Error, Result};
use crate::output::{Output, print};
use crate::reader::{FileKind, read_text};
use crate::results::{self, SCHEMA, summary};

/// What to report on, and where.
pub struct Request<'a> {
    pub files: Vec<&'a PathBuf>,
    pub json: Option<&'a PathBuf>,
    pub html: Option<&'a PathBuf>,
    /// Whether the runs are alternatives, rather than parts of one load.
    pub compare: bool,
}

/// One file's results.
pub struct Run {
    name: String,
    results: Value,
}

impl Run {
    fn read(path: &Path) -> Result<Run> {
        let name = path.display().to_string();
        let refuse =
            |why: String| Error::usage(format!("{name} {why}; give a file that --json wrote"));
        let results: Value = serde_json::from_str(&read_text(path, FileKind::Results)?)
            .map_err(|why| refuse(format!("is not JSON ({why})")))?;
        match results["schema"].as_u64() {
            // A host that could not run leaves nothing but its failure.
            Some(SCHEMA) if results["duration_s"].is_number() || results["failure"].is_string() => {
                Ok(Run { name, results })
            }
            Some(later) if later > SCHEMA => Err(Error::usage(format!(
                "{name} has schema {later}; read it with a later tidemark"
            ))),
            _ => Err(refuse("holds no run's results".to_owned())),
        }
    }

    fn has_measured(&self) -> bool {
        self.results["duration_s"].is_number()
    }

    /// Which host failed and why, if this one did.
    fn failure(&self) -> Option<String> {
        let host =
            self.results["host"].as_str().map_or(String::new(), |host| format!(" on {host}"));
        Some(format!("{}{host} failed: {}", self.name, self.results["failure"].as_str()?))
    }
}

/// Prints the summary, and writes the files that `request` asks for.
pub fn run(request: &Request) -> Result<()> {
    let mut runs = request.files.iter().map(|path| Run::read(path)).collect::<Result<Vec<_>>>()?;
    let (json, html) = (prepare(request, request.json)?, prepare(request, request.html)?);
    let failures: Vec<_> = runs.iter().filter_map(Run::failure).collect();
    let failure = (!failures.is_empty()).then(|| failures.join("; "));
    let merged = match &runs[..] {
        _ if request.compare => None,
        [only] => Some(only.results.clone()),
        _ => {
            let merged = merge::merge(&runs)?;
            runs.push(Run { name: "merged".to_owned(), results: merged.clone() });
            Some(merged)
        }
    };
    html.map(|output| output.write(html::page(&runs).as_bytes())).transpose()?;
    if let Some(merged) = merged {
        return results::publish(merged, failure, json);
    }
    for run in &runs {
        print(&format!("{}\n{}\n", run.name, summary::text(&run.results)));
    }
    failure.map_or(Ok(()), |why| Err(Error::Failed(why)))
}

fn prepare(request: &Request, path: Option<&PathBuf>) -> Result<Option<Output>> {
    let Some(path) = path else { return Ok(None) };
    let target = path.canonicalize().ok();
    if target.is_some() && request.files.iter().any(|file| file.canonicalize().ok() == target) {
        return Err(Error::usage(format!(
            "{} is one of the runs; write to another file",
            path.display()
        )));
    }
    if path == Path::new("-") && request.html == Some(path) {
        return Err(Error::usage("--html needs a file; the summary takes standard output"));
    }
    Output::prepare(path).map(Some)
}
