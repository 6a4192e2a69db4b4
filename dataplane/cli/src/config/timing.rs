//! When a run starts, and how long its parts last.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};
use tidemark_apps::{LoadSpec, Stage};
use tidemark_tcp::Span;

use crate::reader::{Reader, Seconds, Setting};

/// The parts of a run.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub start_at: Option<SystemTime>,
    pub warmup: Span,
    /// The measured window, which follows the warm-up. `None` lasts until a signal.
    pub duration: Option<Span>,
    /// The longest wait for connections to close in order, after the window.
    pub drain: Span,
    /// The step of the progress lines and of the series.
    pub interval: Span,
    /// The longest wait for the port's link.
    pub link_timeout: Span,
}

impl Timing {
    /// Reads the keys. A `load` ends by default: with its number of requests, its stages, or after ten seconds.
    pub fn read(keys: &mut Reader, load: Option<&LoadSpec>) -> Timing {
        let seconds = |count| Seconds(Span::from_secs(count));
        let Seconds(warmup) = keys.get("warmup", seconds(0));
        let natural = load.filter(|load| load.requests.is_none() || runs_dry(load)).map(|load| {
            let length =
                |stages: &[Stage]| stages.iter().fold(Span::ZERO, |sum, it| sum + it.duration());
            match length(&load.stages).max(length(&load.connect_stages)) {
                Span::ZERO => seconds(10),
                length => Seconds(length - warmup),
            }
        });
        if warmup > Span::ZERO && load.is_some_and(|load| load.requests.is_some()) {
            keys.refuse("warmup", "it would leave some of the exact number of requests uncounted; give one of the two");
        }
        let duration = keys.get("duration", natural).map(|Seconds(span)| span);
        if duration == Some(Span::ZERO) && !keys.has("duration") {
            keys.refuse("warmup", "it outlasts the stages; shorten it, or give a duration");
        } else if duration == Some(Span::ZERO) {
            keys.refuse("duration", "it leaves no time to measure; give one such as 10s, or none");
        }
        Timing {
            start_at: keys.get("start_at", None),
            warmup,
            duration,
            drain: keys.get("drain", seconds(1)).0,
            interval: keys.at_least("interval", Seconds(Span::from_millis(10)), seconds(1)).0,
            link_timeout: keys.get("link_timeout", seconds(10)).0,
        }
    }
}

/// Whether a rate of `load` ends at 0, so that it may never reach its number of requests.
fn runs_dry(load: &LoadSpec) -> bool {
    let last_rate = |stages: &Vec<Stage>| stages.iter().rev().find_map(|stage| stage.rate());
    [&load.stages, &load.connect_stages].into_iter().any(|stages| last_rate(stages) == Some(0.0))
}

/// A time in UTC as RFC 3339 has it, or seconds since the Unix epoch.
impl Setting for SystemTime {
    fn parse(text: &str) -> Result<SystemTime, String> {
        let text = text.trim().to_uppercase();
        let unix = text.parse().ok().filter(|seconds| *seconds < 1e10);
        let unix = unix.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        // With no zone, it could as well be local time.
        let utc = text.strip_suffix('Z').or(text.strip_suffix("+00:00"));
        (unix.map(|since| UNIX_EPOCH + since))
            .or_else(|| humantime::parse_rfc3339_weak(utc?).ok())
            .ok_or_else(|| {
                "expected a UTC time, such as 2030-01-31T12:00:00Z, or Unix seconds".into()
            })
    }

    fn show(&self) -> Value {
        json!(humantime::format_rfc3339_millis(*self).to_string())
    }
}
