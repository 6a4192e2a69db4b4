//! The `tidemark` command: configuration, launch, live view and reports.
//!
//! It owns what the user types and reads, and the threads that workers run on. It knows nothing of
//! TCP's workings or of what applications say on a connection.

#![forbid(unsafe_code)]

mod config;
mod error;
mod flags;
mod live;
mod output;
mod pcap;
mod reader;
mod report;
mod results;
mod run;
mod sim;

use std::path::Path;
use std::process::ExitCode;

use clap::ArgMatches;
use clap::error::ErrorKind;
use config::{Config, Mode};
use error::{Error, Result};
use reader::{Node, Setting};
use sim::Scenario;
use tidemark_dpdk::HugeAllocator;

#[global_allocator]
static ALLOCATOR: HugeAllocator = HugeAllocator;

fn main() -> ExitCode {
    let outcome = match flags::command().try_get_matches() {
        Ok(matches) => matches.subcommand().map_or(Ok(()), dispatch),
        Err(help) if !help.use_stderr() => help.exit(),
        Err(help) if help.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            help.exit()
        }
        Err(error) => Err(Error::Usage(flags::sentence(&error))),
    };
    outcome.map_or_else(
        |error| {
            output::note(&format!("tidemark: {error}"));
            error.status()
        },
        |()| ExitCode::SUCCESS,
    )
}

fn dispatch((command, matches): (&str, &ArgMatches)) -> Result<()> {
    let settings = || flags::settings(command, matches);
    match command {
        "doctor" => doctor(),
        "report" => report::run(&flags::report_request(matches)),
        "check" => check(settings()?),
        "sim" => sim::run(&Scenario::read(settings()?)?),
        mode => run::run(&Config::read(settings()?, Mode::parse(mode).ok())?),
    }
}

fn check(settings: Node) -> Result<()> {
    let resolved = match Scenario::is_in(&settings) {
        true => Scenario::read(settings)?.resolved,
        false => run::check(&Config::read(settings, None)?)?.clone(),
    };
    output::print(&format!("{resolved:#}\n"));
    Ok(())
}

fn doctor() -> Result<()> {
    let findings = tidemark_dpdk::doctor::examine(Path::new("/"));
    output::print(&findings.to_string());
    findings
        .is_ready()
        .then_some(())
        .ok_or_else(|| Error::failed("mend each lack above to use a NIC"))
}
