//! Pairs of contenders that are measured in [`Turns`], and the ratio of each pair with its interval.

use std::thread;

use anyhow::{Result, anyhow, ensure};
use clap::ValueEnum;
use serde_json::{Value, json};

use crate::contenders::Contender::{self, Demo, Dperf, Testpmd, Tidemark};
use crate::contenders::demo::Change;
use crate::contenders::tidemark::{Variant, Work};
use crate::contenders::{Bench, Session, Window, dperf, testpmd};
use crate::probe::{self, Probe, State};
use crate::report::quantile;
use crate::turns::{Running, TURN, Turns};

/// The rival is measured for this many more seconds, so that it outlasts the other's start.
const HEAD_START: u32 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Pair {
    Http,
    #[value(name = "http-100k")]
    HttpMany,
    HttpClose,
    HttpCloseNoAck,
    Send,
    Prefetch,
    TwoPaths,
    #[value(name = "500-paths")]
    ManyPaths,
    NoTimestamps,
    Loss,
    Ipv6,
    Edo,
    Paced,
    Bbr,
    Steps,
}

impl Pair {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    /// The ratio is the first's rate over the second's.
    pub fn contenders(self) -> [Contender; 2] {
        let ours = |work| Tidemark(work, Variant::Default);
        let http = |connections, slots, burst| {
            [
                ours(Work::Http { connections }),
                Dperf(dperf::Work::Http { connections, slots, burst }),
            ]
        };
        let opening = Dperf(dperf::Work::Reconnecting { connections: 256 });
        let share = |change| [Demo { change, is_made: true }, Demo { change, is_made: false }];
        let small = Work::Http { connections: 256 };
        match self {
            Pair::Http => http(256, 1024, 128),
            Pair::HttpMany => http(100_000, 4096, 32),
            Pair::HttpClose => [ours(Work::HttpClose), opening],
            Pair::HttpCloseNoAck => [Tidemark(Work::HttpClose, Variant::NoHandshakeAck), opening],
            Pair::Send => [ours(Work::Stream), Testpmd(testpmd::Work::FullFrames)],
            Pair::Prefetch => [Tidemark(small, Variant::Prefetch), ours(small)],
            Pair::TwoPaths => share(Change::Paths(2)),
            Pair::ManyPaths => share(Change::Paths(500)),
            Pair::NoTimestamps => share(Change::NoTimestamps),
            Pair::Loss => share(Change::Loss),
            Pair::Ipv6 => share(Change::Ipv6),
            Pair::Edo => share(Change::Edo),
            Pair::Paced => share(Change::Pacing),
            Pair::Bbr => share(Change::Bbr),
            Pair::Steps => share(Change::Steps),
        }
    }

    /// Runs both for `seconds`.
    pub fn measure(self, bench: &Bench, seconds: u32, probe: &Probe) -> Result<Vec<Second>> {
        let ([first, second], turns) = (self.contenders(), Turns::default());
        let (windows, running) = thread::scope(|scope| {
            let [ours, theirs] = turns.places();
            let first = scope.spawn(move || {
                ours.await_other()?;
                Session { bench, seconds, place: Some(&ours) }.run(&first)
            });
            let seconds = seconds + HEAD_START;
            let second =
                scope.spawn(move || Session { bench, seconds, place: Some(&theirs) }.run(&second));
            let dealer = scope.spawn(|| {
                probe::take(bench.cores[0]);
                // A wait longer than that pair's `tcp.rto_min` would look like loss to both.
                turns.run(if self == Pair::Loss { TURN / 10 } else { TURN })
            });
            let windows = [first, second]
                .map(|it| it.join().unwrap_or_else(|_| Err(anyhow!("a session panicked"))));
            (windows, dealer.join().unwrap_or_default())
        });
        // If the second failed, the first may have failed only for that.
        let [first, second] = windows;
        let (second, first) = (second?, first?);
        let seconds: Vec<_> = rates([&first, &second], &running)
            .map(|(start, end, rates)| Second { state: probe.state_during(start, end), rates })
            .collect();
        ensure!(!seconds.is_empty(), "the two never ran together");
        Ok(seconds)
    }
}

/// Both rates in one second, each for the time that its contender had the cores.
#[derive(Clone, Copy, Debug)]
pub struct Second {
    state: Option<State>,
    rates: [f64; 2],
}

/// What a contender counted from `start` to `end`. A window that lies partly outside counts by the
/// share of its turns that lies inside.
fn count(windows: &[Window], running: &Running, start: f64, end: f64) -> f64 {
    let part = |it: &Window| {
        let inside = running.within(it.start.max(start), it.end.min(end));
        if inside > 0.0 {
            it.value * (it.end - it.start) * inside / running.within(it.start, it.end)
        } else {
            0.0
        }
    };
    windows.iter().map(part).sum()
}

/// The start, the end and both rates of each second in which both were measured throughout. Seconds
/// end where the second contender's windows do, since dperf's cannot be shorter.
fn rates(
    windows: [&[Window]; 2],
    running: &[Running; 2],
) -> impl Iterator<Item = (f64, f64, [f64; 2])> {
    let turns = &running[0].0;
    let (from, to) = turns.first().zip(turns.last()).map_or((0.0, 0.0), |(a, z)| (a.0, z.1));
    let first: Vec<_> = windows[0].iter().filter(|it| from <= it.start && it.end <= to).collect();
    let (from, to) = first.first().zip(first.last()).map_or((0.0, 0.0), |(a, z)| (a.start, z.end));
    let mut ends: Vec<_> =
        windows[1].iter().map(|it| it.end).filter(|end| (from..=to).contains(end)).collect();
    ends.dedup_by(|later, earlier| *later - *earlier < 0.9);
    (1..ends.len()).map(move |index| {
        let (start, end) = (ends[index - 1], ends[index]);
        let rate = |side: usize| {
            count(windows[side], &running[side], start, end) / running[side].within(start, end)
        };
        (start, end, [0, 1].map(rate))
    })
}

/// The values between which the true median lies with 95% confidence, whatever their distribution.
fn median_interval(values: &[f64]) -> Option<[f64; 2]> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    // How many lie below the median is binomial.
    let count = sorted.len();
    let (mut outside, mut chance, mut tail) = (0, 0.5f64.powi(count as i32), 0.0);
    while outside < count && tail + chance <= 0.025 {
        tail += chance;
        chance *= (count - outside) as f64 / (outside + 1) as f64;
        outside += 1;
    }
    Some([sorted[outside.checked_sub(1)?], sorted[count - outside]])
}

/// What came of one pair.
pub struct Outcome {
    pub pair: Pair,
    pub seconds: Result<Vec<Second>>,
}

/// The seconds of one state, or all.
struct Summary {
    name: &'static str,
    ratios: Vec<f64>,
    rates: [Option<f64>; 2],
}

impl Outcome {
    fn summaries(&self) -> Vec<Summary> {
        let summary = |state: Option<State>| {
            let chosen =
                || self.seconds.iter().flatten().filter(|it| state.is_none() || it.state == state);
            let rate =
                |side: usize| quantile(&chosen().map(|it| it.rates[side]).collect::<Vec<_>>(), 0.5);
            let ratios = chosen().map(|it| it.rates[0] / it.rates[1]).collect();
            Summary { name: state.map_or("all", State::name), ratios, rates: [0, 1].map(rate) }
        };
        // On one core, the distance between the cores is of no account.
        let states = match self.pair.contenders()[0] {
            Demo { .. } => &[None][..],
            _ => &[Some(State::Near), Some(State::Far), None],
        };
        states.iter().copied().map(summary).collect()
    }

    pub fn table(&self) -> String {
        let [first, second] = self.pair.contenders().map(|it| it.label());
        let mut text = format!("{}: {first}, over {second}\n", self.pair.name());
        if let Err(error) = &self.seconds {
            return text + &format!("  failed: {error:#}\n");
        }
        for Summary { name, ratios, rates } in self.summaries() {
            let (Some(ratio), [Some(first), Some(second)]) = (quantile(&ratios, 0.5), rates) else {
                continue;
            };
            let interval = median_interval(&ratios)
                .map_or("too few".into(), |[low, high]| format!("{low:.2} to {high:.2}"));
            let (scale, unit) = if second > 1e9 { (1e9, "Gb/s") } else { (1e6, "M/s") };
            let (first, second, seconds) = (first / scale, second / scale, ratios.len());
            text += &format!(
                "  {name:<5}{ratio:>5.2} ({interval}) in {seconds} s: {first:.2} and {second:.2} {unit}\n"
            );
        }
        text
    }

    pub fn document(&self) -> Value {
        let state = |Summary { name, ratios, rates }| {
            let (ratio, interval) = (quantile(&ratios, 0.5), median_interval(&ratios));
            (name, json!({"ratio": ratio, "interval": interval, "rates": rates, "ratios": ratios}))
        };
        json!({
            "pair": self.pair.name(), "contenders": self.pair.contenders().map(|it| it.label()),
            "states": self.summaries().into_iter().map(state).collect::<Value>(),
            "failure": self.seconds.as_ref().err().map(|error| format!("{error:#}")),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_of_a_median_has_the_ranks_of_the_sign_test() {
        let ranks =
            |count: u32| median_interval(&(1..=count).rev().map(f64::from).collect::<Vec<_>>());
        assert_eq!(
            [0, 5, 6, 20, 45].map(ranks),
            [None, None, Some([1.0, 6.0]), Some([6.0, 15.0]), Some([16.0, 30.0])]
        );
    }

    #[test]
    fn a_rate_is_for_the_time_that_its_contender_had_the_cores() {
        // The first has a quarter of each tenth of a second, and the second the rest.
        let turns = |from: f64, to: f64| {
            Running(
                (0..50)
                    .map(|n| ((f64::from(n) + from) / 10.0, (f64::from(n) + to) / 10.0))
                    .collect(),
            )
        };
        let windows = |first: f64, length: f64, value: f64| -> Vec<_> {
            let starts =
                (0..).map(|n| first + f64::from(n) * length).take_while(|start| *start < 6.0);
            starts.map(|start| Window { start, end: start + length, value }).collect()
        };
        let (first, second) = (windows(0.0, 0.2, 100.0), windows(0.33, 1.0, 150.0));
        let running = [turns(0.0, 0.25), turns(0.25, 1.0)];
        let seconds: Vec<_> =
            rates([&first, &second], &running).map(|it| it.2.map(f64::round)).collect();
        assert_eq!(seconds, [[400.0, 200.0]; 3]);
    }
}
