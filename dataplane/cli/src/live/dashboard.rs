//! The run as a panel on the terminal.

use std::collections::VecDeque;

use tidemark_apps::{Counter, Counters, MixEntry};

use super::layout::{Ink, Layout, PICTURE_WIDTH, Picture, Row, peak};
use crate::config::{Config, Mode};
use crate::output::{panel, printable};
use crate::reader::Setting;
use crate::results::units::{bits, count, exact, percent, time};
use crate::results::{Point, Quantiles, seconds};
use crate::run::Interval;

/// More workers than this get one character each.
const MOST_BARS: usize = 4;

/// The panel, and the recent intervals that it draws.
pub struct Dashboard {
    title: String,
    has_latency: bool,
    has_colour: bool,
    /// The length of the run, with its warm-up.
    length: Option<f64>,
    /// The intervals in that length.
    intervals: f64,
    history: VecDeque<Point>,
    /// The rows of the last drawing, without the totals.
    rows: Vec<Row>,
    /// The longest figures of any row so far. It never falls, so the pictures do not jitter.
    figures_width: usize,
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
            intervals,
            history: VecDeque::new(),
            rows: Vec::new(),
            figures_width: 0,
        }
    }

    /// Draws `interval` over the one before.
    pub fn draw(&mut self, interval: &Interval) {
        if self.history.len() == PICTURE_WIDTH {
            self.history.pop_front();
        }
        self.history.push_back(interval.point.clone());
        let point = &interval.point;
        let rows = [self.clock(point)].into_iter().chain(self.traffic(point));
        self.rows = rows.chain(self.trouble(interval)).chain(workers(&interval.busy)).collect();
        let widths = self.rows.iter().map(|row| row.figures.len());
        self.figures_width = widths.fold(self.figures_width, usize::max);
        panel::draw(&self.text(&interval.so_far));
    }

    /// Leaves the last drawing on the screen, with the totals of the whole run.
    pub fn finish(self, total: &Counters) {
        if !self.rows.is_empty() && panel::owns_terminal() {
            panel::leave(&self.text(total));
        }
    }

    /// The panel, at the width that the terminal has now.
    fn text(&self, total: &Counters) -> String {
        let Dashboard { has_colour, figures_width, intervals, .. } = *self;
        let columns = panel::columns().unwrap_or(usize::MAX);
        let layout = Layout { columns, has_colour, figures_width, intervals };
        let rows: String = self.rows.iter().map(|row| layout.row(row)).collect();
        layout.title(&self.title) + &rows + &layout.list("in all", totals(total))
    }

    fn clock(&self, point: &Point) -> Row {
        let phase = if point.warmup { ", warming up" } else { "" };
        let (share, text) = match self.length {
            Some(length) => (point.time_s / length, format!("{:.0} s left", length - point.time_s)),
            None => (0.0, format!("{:.0} s so far", point.time_s)),
        };
        row("time", Ink::Bold, Picture::Bar(share), text + phase)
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

    /// A row with the history of `value`.
    fn trend(&self, label: &str, ink: Ink, value: fn(&Point) -> f64, figures: String) -> Row {
        row(label, ink, Picture::Trend(self.history.iter().map(value).collect()), figures)
    }
}

fn row(label: &str, ink: Ink, picture: Picture, figures: String) -> Row {
    Row { label: label.to_owned(), ink, picture, figures }
}

fn workers(busy: &[f64]) -> Vec<Row> {
    if busy.len() > MOST_BARS {
        let figures = format!("up to {} busy", percent(peak(busy)));
        return vec![row("workers", Ink::Work, Picture::Levels(busy.to_vec()), figures)];
    }
    let bar = |(index, &busy): (usize, &f64)| {
        row(&format!("worker {index}"), Ink::Work, Picture::Bar(busy), percent(busy) + " busy")
    };
    busy.iter().enumerate().map(bar).collect()
}

/// A phrase for each way in which requests have ended so far.
fn totals(total: &Counters) -> impl Iterator<Item = (Ink, String)> {
    let ends = [
        (Counter::Completed, "completed", Ink::Work),
        (Counter::Failed, "failed", Ink::Trouble),
        (Counter::CutOff, "cut off", Ink::Trouble),
        (Counter::Unsent, "unsent", Ink::Trouble),
    ];
    let seen = ends.into_iter().filter(|(counter, ..)| total[*counter] > 0);
    seen.map(|(counter, words, ink)| (ink, format!("{} {words}", exact(total[counter]))))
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
    let name = |entry: &MixEntry| {
        let layers = [(entry.http2, " by HTTP/2"), (entry.tls.is_some(), " over TLS")];
        let layers = layers.into_iter().filter_map(|(is_used, words)| is_used.then_some(words));
        String::from_iter([entry.workload.name()].into_iter().chain(layers))
    };
    let workloads: Vec<_> = load.mix.iter().map(name).collect();
    let shape = format!("{} on {} connections", workloads.join(" + "), load.connections);
    match config.mode {
        Mode::Demo => format!("tidemark demo: {shape}"),
        Mode::Load => format!("tidemark load: {shape} from {}", config.port.spec.text()),
        Mode::Run => format!("tidemark run: {shape} from {}", config.port.spec.text()),
        Mode::Serve => format!("tidemark serve on {}", config.port.spec.text()),
    }
}

fn commonest_drop(interval: &Interval) -> String {
    let seen = interval.drops.iter().filter(|(_, count)| **count > 0);
    let commonest = seen.max_by_key(|(_, count)| **count);
    commonest.map_or(String::new(), |(reason, _)| format!(", mostly {reason}"))
}
