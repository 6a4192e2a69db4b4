//! One file of results, as it is read.

use std::path::Path;

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::reader::{FileKind, read_text};
use crate::results::Document;
use crate::results::document::{Origin, SCHEMA};
use crate::results::summary::{self, Row};

/// One file's results, or the sum of several.
pub struct Run {
    pub name: String,
    pub outcome: Outcome,
    /// Whether it is the sum of the others on the page.
    pub is_sum: bool,
}

pub enum Outcome {
    Measured(Box<Document>),
    Unmeasured(Remains),
}

/// All that is left by a host that could not run, or by the sum of such hosts.
#[derive(Serialize, Deserialize)]
pub struct Remains {
    pub schema: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    pub failure: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub runs: Vec<Origin>,
}

/// The fields that tell what kind of file this is.
#[derive(Default, Deserialize)]
struct Outline {
    schema: Option<u64>,
    failure: Option<String>,
    duration_s: Option<IgnoredAny>,
    packets: Option<IgnoredAny>,
    changes: Option<IgnoredAny>,
}

impl Outcome {
    pub fn set_failure(&mut self, failure: Option<String>) {
        match self {
            Outcome::Measured(document) => document.failure = failure,
            Outcome::Unmeasured(remains) => remains.failure = failure,
        }
    }

    /// The outcome in `text`, or what is wrong with it.
    fn parse(text: &str) -> Result<Outcome, String> {
        let advice = "give a file that a run's --json wrote";
        let outline = match serde_json::from_str(text) {
            Ok(outline) => outline,
            Err(why) if why.is_data() => Outline::default(),
            Err(why) => return Err(format!("is not JSON ({why}); {advice}")),
        };
        match outline {
            Outline { schema: Some(later), .. } if later > SCHEMA => {
                Err(format!("has schema {later}; read it with a later tidemark"))
            }
            Outline {
                schema: Some(SCHEMA),
                failure: Some(_),
                packets: None,
                changes: None,
                ..
            } => typed(text).map(Outcome::Unmeasured),
            Outline { schema: Some(SCHEMA), duration_s: Some(_), .. } => {
                typed(text).map(Outcome::Measured)
            }
            _ => Err(format!("holds no run's results; {advice}")),
        }
    }
}

pub fn typed<T: for<'a> Deserialize<'a>>(text: &str) -> Result<T, String> {
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text))
        .map_err(|why| format!("is damaged ({why}); fetch the file again"))
}

impl Run {
    pub fn read(path: &Path) -> Result<Run> {
        let name = path.display().to_string();
        let outcome = Outcome::parse(&read_text(path, FileKind::Results)?)
            .map_err(|why| Error::usage(format!("{name} {why}")))?;
        let run = Run { name, outcome, is_sum: false };
        run.check_histograms(false)?;
        Ok(run)
    }

    /// Refuses a histogram that is damaged or, if they `are_needed`, missing.
    pub fn check_histograms(&self, are_needed: bool) -> Result<()> {
        match self.document().and_then(|document| document.unusable_histogram(are_needed)) {
            Some(field) => Err(Error::usage(format!(
                "{}: {field} is missing or damaged; fetch the file again",
                self.name
            ))),
            None => Ok(()),
        }
    }

    /// Its results, if it measured anything.
    pub fn document(&self) -> Option<&Document> {
        match &self.outcome {
            Outcome::Measured(document) => Some(document),
            Outcome::Unmeasured(_) => None,
        }
    }

    /// Its entry in the `runs` of a sum.
    pub fn origin(&self) -> Origin {
        let (host, failure) = match &self.outcome {
            Outcome::Measured(document) => (document.host.clone(), document.failure.clone()),
            Outcome::Unmeasured(remains) => (remains.host.clone(), remains.failure.clone()),
        };
        let requests_per_second = self.document().map(|it| it.work().requests.per_second);
        Origin { file: self.name.clone(), host, failure, requests_per_second }
    }

    /// Which host failed and why, if this one did.
    pub fn failure(&self) -> Option<String> {
        let Origin { file, host, failure, .. } = self.origin();
        let host = host.map_or(String::new(), |host| format!(" on {host}"));
        Some(format!("{file}{host} failed: {}", failure?))
    }

    /// Its summary.
    pub fn rows(&self) -> Vec<Row> {
        match &self.outcome {
            Outcome::Measured(document) => summary::rows(document),
            Outcome::Unmeasured(remains) => summary::origins(&remains.runs),
        }
    }
}
