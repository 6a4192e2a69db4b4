//! Books each interval of a run to the stage in which it lies. Workers end an interval where a stage ends.

use tidemark_apps::{LoadSpec, Stage};
use tidemark_tcp::Span;

use super::Drops;
use crate::config::load::{MOST_REPORTED_STAGES, reported_stages};
use crate::reader::Setting;
use crate::results::{Causes, Measurements, Merge, Tally, Window, parts, seconds};

/// When each stage that is reported ends, from the start of the run.
pub fn ends(load: &LoadSpec) -> Vec<Span> {
    let stages = Some(reported_stages(load)).filter(|all| all.len() <= MOST_REPORTED_STAGES);
    let lengths = stages.unwrap_or_default().iter().map(|stage| stage.duration());
    lengths
        .scan(Span::ZERO, |end, length| {
            *end = *end + length;
            Some(*end)
        })
        .collect()
}

struct Current {
    stage: usize,
    start: Span,
    total: Tally,
    window: Window,
    /// The frames that the ports lost.
    below: Causes,
}

#[derive(Default)]
pub struct Stages {
    stages: Vec<Stage>,
    ends: Vec<Span>,
    current: Option<Current>,
    ended: Vec<parts::Stage>,
}

impl Stages {
    pub fn new(load: &LoadSpec) -> Stages {
        Stages { stages: reported_stages(load).to_vec(), ends: ends(load), ..Stages::default() }
    }

    /// Books an interval of the window. What follows the last stage counts as one more.
    pub fn book(&mut self, start: Span, length: Span, tally: &Tally, below: &Drops) {
        if self.ends.is_empty() {
            return;
        }
        let stage = self.ends.partition_point(|end| *end <= start);
        if length > Span::ZERO && self.current.as_ref().is_some_and(|it| it.stage != stage) {
            self.end_current();
        }
        let new = || {
            let (total, window, below) = Default::default();
            Current { stage, start, total, window, below }
        };
        let current = self.current.get_or_insert_with(new);
        current.total.add(tally);
        current.window.extend(length, tally);
        current.below.merge(&below.clone().into_iter().collect());
    }

    /// Books the drain, whose requests were sent in the last stage.
    pub fn book_drain(&mut self, tally: &Tally) {
        self.current.iter_mut().for_each(|current| current.total.add(tally));
    }

    fn end_current(&mut self) {
        let Some(Current { stage, start, total, window, below }) = self.current.take() else {
            return;
        };
        let name = self.stages.get(stage).map_or("hold".to_owned(), Stage::text);
        let mut measurements = Measurements::new(&total, &window);
        measurements.drops.merge(&below);
        self.ended.push(parts::Stage { stage, name, start_s: seconds(start), measurements });
    }

    /// The results of each stage that had a part in the window.
    pub fn finish(&mut self) -> Vec<parts::Stage> {
        self.end_current();
        std::mem::take(&mut self.ended)
    }
}
