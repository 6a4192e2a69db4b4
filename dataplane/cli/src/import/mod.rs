//! `tidemark import`: one TCP conversation of a capture, as load steps.
//!
//! The capture is read once, so it may be a pipe. In order: [`input`] gives bytes, [`capture`] packets
//! and [`segment`] TCP segments; [`conversations`] picks a conversation, [`stream`] reassembles each
//! direction, [`steps`] interleaves the two, and [`document`] writes the TOML.

mod capture;
mod conversations;
mod document;
mod input;
mod segment;
mod steps;
mod stream;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use capture::Capture;
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use conversations::Conversations;
use input::Input;
use segment::Unreadable;

use crate::error::{Error, Result};
use crate::{flags, output};

/// Why a capture cannot be imported: a sentence that follows the name of its file.
type Refusal = String;

/// What the flags ask for.
#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Which conversation to take, counted from 1.
    pub conversation: Option<u64>,
    /// Only conversations with this port at one end count.
    pub port: Option<u16>,
    /// Responses are given by their lengths.
    pub lengths: bool,
    /// Steps keep the client's pauses.
    pub think: bool,
}

/// The text for standard output, and the notes for standard error.
pub struct Imported {
    pub toml: String,
    notes: Vec<String>,
}

/// The command and its flags.
pub fn command() -> Command {
    let file = "A pcap or pcapng file, which may be gzipped; - is standard input";
    let number = |name, value| Arg::new(name).long(name).value_name(value);
    let switch = |name| Arg::new(name).long(name).action(ArgAction::SetTrue);
    Command::new("import")
        .about("Turn a TCP conversation of a capture into load steps, printed as TOML")
        .args_override_self(true)
        .args([
            flags::file("file", "FILE", file).required(true),
            (number("conversation", "N").value_parser(value_parser!(u64).range(1..)))
                .help("Take the Nth conversation that carries data [default: 1]"),
            (number("port", "PORT").value_parser(value_parser!(u16)))
                .help("Count only the conversations with this TCP port at one end"),
            switch("lengths").help("Expect each response's length, whatever its bytes are"),
            switch("think").help("Keep the client's pause after each response"),
        ])
}

/// Prints the steps, or nothing at all.
pub fn run(matches: &ArgMatches) -> Result<()> {
    let options = Options {
        conversation: matches.get_one("conversation").copied(),
        port: matches.get_one("port").copied(),
        lengths: matches.get_flag("lengths"),
        think: matches.get_flag("think"),
    };
    let path = matches.get_one::<PathBuf>("file").expect("a file is required");
    let (name, outcome) = if path == Path::new("-") {
        ("standard input".to_owned(), import(io::stdin().lock(), options))
    } else {
        let name = path.display().to_string();
        let file =
            File::open(path).map_err(|why| Error::usage(format!("cannot read {name}: {why}")))?;
        (name, import(file, options))
    };
    let imported = outcome.map_err(|why| Error::usage(format!("{name}: {why}")))?;
    imported.notes.iter().for_each(|note| output::note(&format!("note: {note}")));
    output::print(&imported.toml)
}

/// Reads `source` to its end, and converts the conversation that `options` choose.
pub fn import(source: impl Read, options: Options) -> Result<Imported, Refusal> {
    let mut capture = Capture::open(Input::open(source)?)?;
    let mut conversations = Conversations::new(options);
    let mut first_skipped = None;
    while let Some(packet) = capture.next_packet()? {
        match segment::parse(&packet) {
            Ok(Some(segment)) => conversations.add(&segment)?,
            Ok(None) => {}
            Err(why) => _ = first_skipped.get_or_insert((packet.number, why)),
        }
    }
    let skipped = first_skipped.map(|(number, why)| match why {
        Unreadable::LinkType(link_type) => format!(
            "packet {number} has link type {link_type}, which cannot be read; capture on an \
             Ethernet, loopback or raw IP interface, or on `any`"
        ),
        Unreadable::CutHeaders => {
            format!("packet {number} is cut within its headers; {}", segment::SNAP_ADVICE)
        }
    });
    if let Some(why) = skipped.as_ref().filter(|_| conversations.is_empty()) {
        return Err(why.clone());
    }
    let others = conversations.note_on_others();
    let conversation = conversations.into_chosen(capture.packets_read())?;
    let [requests, responses] = conversation.reassemble()?;
    let steps = steps::interleave(&requests, &responses)?;

    let mut caveats = Vec::from_iter(conversation.note_on_client());
    caveats.extend([&requests, &responses].into_iter().filter_map(|it| it.caveat.clone()));
    if options.think && [&requests, &responses].iter().any(|it| it.lacks_times()) {
        caveats.push("some packets have no timestamp, so pauses next to them are left out".into());
    }
    let toml = document::write(&conversation, &caveats, &steps, options)?;
    Ok(Imported { toml, notes: others.into_iter().chain(skipped).chain(caveats).collect() })
}
