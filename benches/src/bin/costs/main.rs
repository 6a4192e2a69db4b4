//! The instructions that one unit of work takes. Unlike times, they repeat, so CI can hold them.
//!
//! Each is the difference between a shorter and a longer run under valgrind, which leaves start-up out.

#![forbid(unsafe_code)]

mod cable;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
use serde_json::{Map, Value};
use tidemark_apps::{Counter, HttpRequest, Service, Workload};
use tidemark_bench::process::{command, number_after, output};
use tidemark_stack::tcp::EcnMode;
use tidemark_stack::{Count, Span};

use cable::Pair;

/// A count may exceed its recorded figure by this share.
const TOLERANCE: f64 = 0.05;
/// The payload of a full-size segment with timestamps.
const SEGMENT: u64 = 1448;

/// Counts instructions for each unit of work, and fails if one has outgrown its recorded figure.
#[derive(Parser)]
struct Options {
    /// The recorded figures
    #[arg(long, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/instructions.json"))]
    figures: PathBuf,
    /// Record the counts as the new figures
    #[arg(long)]
    record: bool,
    /// Count nothing: do this work, as for a profiler
    #[arg(long)]
    run: Option<Work>,
    /// How many units of it
    #[arg(long, default_value_t = 1_000_000)]
    units: u64,
    /// With tcp.ecn=off
    #[arg(long, requires = "run")]
    without_ecn: bool,
}

/// Work that a load and its server do together.
#[derive(Clone, Copy, ValueEnum)]
enum Work {
    /// A small HTTP request and its response, among 256 connections
    Request,
    /// The same, just after every connection has repaired a loss
    RequestAfterLoss,
    /// The same on a connection of its own, which the server closes
    Connection,
    /// A full-size segment of a stream, with its share of the ACKs
    Segment,
}

impl Work {
    fn run(self, units: u64, ecn: EcnMode) -> Result<()> {
        let mut request = HttpRequest::get("/bytes/60");
        if matches!(self, Work::Connection) {
            request.headers.push(("Connection".into(), "close".into()));
        }
        let (service, workload, connections) = match self {
            Work::Segment => (Service::Discard, Workload::Send { bytes: None }, 8),
            _ => (Service::Http, Workload::Http(request), 256),
        };
        let mut pair = Pair::new(service, workload, connections, |settings| {
            (settings.profiles[0].ecn, settings.limits.time_wait) = (ecn, 4096);
        })?;
        let done = |pair: &Pair| match self {
            Work::Segment => pair.client.stats()[Count::BytesTx] / SEGMENT,
            _ => pair.counters()[Counter::Completed],
        };
        if matches!(self, Work::RequestAfterLoss) {
            while done(&pair) < 20 * u64::from(connections) {
                pair.pass();
            }
            pair.lose_all(Span::from_millis(250));
        }
        while done(&pair) < units {
            pair.pass();
        }
        println!("units {}", done(&pair));
        Ok(())
    }
}

/// The instructions for each unit between two runs of `program`, whose last argument is the units.
fn count(program: &Path, arguments: &[&str], units: [u64; 2]) -> Result<f64> {
    let run = |units: u64| -> Result<(f64, f64)> {
        let mut valgrind = command("valgrind");
        valgrind.args(["--tool=cachegrind", "--cache-sim=no", "--cachegrind-out-file=/dev/null"]);
        let text = output(valgrind.arg(program).args(arguments).arg(units.to_string()))?;
        let instructions = number_after(&text, "refs:").context("valgrind printed no count")?;
        Ok((instructions, number_after(&text, "units").unwrap_or(units as f64)))
    };
    let (short, long) = (run(units[0])?, run(units[1])?);
    Ok(((long.0 - short.0) / (long.1 - short.1)).round())
}

fn has_outgrown(count: f64, recorded: f64) -> bool {
    count > recorded * (1.0 + TOLERANCE)
}

/// Says whether every count holds.
fn check(options: &Options) -> Result<bool> {
    let ours = std::env::current_exe()?;
    let pair = |work| count(&ours, &["--run", work, "--units"], [40_000, 80_000]);
    let counts = [
        ("request", pair("request")?),
        ("request_after_loss", pair("request-after-loss")?),
        ("connection", pair("connection")?),
        ("segment", pair("segment")?),
        ("recovery_ack", count(&ours.with_file_name("recovery-cost"), &["--acks"], [2000, 6000])?),
    ];
    let file = options.figures.display();
    if options.record {
        let figures: Map<_, _> =
            counts.iter().map(|(name, count)| ((*name).into(), (*count as u64).into())).collect();
        std::fs::write(&options.figures, format!("{:#}\n", Value::from(figures)))?;
    }
    let text = std::fs::read(&options.figures).with_context(|| format!("cannot read {file}"))?;
    let figures: Value =
        serde_json::from_slice(&text).with_context(|| format!("cannot read {file}"))?;
    let mut all_hold = true;
    println!("{:<20}{:>13}{:>10}", "", "instructions", "recorded");
    for (name, count) in counts {
        let recorded = figures[name].as_f64().with_context(|| format!("{file} has no {name}"))?;
        let outgrown = has_outgrown(count, recorded);
        println!(
            "{name:<20}{count:>13}{recorded:>10}{}",
            if outgrown { "  over by more than 5%" } else { "" }
        );
        all_hold &= !outgrown;
    }
    Ok(all_hold)
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    let holds = match options.run {
        Some(work) => {
            let ecn = if options.without_ecn { EcnMode::Off } else { EcnMode::Accurate };
            work.run(options.units, ecn).map(|()| true)?
        }
        None => check(&options)?,
    };
    Ok(if holds { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_may_grow_by_five_percent_and_no_more() {
        assert_eq!(
            [900.0, 1050.0, 1051.0].map(|count| has_outgrown(count, 1000.0)),
            [false, false, true]
        );
    }
}
