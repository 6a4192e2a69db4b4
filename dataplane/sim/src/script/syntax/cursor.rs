//! A place in a script's text. There is no separate lexer, since `.5` is a time in one place and an
//! ACK with an ACE of 5 in another.

use std::fmt::Display;

use tidemark_stack::Span;

use crate::script::report::{Fault, Result};

/// How deep brackets may nest, which bounds the parsers' recursion.
const DEEPEST: u8 = 32;

/// Which comments are skipped, and whether the end of a line is.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Script,
    Python,
}

#[derive(Clone)]
pub struct Cursor<'a> {
    rest: &'a str,
    line: usize,
    dialect: Dialect,
    depth: u8,
    /// The length of the text after its last `*/`. No comment that starts there has an end, and
    /// searching again from each `/*` would take quadratic time.
    unclosed_len: usize,
}

pub fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// A whole number in decimal, or in hexadecimal after `0x`.
pub fn integer(text: &str) -> Option<i64> {
    match text.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok().map(|bits| bits as i64),
        None => text.parse().ok(),
    }
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str, line: usize, dialect: Dialect) -> Cursor<'a> {
        let unclosed_len = text.rsplit_once("*/").map_or(text, |(_, after)| after).len();
        let mut cursor = Cursor { rest: text, line, dialect, depth: 0, unclosed_len };
        cursor.advance(0);
        cursor
    }

    /// The line of the next token.
    pub fn line(&self) -> usize {
        self.line
    }

    /// The text from the next token on.
    pub fn rest(&self) -> &'a str {
        self.rest
    }

    /// Takes `len` bytes, and skips the blanks and comments after them.
    pub fn advance(&mut self, len: usize) -> &'a str {
        let (taken, mut rest) = self.rest.split_at(len);
        let (spans_lines, line_comment) = match self.dialect {
            Dialect::Script => (true, "//"),
            Dialect::Python => (self.depth > 0, "#"),
        };
        loop {
            rest =
                rest.trim_start_matches(|c: char| c.is_whitespace() && (spans_lines || c != '\n'));
            rest = if rest.starts_with(line_comment) {
                rest.trim_start_matches(|c| c != '\n')
            } else if rest.len() > self.unclosed_len
                && let Some((_, after)) = rest.strip_prefix("/*").and_then(|it| it.split_once("*/"))
            {
                after
            } else if let Some(after) = rest.strip_prefix("\\\n") {
                after
            } else {
                break;
            };
        }
        self.line += self.rest[..self.rest.len() - rest.len()].matches('\n').count();
        self.rest = rest;
        taken
    }

    pub fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        self.advance(self.rest.len() - self.rest.trim_start_matches(wanted).len())
    }

    pub fn sees(&self, wanted: impl Fn(char) -> bool) -> bool {
        self.rest.starts_with(wanted)
    }

    /// Takes `token` if it is next. A keyword must be a whole word.
    pub fn eat(&mut self, token: &str) -> bool {
        let after = self.rest.strip_prefix(token);
        let found =
            after.is_some_and(|after| !(token.ends_with(is_word) && after.starts_with(is_word)));
        if found {
            self.advance(token.len());
        }
        found
    }

    pub fn expect(&mut self, token: &str) -> Result<()> {
        if self.eat(token) { Ok(()) } else { self.expected(format!("`{token}`")) }
    }

    pub fn word(&mut self, what: &str) -> Result<&'a str> {
        if self.sees(is_word) { Ok(self.take_while(is_word)) } else { self.expected(what) }
    }

    /// A whole number that fits `T`.
    pub fn number<T: TryFrom<i64>>(&mut self, what: &str) -> Result<T> {
        let digits = self.rest.strip_prefix('-').unwrap_or(self.rest);
        let len = self.rest.len() - digits.trim_start_matches(is_word).len();
        let Some(value) = integer(&self.rest[..len]) else { return self.expected(what) };
        let Ok(value) = T::try_from(value) else {
            return self.invalid(format!("{value} is out of range for {what}"));
        };
        self.advance(len);
        Ok(value)
    }

    /// The number after `keyword`, if that is next.
    pub fn number_after<T: TryFrom<i64>>(&mut self, keyword: &str) -> Result<Option<T>> {
        self.eat(keyword).then(|| self.number(&format!("the value of `{keyword}`"))).transpose()
    }

    /// Bytes as pairs of hexadecimal digits. There may be none.
    pub fn hex(&mut self) -> Result<Vec<u8>> {
        let line = self.line;
        let digits = self.take_while(is_word);
        let byte = |at: usize| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
        match (0..digits.len()).step_by(2).map(byte).collect() {
            Some(bytes) => Ok(bytes),
            None => {
                Fault::Invalid.at(line, format!("`{digits}` is not pairs of hexadecimal digits"))
            }
        }
    }

    /// Seconds, with or without a fraction.
    pub fn seconds(&mut self) -> Result<Span> {
        let digits = |text: &'a str| {
            text.split_at(text.len() - text.trim_start_matches(|c: char| c.is_ascii_digit()).len())
        };
        let (whole, after) = digits(self.rest);
        let fraction = after.strip_prefix('.').map_or("", |it| digits(it).0);
        let len = whole.len() + if fraction.is_empty() { 0 } else { 1 + fraction.len() };
        match format!("{whole}{fraction:0<9.9}").parse() {
            Ok(nanos) if len > 0 => {
                self.advance(len);
                Ok(Span::from_nanos(nanos))
            }
            _ => self.expected("a time in seconds, such as +0.1"),
        }
    }

    /// The text between `open` and `close`, if `open` is next. A backslash protects what follows it.
    pub fn quoted(&mut self, open: &str, close: &str) -> Result<Option<&'a str>> {
        let Some(inside) = self.rest.strip_prefix(open) else { return Ok(None) };
        let mut escaped = false;
        for (at, c) in inside.char_indices() {
            if !escaped && inside[at..].starts_with(close) {
                self.advance(open.len() + at + close.len());
                return Ok(Some(&inside[..at]));
            }
            escaped = !escaped && c == '\\';
        }
        self.invalid(format!("this {open} has no closing {close}"))
    }

    /// Takes `open`, then what `read` takes, then `close`.
    pub fn bracketed<T>(
        &mut self,
        (open, close): (&str, &str),
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if self.depth == DEEPEST {
            return self.invalid(format!("brackets nest more than {DEEPEST} deep"));
        }
        self.depth += 1;
        self.expect(open)?;
        let inside = read(self)?;
        self.depth -= 1;
        self.expect(close).map(|()| inside)
    }

    /// Items in brackets, with commas between them.
    pub fn list<T>(
        &mut self,
        brackets: (&str, &str),
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.bracketed(brackets, |text| {
            let mut items = Vec::new();
            while !text.rest.starts_with(brackets.1) && (items.is_empty() || text.eat(",")) {
                items.push(item(text)?);
            }
            Ok(items)
        })
    }

    pub fn expected<T>(&self, what: impl Display) -> Result<T> {
        let found: String = self.rest.chars().take_while(|c| *c != '\n').take(24).collect();
        match found.trim_end() {
            "" => self.invalid(format!("expected {what}, and found nothing")),
            found => self.invalid(format!("expected {what}, and found `{found}`")),
        }
    }

    pub fn invalid<T>(&self, text: impl Display) -> Result<T> {
        Fault::Invalid.at(self.line, text)
    }

    pub fn unsupported<T>(&self, text: impl Display) -> Result<T> {
        Fault::Unsupported.at(self.line, text)
    }
}
