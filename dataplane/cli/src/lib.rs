//! The `tidemark` command: configuration, launch, live view and reports.
//!
//! It owns what the user types and reads, and the threads that workers run on. It knows nothing of
//! TCP's workings or of what applications say on a connection.

#![forbid(unsafe_code)]

mod config;
mod doctor;
mod error;
mod flags;
mod flow_log;
mod import;
mod live;
mod manuals;
mod output;
mod pcap;
mod reader;
mod report;
mod results;
mod rfc9411;
mod run;
mod script;
mod signals;
mod sim;

use std::process::ExitCode;

use clap::ArgMatches;
use clap::error::ErrorKind;
use config::load::Lookup;
use config::{Config, Mode};
use error::{Error, Result};
use reader::{Node, Setting};
use sim::Scenario;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let outcome = match flags::command().try_get_matches() {
        Ok(matches) => matches.subcommand().map_or(Ok(()), dispatch),
        Err(help) if !help.use_stderr() => output::check_printed(help.print()),
        Err(help) if help.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            help.exit()
        }
        Err(error) => Err(Error::Usage(flags::sentence(&error))),
    };
    if let Err(error) = &outcome {
        output::note(&format!("tidemark: {error}"));
    }
    output::panel::flush();
    outcome.map_or_else(|error| error.status(), |()| ExitCode::SUCCESS)
}

fn dispatch((command, matches): (&str, &ArgMatches)) -> Result<()> {
    let settings = || flags::settings(command, matches);
    match command {
        "doctor" => doctor::run(matches.args_present().then(settings).transpose()?),
        "report" => report::run(matches),
        "import" => import::run(matches),
        "man" => manuals::man(matches),
        "completions" => manuals::completions(matches),
        "script" => script::run(matches),
        "rfc9411" => rfc9411::run(settings()?),
        "check" => check(settings()?),
        mode => start(Mode::parse(mode).ok(), settings()?),
    }
}

/// Runs `settings` in `mode`, or with none, in the simulator.
fn start(mode: Option<Mode>, settings: Node) -> Result<()> {
    let file = &settings.origin;
    match mode {
        None if Config::is_in(&settings) => Err(Error::usage(format!(
            "{file} is not a scenario, which has [[flow]] tables; give it to --config of demo, \
             serve or load"
        ))),
        None => sim::run(&Scenario::read(settings)?),
        Some(_) if !file.is_empty() && settings.has("flow") => {
            Err(Error::usage(format!("{file} is a scenario; run: tidemark sim {file}")))
        }
        Some(_) => run::run(&Config::read(settings, mode)?),
    }
}

fn check(settings: Node) -> Result<()> {
    let resolved = match Scenario::is_in(&settings) {
        true => Scenario::read(settings)?.resolved,
        false => run::check(&Config::read(settings, None)?)?.clone(),
    };
    output::print(&format!("{resolved:#}\n"))
}

/// Reads a configuration or a scenario as `check` does, without examining the host. Returns the
/// resolved settings, or what is wrong with them.
pub fn resolve(toml: &str) -> Result<serde_json::Value, String> {
    let read = |settings: Node| match Scenario::is_in(&settings) {
        true => Ok(Scenario::read(settings)?.resolved),
        false => Ok(Config::read_with(settings, None, Lookup::Refuse)?.resolved),
    };
    Node::from_toml(toml, "configuration").and_then(read).map_err(|error| error.to_string())
}

/// Reads the text of a `--path-file`, for the fuzzer. Returns each path, or the refusal.
#[doc(hidden)]
pub fn read_paths(text: &str) -> Result<Vec<String>, String> {
    Ok(config::load::parse_list(text)?.into_iter().map(|wanted| wanted.path).collect())
}

/// Converts `capture` as `import --think` does, for the fuzzer. Returns the TOML, or the refusal.
#[doc(hidden)]
pub fn import_capture(capture: &[u8]) -> Result<String, String> {
    let options = import::Options { think: true, ..Default::default() };
    import::import(capture, options).map(|imported| imported.toml)
}
