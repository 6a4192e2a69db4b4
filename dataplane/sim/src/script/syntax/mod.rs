//! Reading a script: its options, and then its events.

pub mod call;
pub mod code;
mod cursor;
mod expression;
mod header;
pub mod packet;

use std::collections::BTreeSet;

use call::Call;
use code::Statement;
pub use cursor::integer;
use cursor::{Cursor, Dialect};
pub use header::{Family, Header};
use packet::Packet;
use tidemark_stack::Span;

use super::report::Result;

/// When an event is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    /// `*`.
    Any,
    /// Between two times since the script began.
    Absolute(Span, Span),
    /// Between two times since the previous event.
    Relative(Span, Span),
}

pub enum Action {
    Packet(Packet),
    /// A socket call, and when it returns if it blocks.
    Call(Call, Option<Span>),
    Shell(String),
    Code(Vec<Statement>),
}

pub struct Event {
    pub line: usize,
    pub timing: Timing,
    pub action: Action,
}

pub struct Script {
    pub header: Header,
    /// The commands without a time that come before the events, each with its line.
    pub preamble: Vec<(usize, String)>,
    pub events: Vec<Event>,
}

pub fn parse(text: &str, options: &[(&str, &str)]) -> Result<Script> {
    let mut text = Cursor::new(text, 1, Dialect::Script);
    let header = Header::read(&mut text, options)?;
    let body = header.preprocess(text.rest(), text.line())?;
    let text = &mut Cursor::new(&body, text.line(), Dialect::Script);
    let (mut preamble, mut events, mut assigned) = (Vec::new(), Vec::new(), BTreeSet::new());
    while !text.rest().is_empty() {
        let line = text.line();
        match text.quoted("`", "`")? {
            Some(command) if events.is_empty() => preamble.push((line, command.to_owned())),
            Some(command) => {
                let timing = Timing::Relative(Span::ZERO, Span::ZERO);
                events.push(Event { line, timing, action: Action::Shell(command.to_owned()) });
            }
            None => events.push(event(text, header.family, &mut assigned)?),
        }
    }
    if events.is_empty() {
        return text.invalid("the script has no event");
    }
    Ok(Script { header, preamble, events })
}

fn event(text: &mut Cursor, family: Family, assigned: &mut BTreeSet<String>) -> Result<Event> {
    let start = text.clone();
    let timing = timing(text)?;
    let inner_line = text.line();
    let action = if let Some(command) = text.quoted("`", "`")? {
        Action::Shell(command.to_owned())
    } else if let Some(code) = text.quoted("%{", "}%")? {
        Action::Code(code::parse(code, inner_line, assigned)?)
    } else if text.sees(|c| c == '<' || c == '>') {
        Action::Packet(packet::parse(text, family)?)
    } else {
        let returns = text.eat("...").then(|| text.seconds()).transpose()?;
        Action::Call(call::parse(text)?, returns)
    };
    let is_exact = matches!(timing, Timing::Absolute(a, b) | Timing::Relative(a, b) if a == b);
    if !is_exact && !matches!(action, Action::Packet(Packet::Expect(_))) {
        return start.invalid("only an expected segment may have `*` or a range for its time");
    }
    Ok(Event { line: start.line(), timing, action })
}

fn timing(text: &mut Cursor) -> Result<Timing> {
    if text.eat("*") {
        return Ok(Timing::Any);
    }
    let is_relative = text.eat("+");
    let from = text.seconds()?;
    let mut to = from;
    if text.eat("~") {
        if is_relative {
            text.expect("+")?;
        }
        to = text.seconds()?;
    }
    match is_relative {
        _ if to < from => text.invalid("the range of times ends before it begins"),
        true => Ok(Timing::Relative(from, to)),
        false => Ok(Timing::Absolute(from, to)),
    }
}
