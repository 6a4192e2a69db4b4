//! `tidemark script`: packetdrill scripts against the stack.

use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use tidemark_sim::script::{self, Fault, Report, Rigour, Setup};
use tidemark_tcp::Config;

use crate::error::{Error, Result};
use crate::reader::{FileKind, Node, read_text, resolve};
use crate::{config, output};

/// The options of a script that can be given as flags: the name, the flag, what it takes, and its help.
#[rustfmt::skip]
const OPTIONS: [(&str, &str, &str, &str); 5] = [
    ("set", "set", "KEY=VALUE", "Set a TCP key, such as tcp.congestion=reno"),
    ("define", "define", "NAME=VALUE", "Replace a word in the scripts"),
    ("ip_version", "ip-version", "VERSION", "ipv4 or ipv6 [default: ipv4]"),
    ("mtu", "mtu", "BYTES", "The largest IP packet [default: 1500]"),
    ("tolerance_usecs", "tolerance-usecs", "N", "By how much a time may be off [default: 4000]"),
];

/// The command and its flags.
pub fn command() -> Command {
    let files = Arg::new("files").value_name("FILE.pkt").value_parser(value_parser!(PathBuf));
    let lenient = Arg::new("lenient").long("lenient").action(ArgAction::SetTrue);
    let options = OPTIONS.map(|(name, flag, value, help)| {
        let option = Arg::new(name).long(flag).value_name(value).help(help);
        (option.action(ArgAction::Append).help_heading("Defaults for a script's own options"))
            .alias((name != flag).then_some(name))
            .short((name == "define").then_some('D'))
    });
    Command::new("script")
        .about("Run packetdrill scripts against the stack, in virtual time")
        .arg(files.num_args(1..).required(true).help("Scripts; their shell commands never run"))
        .arg(
            lenient.help("Ignore what the RFCs leave to the implementation, and say what that was"),
        )
        .args(options)
}

/// Runs every script, whatever becomes of the others.
pub fn run(matches: &ArgMatches) -> Result<()> {
    let given = |name| matches.get_many::<String>(name).unwrap_or_default();
    let options = OPTIONS.iter().flat_map(|(name, ..)| given(name).map(|it| (*name, it.as_str())));
    let setup = Setup {
        rigour: if matches.get_flag("lenient") { Rigour::Lenient } else { Rigour::Strict },
        options: &options.collect::<Vec<_>>(),
        configure: &configure,
    };
    let files = matches.get_many::<PathBuf>("files").unwrap_or_default();
    let mut partly = 0;
    let faults = files.map(|file| run_file(file, &setup, &mut partly));
    let faults = faults.collect::<Result<Vec<_>>>()?;
    let partly = match partly {
        0 => String::new(),
        count => format!(" ({count} with checks that were not run)"),
    };
    let count = |fault| faults.iter().filter(|it| **it == fault).count();
    let others = [Fault::Failed, Fault::Unsupported, Fault::Invalid]
        .map(|fault| (count(Some(fault)), fault))
        .into_iter()
        .filter(|(count, _)| *count > 0);
    let others: String = others.map(|(count, fault)| format!(", {count} {fault}")).collect();
    let summary = format!("{} of {} passed{partly}{others}", count(None), faults.len());
    match count(Some(Fault::Invalid)) {
        1.. => return Err(Error::Usage(summary)),
        0 if !others.is_empty() => return Err(Error::Failed(summary)),
        0 => output::note(&summary),
    }
    Ok(())
}

/// Prints what came of one script, and returns why it did not pass. An error is a bad flag, or output
/// that cannot be written. `partly` counts those that passed without the checks in their shell commands.
fn run_file(file: &Path, setup: &Setup, partly: &mut usize) -> Result<Option<Fault>> {
    let say = |text: String| output::print(&format!("{}\n", output::printable(&text)));
    let name = file.display();
    let report = match read_text(file, FileKind::Script) {
        Ok(text) => script::run(&text, setup),
        Err(error) => {
            say(format!("{name}: invalid: {error}"))?;
            return Ok(Some(Fault::Invalid));
        }
    };
    let (unchecked, Report { problem, notes }) = (report.unchecked_lines(), report);
    notes.iter().try_for_each(|note| say(format!("{name}:{}: {}", note.line, note.text)))?;
    let Some(problem) = problem else {
        let lines = Vec::from_iter(unchecked.iter().map(|line| format!("line {line}"))).join(", ");
        *partly += usize::from(!unchecked.is_empty());
        say(match (notes.len(), unchecked.len()) {
            (0, _) => format!("{name}: passed"),
            (_, 0) => format!("{name}: passed, with the notes above"),
            _ => format!("{name}: passed in part: checks were not run on {lines}"),
        })?;
        return Ok(None);
    };
    if problem.line == 0 {
        return Err(Error::Usage(problem.text));
    }
    let mut lines = problem.text.lines();
    say(format!("{name}:{}: {}: {}", problem.line, problem.fault, lines.next().unwrap_or("")))?;
    lines.try_for_each(|line| say(format!("    {line}")))?;
    Ok(Some(problem.fault))
}

fn configure(base: &Config, assignments: &[&str]) -> Result<Config, String> {
    let read = || {
        let mut root = Node::empty();
        assignments.iter().try_for_each(|assignment| root.assign(assignment))?;
        resolve(root, |keys| config::tcp::read(keys, "tcp", base))
    };
    read().map(|(tcp, _)| tcp).map_err(|error| error.to_string())
}
