//! The instructions that one unit of work takes. Unlike times, they repeat, so CI can hold them.
//!
//! Each is the difference between a shorter and a longer run under valgrind, which leaves start-up out.

#![forbid(unsafe_code)]

mod cable;
mod origin;
mod work;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use serde_json::{Map, Value};
use tidemark_bench::process::{command, number_after, output};
use tidemark_stack::tcp::EcnMode;

use work::Work;

/// A count may exceed its recorded figure by this share.
const TOLERANCE: f64 = 0.05;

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
    if !cfg!(target_feature = "avx2") {
        let lack = "the figures are for a build for x86-64-v3, which this is not";
        ensure!(std::env::var_os("CI").is_none(), "{lack}");
        println!("SKIPPED: {lack}");
        return Ok(true);
    }
    let ours = std::env::current_exe()?;
    let measure = |work: &Work| {
        let instructions = count(&ours, &["--run", &work.name(), "--units"], [40_000, 80_000])?;
        Ok((work.name().replace('-', "_"), instructions))
    };
    let mut counts = Work::value_variants().iter().map(measure).collect::<Result<Vec<_>>>()?;
    let recovery = count(&ours.with_file_name("recovery-cost"), &["--acks"], [2000, 6000])?;
    counts.push(("recovery_ack".into(), recovery));
    let file = options.figures.display();
    if options.record {
        let figures: Map<_, _> =
            counts.iter().map(|(name, count)| (name.clone(), (*count as u64).into())).collect();
        std::fs::write(&options.figures, format!("{:#}\n", Value::from(figures)))?;
    }
    let text = std::fs::read(&options.figures).with_context(|| format!("cannot read {file}"))?;
    let figures: Value =
        serde_json::from_slice(&text).with_context(|| format!("cannot read {file}"))?;
    let mut all_hold = true;
    println!("{:<24}{:>13}{:>10}", "", "instructions", "recorded");
    for (name, count) in counts {
        let recorded = figures[&name].as_f64().with_context(|| format!("{file} has no {name}"))?;
        let outgrown = has_outgrown(count, recorded);
        println!(
            "{name:<24}{count:>13}{recorded:>10}{}",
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
            println!("units {}", work.run(options.units, ecn)?);
            true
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
