//! `man` and `completions`: what a package installs beside the binary, made from its flags.

use std::path::PathBuf;

use clap::{Arg, ArgMatches, Command, value_parser};
use clap_complete::Shell;

use crate::error::{Error, Result};
use crate::flags;
use crate::output::{cannot_write, print};

/// The two commands.
pub fn commands() -> [Command; 2] {
    let folder = Arg::new("FOLDER").value_parser(value_parser!(PathBuf)).required(true);
    let shell = Arg::new("SHELL").value_parser(value_parser!(Shell)).ignore_case(true);
    [
        Command::new("man").about("Write the manual pages into a folder").arg(folder),
        Command::new("completions").about("Print a shell's completions").arg(shell.required(true)),
    ]
}

/// Writes a page for `tidemark`, and one for each of its commands.
pub fn man(matches: &ArgMatches) -> Result<()> {
    let folder = matches.get_one::<PathBuf>("FOLDER").expect("it is required");
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(flags::command(), folder))
        .map_err(|why| Error::usage(cannot_write(folder, &why)))
}

/// Prints the script that completes commands and flags.
pub fn completions(matches: &ArgMatches) -> Result<()> {
    let (shell, mut script) = (matches.get_one::<Shell>("SHELL").expect("it is required"), vec![]);
    clap_complete::generate(*shell, &mut flags::command(), "tidemark", &mut script);
    print(&String::from_utf8_lossy(&script))
}
