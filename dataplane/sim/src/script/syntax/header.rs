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
        let (mut output, mut conditions) = (String::new(), Vec::<(usize, bool)>::new());
        for (number, line) in (first_line..).zip(text.lines()) {
            let is_kept = conditions.iter().all(|(_, holds)| *holds);
            let mut words = line.split_whitespace();
            match (words.next(), words.next(), conditions.last_mut()) {
                (Some(test @ ("#ifdef" | "#ifndef")), Some(name), _) => {
                    conditions.push((number, self.defines.contains_key(name) == (test == "#ifdef")))
                }
                (Some("#else"), _, Some((_, holds))) => *holds = !*holds,
                (Some("#endif"), _, Some(_)) => drop(conditions.pop()),
                _ if is_kept => self.substitute(line, &mut output),
                _ => {}
            }
            output.push('\n');
        }
        match conditions.pop() {
            Some((line, _)) => Fault::Invalid.at(line, "this condition has no #endif"),
            None => Ok(output),
        }
    }

    fn substitute(&self, line: &str, output: &mut String) {
        for piece in line.split_inclusive(|c| !is_word(c)) {
            let (word, after) = piece.split_at(piece.trim_end_matches(|c| !is_word(c)).len());
            let value = self.defines.get(word).filter(|_| !word.is_empty());
            output.extend([value.map_or(word, String::as_str), after]);
        }
    }
}
