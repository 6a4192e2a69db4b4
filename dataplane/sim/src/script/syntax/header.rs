//! The `--name=value` lines that open a script.

use std::collections::BTreeMap;
use std::str::FromStr;

use tidemark_stack::Span;

use super::cursor::{Cursor, is_word};
use crate::script::report::{Fault, Result};

/// Options that say how a kernel is reached or what is logged, and so change nothing here.
const IRRELEVANT: [&str; 10] = [
    "local_ip",
    "remote_ip",
    "gateway_ip",
    "netmask_ip",
    "speed",
    "verbose",
    "debug",
    "non_fatal",
    "send_omit_free",
    "tcp_ts_ecr_scaled",
];

/// The most text that definitions may expand a script to.
const LONGEST_EXPANSION: usize = 4 << 20;
/// Finding the `--set` at fault applies each prefix of them, so their number and length are bounded.
const MOST_ASSIGNMENTS: usize = 256;
const LONGEST_ASSIGNMENT: usize = 256;

/// The IP version on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

pub struct Header {
    pub family: Family,
    pub mtu: u16,
    pub bind_port: u16,
    pub connect_port: u16,
    pub tolerance: Span,
    /// The tolerance as a share of the wait, where that is more.
    pub tolerance_percent: f64,
    /// The tick of the script's timestamp clock. Without one, TSval is not compared.
    pub timestamp_tick: Option<Span>,
    /// Whether an expected segment must be one segment, rather than a run as TSO would cut it.
    pub strict_segments: bool,
    /// The assignments of `--set`, each with its line.
    pub assignments: Vec<(usize, String)>,
    defines: BTreeMap<String, String>,
}

impl Header {
    /// Applies the options in `given`, then those at the start of `text`.
    pub fn read(text: &mut Cursor, given: &[(&str, &str)]) -> Result<Header> {
        let mut header = Header {
            family: Family::V4,
            mtu: 1500,
            bind_port: 8080,
            connect_port: 8080,
            tolerance: Span::from_millis(4),
            tolerance_percent: 0.0,
            timestamp_tick: None,
            strict_segments: false,
            assignments: Vec::new(),
            defines: BTreeMap::new(),
        };
        given.iter().try_for_each(|(name, value)| header.apply(0, name, value))?;
        while text.eat("--") {
            let line = text.line();
            let name = text.word("an option's name")?;
            let has_value = text.eat("=") || (text.line() == line && !text.rest().is_empty());
            let value = match text.quoted("\"", "\"")? {
                Some(value) => value,
                None if has_value => text.take_while(|c| !c.is_whitespace()),
                None => "",
            };
            header.apply(line, name, value)?;
        }
        Ok(header)
    }

    fn apply(&mut self, line: usize, name: &str, value: &str) -> Result<()> {
        fn parsed<T: FromStr>((line, name, value): (usize, &str, &str)) -> Result<T> {
            let wrong = |_| Fault::Invalid.at(line, format!("--{name} cannot be `{value}`"));
            value.parse().or_else(wrong)
        }
        let option = (line, name, value);
        match (name, value) {
            ("ip_version", "ipv4" | "ipv4-mapped-ipv6") => self.family = Family::V4,
            ("ip_version", "ipv6") => self.family = Family::V6,
            ("ip_version", _) => return Fault::Invalid.at(line, "--ip_version is ipv4 or ipv6"),
            ("mtu", _) => self.mtu = parsed(option)?,
            ("bind_port", _) => self.bind_port = parsed(option)?,
            ("connect_port", _) => self.connect_port = parsed(option)?,
            ("tolerance_usecs", _) => self.tolerance = Span::from_micros(parsed(option)?),
            ("tolerance_percent", _) => self.tolerance_percent = parsed(option)?,
            ("tcp_ts_tick_usecs", _) => {
                self.timestamp_tick = Some(Span::from_micros(parsed(option)?))
            }
            ("strict_segments", _) => self.strict_segments = true,
            ("set", _) if self.assignments.len() == MOST_ASSIGNMENTS => {
                let why = format!("the limit is {MOST_ASSIGNMENTS} of --set; give each key once");
                return Fault::Invalid.at(line, why);
            }
            ("set", _) if value.len() > LONGEST_ASSIGNMENT => {
                let why =
                    format!("the limit for one --set is {LONGEST_ASSIGNMENT} bytes; shorten it");
                return Fault::Invalid.at(line, why);
            }
            ("set", _) => self.assignments.push((line, value.to_owned())),
            ("define", _) => match value.split_once('=') {
                Some((_, value)) if value.contains('`') => {
                    return Fault::Unsupported.at(line, "a definition from a shell command");
                }
                Some((word, value)) => {
                    self.defines
                        .insert(word.to_owned(), value.trim_matches('"').replace('\n', " "));
                }
                None => return Fault::Invalid.at(line, "--define takes NAME=VALUE"),
            },
            _ if IRRELEVANT.contains(&name) => {}
            _ => return Fault::Unsupported.at(line, format!("the option --{name}")),
        }
        Ok(())
    }

    /// `text`, which starts at `first_line`, with each defined word replaced, and with the lines that
    /// `#ifdef` and `#ifndef` rule out left blank.
    pub fn preprocess(&self, text: &str, first_line: usize) -> Result<String> {
        let (mut output, mut conditions) = (String::new(), Vec::<Condition>::new());
        let longest = LONGEST_EXPANSION.max(text.len());
        for (number, line) in (first_line..).zip(text.lines()) {
            let is_kept = conditions.last().is_none_or(|it| it.is_reached && it.holds);
            let mut words = line.split_whitespace();
            match (words.next(), words.next(), conditions.last_mut()) {
                (Some(test @ ("#ifdef" | "#ifndef")), Some(name), _) => {
                    let holds = self.defines.contains_key(name) == (test == "#ifdef");
                    conditions.push(Condition { line: number, is_reached: is_kept, holds })
                }
                (Some("#else"), _, Some(condition)) => condition.holds = !condition.holds,
                (Some("#endif"), _, Some(_)) => drop(conditions.pop()),
                _ if is_kept => {
                    for piece in self.substitute(line) {
                        if output.len() + piece.len() > longest {
                            let why = format!(
                                "--define makes the script longer than the limit of {} MiB; \
                                 use shorter values",
                                LONGEST_EXPANSION >> 20
                            );
                            return Fault::Invalid.at(number, why);
                        }
                        output.push_str(piece);
                    }
                }
                _ => {}
            }
            output.push('\n');
        }
        match conditions.pop() {
            Some(open) => Fault::Invalid.at(open.line, "this condition has no #endif"),
            None => Ok(output),
        }
    }

    /// The pieces of `line`, with each defined word replaced.
    fn substitute<'a>(&'a self, line: &'a str) -> impl Iterator<Item = &'a str> {
        line.split_inclusive(|c| !is_word(c)).flat_map(|piece| {
            let (word, after) = piece.split_at(piece.trim_end_matches(|c| !is_word(c)).len());
            let value = self.defines.get(word).filter(|_| !word.is_empty());
            [value.map_or(word, String::as_str), after]
        })
    }
}

/// An `#ifdef` or `#ifndef` that awaits its `#endif`.
struct Condition {
    line: usize,
    /// Whether the conditions around it all hold.
    is_reached: bool,
    holds: bool,
}
