//! What is shown while a run lasts.

mod line;
mod metrics;

use metrics::Metrics;

use crate::config::{Config, Mode, Progress};
use crate::error::Result;
use crate::output::note;
use crate::run::Interval;

/// Every live view that the user asked for.
pub struct Live {
    progress: Progress,
    mode: Mode,
    metrics: Option<Metrics>,
}

impl Live {
    /// Opens the views.
    pub fn new(config: &Config) -> Result<Live> {
        let metrics = config.metrics.map(Metrics::listen).transpose()?;
        Ok(Live { progress: config.progress, mode: config.mode, metrics })
    }

    /// Shows the interval that has just ended.
    pub fn show(&mut self, interval: &Interval) {
        if let Some(metrics) = &mut self.metrics {
            metrics.update(interval);
        }
        if self.progress == Progress::Lines {
            note(&line::progress(&interval.point, self.mode != Mode::Serve));
        }
    }

    /// Tells of an event.
    pub fn tell(&mut self, event: &str) {
        if self.progress != Progress::Off {
            note(event);
        }
    }
}
