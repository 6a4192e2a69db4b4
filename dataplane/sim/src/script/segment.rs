//! A TCP segment in a script's terms, whether written there or sent by the stack.

use std::fmt;

use tidemark_stack::wire::tcp::Flags;

use super::options::{Listed, Opt};

#[rustfmt::skip]
pub(super) const FLAG_LETTERS: [(char, Flags); 9] = [
    ('S', Flags::SYN), ('F', Flags::FIN), ('R', Flags::RST), ('P', Flags::PSH), ('U', Flags::URG),
    ('E', Flags::ECE), ('W', Flags::CWR), ('A', Flags::AE), ('.', Flags::ACK),
];

/// The data in both directions: byte *i* of a stream is *i* mod 251, so a misplaced byte shows.
pub(super) static PATTERN: [u8; 251] = {
    let (mut bytes, mut at) = ([0; 251], 0);
    while at < bytes.len() {
        bytes[at] = at as u8;
        at += 1;
    }
    bytes
};

/// A stream's bytes from `offset` on.
pub(super) fn pattern(offset: u64) -> impl Iterator<Item = u8> {
    PATTERN.iter().copied().cycle().skip((offset % PATTERN.len() as u64) as usize)
}

pub(super) fn is_pattern(bytes: &[u8], offset: u64) -> bool {
    bytes.iter().zip(pattern(offset)).all(|(byte, due)| *byte == due)
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Segment {
    pub flags: Flags,
    pub seq: u32,
    pub len: u16,
    pub ack: u32,
    /// `None` matches any.
    pub window: Option<u16>,
    pub urgent: u16,
    /// `None` matches any.
    pub options: Option<Vec<Opt>>,
}

impl Segment {
    pub fn options(&self) -> &[Opt] {
        self.options.as_deref().unwrap_or_default()
    }

    /// TSval.
    pub fn timestamp(&self) -> Option<u32> {
        self.options().iter().find_map(|option| match option {
            Opt::Timestamps { value, .. } => Some(*value),
            _ => None,
        })
    }

    /// Where its data lies in the stream, given relative numbers.
    pub fn stream_offset(&self) -> u64 {
        if self.flags.has(Flags::SYN) { 0 } else { self.seq.wrapping_sub(1).into() }
    }
}

/// As a script would have it.
impl fmt::Display for Segment {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letters = FLAG_LETTERS.iter().filter(|(_, flag)| self.flags.has(*flag));
        let letters: String = letters.map(|(letter, _)| letter).collect();
        let end = self.seq.wrapping_add(self.len.into());
        write!(out, "{letters:-<1} {}:{end}({})", self.seq, self.len)?;
        if self.flags.has(Flags::ACK) {
            write!(out, " ack {}", self.ack)?;
        }
        if let Some(window) = self.window {
            write!(out, " win {window}")?;
        }
        if self.urgent != 0 {
            write!(out, " urg {}", self.urgent)?;
        }
        match self.options.as_deref() {
            None => out.write_str(" <...>"),
            Some([]) => Ok(()),
            Some(options) => write!(out, " {}", Listed(options)),
        }
    }
}
