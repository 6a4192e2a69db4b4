//! Scripts in packetdrill's language, run against one worker in virtual time.
//!
//! The script plays both the peer and the application. It is read whole before anything runs, so a
//! construct that is not supported is reported as such, and never as a difference that it caused.
//! Nothing here starts a process, opens a file or touches a socket of the host.

mod calls;
mod compare;
mod flow;
mod frames;
mod icmp;
mod knobs;
mod machine;
mod options;
mod report;
mod runner;
mod segment;
mod shell;
mod sockets;
mod syntax;
mod variables;

pub use report::{Fault, Note, Problem, Report};
use tidemark_stack::tcp::Config;

/// How closely the stack must follow a script.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rigour {
    /// In everything that the script states.
    #[default]
    Strict,
    /// In all but what the RFCs leave to the implementation. Each such difference is noted.
    Lenient,
}

/// Applies assignments such as `tcp.rto_min=50ms` to TCP settings, or says what is wrong with them.
pub type Configure<'a> = &'a dyn Fn(&Config, &[&str]) -> Result<Config, String>;

/// What scripts are run with.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    /// How closely they must be followed.
    pub rigour: Rigour,
    /// Options as names and values, such as `("ip_version", "ipv6")`. A script's own come after them.
    pub options: &'a [(&'a str, &'a str)],
    /// What gives meaning to `--set`.
    pub configure: Configure<'a>,
}

/// Runs the script `text`.
pub fn run(text: &str, setup: &Setup) -> Report {
    let mut notes = Vec::new();
    let outcome = syntax::parse(text, setup.options)
        .and_then(|script| runner::run(&script, setup, &mut notes));
    notes.sort_by_key(|note| note.line);
    Report { problem: outcome.err(), notes }
}
