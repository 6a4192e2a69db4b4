//! The results of each stage, target and step.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tidemark_apps::{Counter, Message, Results, Workload};

use super::Measurements;
use super::latency::ResponseTimes;
use super::merge::{Causes, Merge, section};
use super::work::{Requests, causes};

/// How many characters of what a step sends go in its name.
const NAME_LENGTH: usize = 32;

/// A part that is merged with the one of the same key in another run.
pub trait Keyed: Merge + Clone {
    fn key(&self) -> impl Ord + use<Self>;
}

/// Adds each of `theirs` to the part of `mine` that has its key, or else to the end.
pub fn merge_by_key<T: Keyed>(mine: &mut Vec<T>, theirs: &[T]) {
    let places: BTreeMap<_, usize> = mine.iter().map(T::key).zip(0..).collect();
    for part in theirs {
        match places.get(&part.key()) {
            Some(&index) => mine[index].merge(part),
            None => mine.push(part.clone()),
        }
    }
}

/// What ended while one stage lasted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stage {
    /// Its place in the list, counted from 0.
    pub stage: usize,
    /// As it was given.
    pub name: String,
    /// When its measured part began, from the start of the run.
    pub start_s: f64,
    #[serde(flatten)]
    pub measurements: Measurements,
}

impl Merge for Stage {
    fn merge(&mut self, other: &Stage) {
        self.measurements.merge(&other.measurements);
    }
}

impl Keyed for Stage {
    fn key(&self) -> impl Ord + use<> {
        (self.stage, self.name.clone())
    }
}

section! {
    /// The requests of a target or a step.
    Outcomes {
        requests: Requests,
        #[serde(flatten)]
        times: ResponseTimes,
    }
}

impl Outcomes {
    /// The part of `whole` that is in `results`. It has its share of the rate.
    pub fn new(results: &Results, whole: &Requests) -> Outcomes {
        let share = results[Counter::Completed] as f64 / whole.completed.max(1) as f64;
        let requests = Requests::new(&results.counters, whole.per_second * share);
        Outcomes { requests, times: ResponseTimes::new(results) }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target {
    pub target: String,
    pub connect_errors: Causes,
    #[serde(flatten)]
    pub outcomes: Outcomes,
}

impl Target {
    pub fn new(target: String, results: &Results, whole: &Requests) -> Target {
        let connect_errors = causes("connects.errors.", &results.counters);
        Target { target, connect_errors, outcomes: Outcomes::new(results, whole) }
    }
}

impl Merge for Target {
    fn merge(&mut self, other: &Target) {
        self.connect_errors.merge(&other.connect_errors);
        self.outcomes.merge(&other.outcomes);
    }
}

impl Keyed for Target {
    fn key(&self) -> impl Ord + use<> {
        self.target.clone()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    /// The place of its workload in the mix, and its own in the list, counted from 0.
    pub workload: usize,
    pub step: usize,
    pub name: String,
    #[serde(flatten)]
    pub outcomes: Outcomes,
}

impl Merge for Step {
    fn merge(&mut self, other: &Step) {
        self.outcomes.merge(&other.outcomes);
    }
}

impl Keyed for Step {
    fn key(&self) -> impl Ord + use<> {
        (self.workload, self.step, self.name.clone())
    }
}

/// What a reader would know step number `index` of `workload` by.
pub fn step_name(workload: &Workload, index: usize) -> String {
    let name = match workload {
        Workload::ByteSteps(steps) => match &steps[index].request.send {
            Message::Exact(bytes) => {
                bytes[..bytes.len().min(NAME_LENGTH + 1)].escape_ascii().to_string()
            }
            Message::Length(len) => format!("{len} bytes"),
            _ => "(only expects)".to_owned(),
        },
        _ => workload.http_requests().nth(index).map_or(String::new(), |request| {
            let first = request.resources.first().map_or("", |resource| &resource.path);
            format!("{} {first}", request.method)
        }),
    };
    match name.char_indices().nth(NAME_LENGTH) {
        Some((end, _)) => format!("{}...", &name[..end]),
        None => name,
    }
}
