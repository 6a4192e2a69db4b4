//! A panel on the terminal that is redrawn in place. It sets no terminal mode that outlasts one
//! drawing, so there is nothing to restore however the process ends.

use std::collections::VecDeque;
use std::io::{self, IsTerminal};

use crate::config::{Config, Mode};
use crate::output::note;
use crate::results::units::{bits, count, percent, time};
use crate::results::{Point, seconds};
use crate::run::Interval;

const HISTORY: usize = 30;
const BAR: usize = 30;
const LEVELS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// More workers than this get one character each.
const MOST_BARS: usize = 4;

/// Whether standard error is a terminal that this process is in the foreground of. A job in the
/// background would draw over what its user types.
pub fn owns_terminal() -> bool {
    let in_foreground = || {
        let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
        let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        let (own_group, foreground_group) = (fields.get(2)?, fields.get(5)?);
        Some(own_group == foreground_group)
    };
    let is_capable = std::env::var("TERM").is_ok_and(|name| name != "dumb");
    io::stderr().is_terminal() && is_capable && in_foreground() == Some(true)
}

/// The panel, and the recent intervals that it draws.
pub struct Dashboard {
    has_latency: bool,
    /// The length of the run, with its warm-up.
    length: Option<f64>,
    history: VecDeque<Point>,
    /// The lines that it has on the screen, just above the cursor.
    height: usize,
}

impl Dashboard {
    /// A panel for a run of `config`.
    pub fn new(config: &Config) -> Dashboard {
        let length =
            config.timing.duration.map(|duration| seconds(config.timing.warmup + duration));
        Dashboard {
            has_latency: config.mode != Mode::Serve,
            length,
            history: VecDeque::new(),
            height: 0,
        }
    }

    /// Draws `interval` over the one before.
    pub fn draw(&mut self, interval: &Interval) {
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(interval.point.clone());
        let rows = self.rows(interval);
        let lines: Vec<_> =
            rows.iter().map(|(label, text)| format!("\x1b[1m{label:<12}\x1b[m{text}\n")).collect();
        // Wrapping is off meanwhile, so that a narrow terminal cannot change the height.
        note(&format!("{}\x1b[?7l{}\x1b[?7h", self.erase(), lines.concat()));
        self.height = lines.len() + 1;
    }

    /// The text that takes the panel off the screen.
    pub fn erase(&mut self) -> String {
        match std::mem::take(&mut self.height) {
            0 => String::new(),
            height => format!("\r\x1b[{height}A\x1b[J"),
        }
    }

    fn rows(&self, interval: &Interval) -> Vec<(String, String)> {
        let point = &interval.point;
        let rate = |number| count(point.rate(number));
        let ([tx, rx], [p50, p99, p999, max]) =
            (point.goodput().map(bits), point.latency.map(time));
        let mut rows = vec![
            ("time", self.clock(point)),
            (
                "requests",
                self.trend(
                    |p| p.rate(p.completed),
                    format!("{}/s, {} failed/s", rate(point.completed), rate(point.failed)),
                ),
            ),
            ("goodput", self.trend(|p| p.goodput().iter().sum(), format!("{tx} tx, {rx} rx"))),
            (
                "connections",
                self.trend(
                    |p| p.open as f64,
                    format!("{} open, {} new/s", count(point.open as f64), rate(point.opened)),
                ),
            ),
        ];
        if self.has_latency {
            rows.push(("latency", self.trend(|p| p.latency[1], format!("p99 {p99}, p50 {p50}"))));
            rows.push(("", format!("{:HISTORY$}  p99.9 {p999}, max {max}", "")));
        }
        let (again, rto, tlp) = (rate(point.retransmits), rate(point.rto), rate(point.tlp));
        let (received, reported) = (rate(point.ce_received), rate(point.ce_fed_back));
        rows.extend([
            (
                "recovery",
                self.trend(
                    |p| p.rate(p.retransmits),
                    format!("{again} resent/s, {rto} RTO/s, {tlp} TLP/s"),
                ),
            ),
            (
                "CE marks",
                self.trend(
                    |p| p.rate(p.ce_received + p.ce_fed_back),
                    format!("{received} received/s, {reported} reported/s"),
                ),
            ),
            (
                "drops",
                self.trend(
                    |p| p.rate(p.drops),
                    format!("{}/s{}", rate(point.drops), commonest_drop(interval)),
                ),
            ),
        ]);
        rows.into_iter()
            .map(|(label, text)| (label.to_owned(), text))
            .chain(workers(&interval.busy))
            .collect()
    }

    fn clock(&self, point: &Point) -> String {
        let phase = if point.is_warmup { ", warming up" } else { "" };
        match self.length {
            Some(length) => {
                format!("{}  {:.0} s left{phase}", bar(point.time / length), length - point.time)
            }
            None => format!("{:.0} s so far{phase}", point.time),
        }
    }

    /// The history of `value`, scaled to its own peak, before `text`.
    fn trend(&self, value: fn(&Point) -> f64, text: String) -> String {
        let peak = self.history.iter().map(value).fold(f64::MIN_POSITIVE, f64::max);
        let trend: String = self.history.iter().map(|point| level(value(point) / peak)).collect();
        format!("{trend:<HISTORY$}  {text}")
    }
}

fn level(share: f64) -> char {
    LEVELS[((share * 7.0).ceil() as usize).min(7)]
}

fn bar(share: f64) -> String {
    format!("{:·<BAR$}", "█".repeat((share.min(1.0) * BAR as f64).round() as usize))
}

fn workers(busy: &[f64]) -> Vec<(String, String)> {
    if busy.len() > MOST_BARS {
        let (levels, most) =
            (busy.iter().copied().map(level), busy.iter().copied().fold(0.0, f64::max));
        return vec![(
            "workers".to_owned(),
            format!("{:<BAR$}  up to {} busy", String::from_iter(levels), percent(most)),
        )];
    }
    let row = |(index, busy): (usize, &f64)| {
        (format!("worker {index}"), format!("{}  {} busy", bar(*busy), percent(*busy)))
    };
    busy.iter().enumerate().map(row).collect()
}

fn commonest_drop(interval: &Interval) -> String {
    let drops = interval
        .tally
        .stats
        .iter()
        .filter_map(|(name, count)| Some((count, name.strip_prefix("drops.")?)));
    drops
        .max()
        .filter(|(count, _)| *count > 0)
        .map_or(String::new(), |(_, reason)| format!(", mostly {reason}"))
}
