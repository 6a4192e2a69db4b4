//! The run as a panel on the terminal.

use std::collections::VecDeque;

use tidemark_apps::{Counter, Counters};

use crate::config::{Config, Mode};
use crate::output::{panel, printable};
use crate::reader::Setting;
use crate::results::units::{bits, count, exact, percent, time};
use crate::results::{Point, Quantiles, seconds};
use crate::run::Interval;

const WIDTH: usize = 30;
/// The highest leaves a gap below the row above.
const LEVELS: [char; 8] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇'];
/// More workers than this get one character each.
const MOST_BARS: usize = 4;

/// A colour or a weight, as its SGR parameter.
#[derive(Clone, Copy)]
enum Ink {
    Bold = 1,
    Faint = 2,
    Trouble = 31,
    Work = 32,
    Delay = 33,
    Marks = 35,
    Traffic = 36,
}

/// A label, a picture that is [`WIDTH`] wide, and the figures.
type Row = [String; 3];

/// The panel, and the recent intervals that it draws.
pub struct Dashboard {
    title: String,
    has_latency: bool,
    has_colour: bool,
    /// The length of the run, with its warm-up.
    length: Option<f64>,
    /// The columns for each interval: a short run fills the width.
    stretch: usize,
    history: VecDeque<Point>,
    /// The last drawing, without the row of totals.
    drawn: Option<String>,
}

impl Dashboard {
    /// A panel for a run of `config`.
    pub fn new(config: &Config) -> Dashboard {
        let timing = config.timing;
        let length = timing.duration.map(|duration| seconds(timing.warmup + duration));
        let intervals = length.map_or(f64::INFINITY, |length| length / seconds(timing.interval));
        Dashboard {
            title: printable(&title(config)),
            has_latency: config.mode != Mode::Serve
                && config.load.mix.iter().any(|entry| entry.workload.makes_requests()),
            has_colour: std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
            length,
            stretch: ((WIDTH as f64 / intervals.ceil()) as usize).max(1),
            history: VecDeque::new(),
            drawn: None,
        }
    }

    /// Draws `interval` over the one before.
    pub fn draw(&mut self, interval: &Interval) {
        if self.history.len() == WIDTH / self.stretch {
            self.history.pop_front();
        }
        self.history.push_back(interval.point.clone());
        let point = &interval.point;
        let rows = [self.clock(point)].into_iter().chain(self.traffic(point));
        let rows = rows.chain(self.trouble(interval)).chain(self.workers(&interval.busy));
        let rows = rows.map(|[label, picture, text]| format!("{label:<12}{picture}  {text}\n"));
        let text = self.paint(Ink::Bold, &self.title) + "\n" + &String::from_iter(rows);
        panel::draw(&(text.clone() + &self.totals(&interval.so_far)));
        self.drawn = Some(text);
    }

    /// Leaves the last drawing on the screen, with the totals of the whole run.
    pub fn finish(self, total: &Counters) {
        if let Some(text) = self.drawn.as_ref().filter(|_| panel::owns_terminal()) {
            panel::leave(&(text.clone() + &self.totals(total)));
        }
    }

    /// A line with each way in which requests have ended so far.
    fn totals(&self, total: &Counters) -> String {
        let ends = [
            (Counter::Completed, "completed", Ink::Work),
            (Counter::Failed, "failed", Ink::Trouble),
            (Counter::CutOff, "cut off", Ink::Trouble),
            (Counter::Unsent, "unsent", Ink::Trouble),
        ];
        let seen = ends.into_iter().filter(|(counter, ..)| total[*counter] > 0);
        let phrases = seen.map(|(counter, words, ink)| {
            self.paint(ink, &format!("{} {words}", exact(total[counter])))
        });
        match Vec::from_iter(phrases).join(", ") {
            text if text.is_empty() => text,
            text => format!("{:<12}{text}\n", "in all"),
        }
    }

    fn clock(&self, point: &Point) -> Row {
        let phase = if point.warmup { ", warming up" } else { "" };
        let (share, text) = match self.length {
            Some(length) => (point.time_s / length, format!("{:.0} s left", length - point.time_s)),
            None => (0.0, format!("{:.0} s so far", point.time_s)),
        };
        ["time".to_owned(), self.bar(Ink::Bold, share), text + phase]
    }

    fn traffic(&self, point: &Point) -> Vec<Row> {
        let Point { requests, connections, goodput_bps, .. } = point;
        let [done, failed] = [requests.per_second, point.rate(requests.failed)].map(count);
        let [open, new] = [connections.open as f64, connections.per_second].map(count);
        let [tx, rx] = [goodput_bps.tx, goodput_bps.rx].map(bits);
        let (backlog, stuck) = (point.backlog(), point.stuck_handshakes());
        let ink = |failures| if failures > 0 { Ink::Trouble } else { Ink::Traffic };
        let mut rows = vec![
            self.trend(
                "requests",
                ink(requests.failed + backlog),
                |p| p.requests.per_second,
                format!("{done}/s, {failed} failed/s{}", also(backlog, "overdue")),
            ),
            self.trend(
                "goodput",
                ink(0),
                |p| p.goodput_bps.both_ways(),
                format!("{tx} tx, {rx} rx"),
            ),
            self.trend(
                "connections",
                ink(connections.failed + stuck),
                |p| p.connections.open as f64,
                format!("{open} open, {new} new/s{}", also(stuck, "opening")),
            ),
        ];
        if self.has_latency {
            let Quantiles { p50, p99, p999, max } = latency(point);
            let tail = format!("{}, p99.9 {}", time(p99), time(p999));
            rows.extend([
                self.trend("latency p50", Ink::Delay, |p| latency(p).p50, time(p50)),
                self.trend("        p99", Ink::Delay, |p| latency(p).p99, tail),
                self.trend("        max", Ink::Delay, |p| latency(p).max, time(max)),
            ]);
        }
        rows
    }

    fn trouble(&self, interval: &Interval) -> [Row; 3] {
        let point = &interval.point;
        let Point { tcp, ecn, dropped, .. } = point;
        let [again, rto, tlp, received, reported, drops] =
            [tcp.retransmits, tcp.rto, tcp.tlp, ecn.ce_received, ecn.ce_fed_back, *dropped]
                .map(|number| count(point.rate(number)));
        let recovery = format!("{again} resent/s, {rto} RTO/s, {tlp} TLP/s");
        let marks = format!("{received} received/s, {reported} reported/s");
        let drops = format!("{drops}/s{}", commonest_drop(interval));
        [
            self.trend("recovery", Ink::Trouble, |p| p.rate(p.tcp.retransmits), recovery),
            self.trend("CE marks", Ink::Marks, |p| p.rate(p.marks()), marks),
            self.trend("drops", Ink::Trouble, |p| p.rate(p.dropped), drops),
        ]
    }

    fn workers(&self, busy: &[f64]) -> Vec<Row> {
        if busy.len() > MOST_BARS {
            let most = percent(busy.iter().copied().fold(0.0, f64::max));
            let picture = self.picture(Ink::Work, busy.iter().copied().map(level).collect());
            return vec![["workers".to_owned(), picture, format!("up to {most} busy")]];
        }
        let row = |(index, &busy): (usize, &f64)| {
            [format!("worker {index}"), self.bar(Ink::Work, busy), percent(busy) + " busy"]
        };
        busy.iter().enumerate().map(row).collect()
    }

    /// A row with the history of `value`, scaled to its own peak.
    fn trend(&self, label: &str, ink: Ink, value: fn(&Point) -> f64, text: String) -> Row {
        let peak = self.history.iter().map(value).fold(f64::MIN_POSITIVE, f64::max);
        let levels = self.history.iter().map(|point| level(value(point) / peak));
        let levels = levels.flat_map(|level| std::iter::repeat_n(level, self.stretch));
        [label.to_owned(), self.picture(ink, levels.collect()), text]
    }

    fn bar(&self, ink: Ink, share: f64) -> String {
        self.picture(ink, "━".repeat((share.min(1.0) * WIDTH as f64).round() as usize))
    }

    /// `marks`, and dots up to the full width.
    fn picture(&self, ink: Ink, marks: String) -> String {
        let rest = "·".repeat(WIDTH.saturating_sub(marks.chars().count()));
        self.paint(ink, &marks) + &self.paint(Ink::Faint, &rest)
    }

    fn paint(&self, ink: Ink, text: &str) -> String {
        if self.has_colour { format!("\x1b[{}m{text}\x1b[m", ink as u8) } else { text.to_owned() }
    }
}

/// `number` and its `words` after a comma, unless it is zero.
fn also(number: u64, words: &str) -> String {
    if number == 0 { String::new() } else { format!(", {} {words}", count(number as f64)) }
}

fn latency(point: &Point) -> Quantiles {
    point.latency().unwrap_or_default()
}

/// What runs, and against what.
fn title(config: &Config) -> String {
    let load = &config.load;
    let workloads: Vec<_> = load.mix.iter().map(|entry| entry.workload.name()).collect();
    let shape = format!("{} on {} connections", workloads.join(" + "), load.connections);
    match config.mode {
        Mode::Demo => format!("tidemark demo: {shape}"),
        Mode::Load => format!("tidemark load: {shape} from {}", config.port.spec.text()),
        Mode::Serve => format!("tidemark serve on {}", config.port.spec.text()),
    }
}

/// Nothing is a blank, so that the least of something stands out.
fn level(share: f64) -> char {
    LEVELS[((share * 7.0).ceil() as usize).min(7)]
}

fn commonest_drop(interval: &Interval) -> String {
    let seen = interval.drops.iter().filter(|(_, count)| **count > 0);
    let commonest = seen.max_by_key(|(_, count)| **count);
    commonest.map_or(String::new(), |(reason, _)| format!(", mostly {reason}"))
}
