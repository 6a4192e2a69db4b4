//! HTTP/1.1 messages (RFC 9112), read from a stream that may be split at any byte. No I/O.

mod body;
mod cookies;
mod head;
mod reader;
mod scan;
#[cfg(test)]
mod tests;

pub(crate) use cookies::{Jar, Scope};
pub(crate) use head::{
    Framing, Head, Request, parse_head_response, parse_request, parse_response, scan_request,
    scan_response,
};
pub(crate) use reader::{Event, Heads, Reader};

/// What a reader accepts. A server is strict, since a proxy in front of it could read a request in
/// another way. A client takes what real sites send.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tolerance {
    /// The longest head, and the longest run of chunk extensions or trailers.
    head: u32,
    /// The most bytes of unfinished heads that one service or workload holds on one worker.
    held: u32,
    /// Whether a line of the chunked coding may end with no CR.
    bare_lf: bool,
}

pub(crate) const REQUESTS: Tolerance = Tolerance { head: 16 << 10, held: 32 << 20, bare_lf: false };
pub(crate) const RESPONSES: Tolerance =
    Tolerance { head: 320 << 10, held: 256 << 20, bare_lf: true };

/// The most header fields in a request. A response may have more, which are read more slowly.
const MAX_FIELDS: usize = 128;
/// The longest body or chunk.
const MAX_BODY: u64 = 1_000_000_000_000_000;

/// Why a message was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// It breaks the grammar, or its length is ambiguous.
    Syntax,
    /// Its head or trailers pass a limit.
    HeadTooLarge,
    /// Its body or a chunk passes the limit.
    BodyTooLarge,
    /// It asks for a tunnel or another protocol.
    Unsupported,
    /// Too many other heads are unfinished.
    Overloaded,
}

/// The name and the value of each field in `lines`, up to an empty line.
pub(crate) fn field_lines(lines: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    lines.split(|byte| *byte == b'\n').map_while(|line| {
        let colon = memchr::memchr(b':', line)?;
        Some((&line[..colon], line[colon + 1..].trim_ascii()))
    })
}

/// The N of a path `/bytes/N`, with or without a query.
pub(crate) fn pattern_length(path: &str) -> Option<u64> {
    pattern_query(path.as_bytes()).flatten()
}

/// For a request target under `/bytes/`: the length that it names, if it names one.
#[inline(always)]
pub(crate) fn pattern_query(target: &[u8]) -> Option<Option<u64>> {
    let path = if target.starts_with(b"/") { target } else { origin_form(target)? };
    let rest = path.strip_prefix(b"/bytes/")?;
    let mut length = None;
    for &byte in rest.iter().take_while(|byte| **byte != b'?') {
        let Ok(longer) = push_digit(length.unwrap_or(0), byte, 10) else { return Some(None) };
        length = Some(longer);
    }
    Some(length)
}

/// The path of a target that has the scheme and authority that a proxy's client sends (§3.2.2).
#[inline]
fn origin_form(target: &[u8]) -> Option<&[u8]> {
    let rest = target.strip_prefix(b"http://")?;
    Some(&rest[rest.iter().position(|byte| *byte == b'/')?..])
}

#[inline(always)]
pub(crate) fn decimal(digits: &[u8]) -> Result<u64, Refusal> {
    if digits.is_empty() {
        return Err(Refusal::Syntax);
    }
    digits.iter().try_fold(0, |value, &digit| push_digit(value, digit, 10))
}

/// Appends one digit to a length.
#[inline(always)]
fn push_digit(length: u64, digit: u8, radix: u32) -> Result<u64, Refusal> {
    let digit = char::from(digit).to_digit(radix).ok_or(Refusal::Syntax)?;
    let length = length * u64::from(radix) + u64::from(digit);
    if length <= MAX_BODY { Ok(length) } else { Err(Refusal::BodyTooLarge) }
}
