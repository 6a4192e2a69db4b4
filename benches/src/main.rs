//! The side-by-side benchmark: every contender on the same two cores, in short interleaved sessions.
//!
//! It drives the contenders' own binaries, as a user would. Only rustls, as a yardstick, is linked.

#![forbid(unsafe_code)]

mod chart;
mod contenders;
mod pairs;
mod probe;
mod report;
mod rows;
mod turns;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::Parser;
use tidemark_bench::process;

use contenders::{Bench, Program, Session};
use pairs::{Outcome, Pair};
use probe::Probe;
use report::Line;
use rows::Row;

/// Measures tidemark beside the bare link, Linux and dperf.
#[derive(Debug, Parser)]
struct Options {
    /// The rows to run [default: all but send-tap]
    #[arg(long, value_delimiter = ',')]
    rows: Vec<Row>,
    /// The contenders to run [default: all]
    #[arg(long, value_delimiter = ',')]
    contenders: Vec<Program>,
    /// How many sessions each contender gets in each row
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The seconds measured in each session
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=30))]
    seconds: u32,
    /// In place of the rows, measure the ratios of these pairs, in turns of 20 ms [with no value: all]
    #[arg(long, value_delimiter = ',', num_args = 0..=1, conflicts_with_all = ["rows", "contenders", "chart"])]
    pairs: Option<Vec<Pair>>,
    /// The seconds measured for each pair
    #[arg(long, default_value_t = 45, value_parser = clap::value_parser!(u32).range(3..=600))]
    pair_seconds: u32,
    /// The server's core and the client's [default: the last two]
    #[arg(long, value_delimiter = ',')]
    cores: Vec<usize>,
    /// The cores are far when a cache line's round trip takes this many nanoseconds or more
    #[arg(long, default_value_t = 170.0)]
    far_ns: f64,
    /// A configuration key for both ends of tidemark
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The tidemark binary [default: the one beside this program]
    #[arg(long)]
    tidemark: Option<PathBuf>,
    /// A dperf binary that takes its EAL arguments from DPERF_EAL
    #[arg(long, env = "DPERF")]
    dperf: Option<PathBuf>,
    /// Also write the results, with every window, to this file
    #[arg(long)]
    json: Option<PathBuf>,
    /// Also draw the medians in this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
}

fn choose_cores(asked: &[usize]) -> Result<[usize; 2]> {
    let available: Vec<_> =
        core_affinity::get_core_ids().into_iter().flatten().map(|core| core.id).collect();
    match *asked {
        [] => available.last_chunk().copied().context("the benchmark needs two cores"),
        [a, b] if a != b && available.contains(&a) && available.contains(&b) => Ok([a, b]),
        _ => bail!("--cores takes two different cores from {available:?}"),
    }
}

fn chosen<T: clap::ValueEnum + PartialEq>(asked: &[T]) -> Vec<T> {
    T::value_variants()
        .iter()
        .filter(|one| asked.is_empty() || asked.contains(one))
        .cloned()
        .collect()
}

fn write(file: Option<&Path>, text: &str) -> Result<()> {
    let Some(file) = file else { return Ok(()) };
    std::fs::write(file, text).with_context(|| format!("cannot write {}", file.display()))
}

/// Says whether every pair was measured or skipped.
fn run_pairs(options: &Options, bench: &Bench, pairs: &[Pair]) -> Result<bool> {
    let (probe, mut outcomes, mut skipped) =
        (Probe::start(bench.cores, options.far_ns), Vec::new(), Vec::new());
    for &pair in pairs {
        if let Some(lack) = bench.lack(pair.contenders()[1].program()) {
            eprintln!("skipped {}: {lack}", pair.name());
            skipped.push(lack);
            continue;
        }
        let outcome = Outcome { pair, seconds: pair.measure(bench, options.pair_seconds, &probe) };
        print!("{}", outcome.table());
        outcomes.push(outcome);
    }
    if outcomes.is_empty() {
        bail!("none of those pairs can run");
    }
    println!("\nEach ratio is the median of its seconds, with the 95% interval of that median.");
    let mut document = report::describe(&probe, bench, &skipped);
    document["pairs"] = outcomes.iter().map(Outcome::document).collect();
    write(options.json.as_deref(), &format!("{document:#}\n"))?;
    Ok(outcomes.iter().all(|outcome| outcome.seconds.is_ok()))
}

/// Says whether every session succeeded.
fn run(options: Options) -> Result<bool> {
    let bench = Bench {
        cores: choose_cores(&options.cores)?,
        seconds: options.seconds,
        tidemark: options
            .tidemark
            .clone()
            .unwrap_or(std::env::current_exe()?.with_file_name("tidemark")),
        settings: options.set.clone(),
        dperf: options.dperf.clone(),
    };
    if let Some(pairs) = &options.pairs {
        return run_pairs(&options, &bench, &chosen(pairs));
    }
    let mut programs = chosen(&options.contenders);
    let mut skipped = Vec::new();
    programs.retain(|program| bench.lack(*program).map(|lack| skipped.push(lack)).is_none());
    skipped.iter().for_each(|lack| eprintln!("skipped: {lack}"));

    let mut lines = Vec::new();
    let is_wanted = |row: &Row| *row != Row::SendTap || !options.rows.is_empty();
    for row in chosen(&options.rows).into_iter().filter(is_wanted) {
        let entrants =
            row.contenders().into_iter().filter(|entrant| programs.contains(&entrant.program()));
        lines.extend(entrants.map(|contender| Line::new(row, contender)));
    }
    if lines.is_empty() {
        bail!("none of those contenders can run those rows");
    }
    let probe = Probe::start(bench.cores, options.far_ns);
    for round in 1..=options.rounds {
        for line in &mut lines {
            eprintln!("round {round} of {}: {}", options.rounds, line.title());
            match (Session { bench: &bench, seconds: bench.seconds, place: None })
                .run(&line.contender)
            {
                Ok(windows) => line.record(&windows, &probe),
                Err(error) => {
                    eprintln!("  failed: {error:#}");
                    line.failures.push(format!("{error:#}"));
                }
            }
        }
        // No contender always follows the same one.
        lines.reverse();
    }
    if options.rounds % 2 == 1 {
        lines.reverse();
    }

    print!("{}", report::table(&lines, &probe));
    let document = format!("{:#}\n", report::document(&lines, &probe, &bench, &skipped));
    write(options.json.as_deref(), &document)?;
    write(options.chart.as_deref(), &chart::draw(&lines))?;
    Ok(lines.iter().all(|line| line.failures.is_empty()))
}

fn main() -> ExitCode {
    match run(Options::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("tidemark-bench: {error:#}");
            ExitCode::from(2)
        }
    }
}
