//! What is shown while a run lasts.

mod dashboard;
mod layout;
mod line;
mod metrics;
mod scrapes;
mod warnings;

use dashboard::Dashboard;
use metrics::Metrics;
use tidemark_apps::Counters;
use warnings::Warnings;

use crate::config::{Config, Mode, Progress};
use crate::error::{Error, Result};
use crate::output::panel::{self, note, owns_terminal};
use crate::run::Interval;

/// Every live view that the user asked for.
pub struct Live {
    progress: Progress,
    mode: Mode,
    dashboard: Dashboard,
    metrics: Option<Metrics>,
    warnings: Warnings,
}

impl Live {
    /// Opens the views.
    pub fn new(config: &Config) -> Result<Live> {
        let metrics = config.metrics.map(Metrics::listen).transpose()?;
        panel::start_writer().map_err(Error::failed)?;
        Ok(Live {
            progress: config.progress,
            mode: config.mode,
            dashboard: Dashboard::new(config),
            metrics,
            warnings: Warnings::default(),
        })
    }

    /// Shows the interval that has just ended.
    pub fn show(&mut self, interval: &Interval) {
        if let Some(metrics) = &mut self.metrics {
            metrics.update(interval);
        }
        if let Some(warning) = self.warnings.observe(&interval.tally.stats, interval.length) {
            self.tell(&warning);
        }
        match self.progress {
            Progress::Off => {}
            Progress::Auto if owns_terminal() => self.dashboard.draw(interval),
            Progress::Auto | Progress::Lines => {
                panel::progress(&line::progress(&interval.point, self.mode != Mode::Serve))
            }
        }
    }

    /// Shows the counts of the whole run, which only its end completes.
    pub fn finish(self, total: &Counters) {
        self.dashboard.finish(total);
    }

    /// Tells of an event, in a line that stays above the dashboard.
    pub fn tell(&self, event: &str) {
        if self.progress != Progress::Off {
            note(event);
        }
    }
}
