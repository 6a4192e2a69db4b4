//! Turns a connection's bytes into heads, content and ends of messages.

use std::panic::AssertUnwindSafe;

use super::body::Body;
use super::head::{Head, Parsed};
use super::{Refusal, Tolerance};

/// The buffer that a reader keeps between split heads.
const KEPT_CAPACITY: usize = 512;

type Parser<T> = dyn Fn(&[u8]) -> Parsed<T> + Send + Sync;

/// What one worker's readers share: the parser, the last head that it parsed, and a budget. A client
/// that asks for one URL repeats its head, and its server mostly does until `Date` changes.
pub(crate) struct Heads<T> {
    parser: AssertUnwindSafe<Box<Parser<T>>>,
    tolerance: Tolerance,
    last_bytes: Vec<u8>,
    last: Option<Head<T>>,
    /// The bytes of unfinished heads in all readers.
    held: usize,
}

impl<T: Copy> Heads<T> {
    pub(crate) fn new(
        tolerance: Tolerance,
        parser: impl Fn(&[u8]) -> Parsed<T> + Send + Sync + 'static,
    ) -> Heads<T> {
        let parser = AssertUnwindSafe(Box::new(parser) as Box<Parser<T>>);
        Heads { parser, tolerance, last_bytes: Vec::new(), last: None, held: 0 }
    }

    /// The bytes of the head that was read last.
    pub(crate) fn last_bytes(&self) -> &[u8] {
        &self.last_bytes
    }

    /// If `bytes` starts with the last head, or with one that `scan` reads: that head, and what follows it.
    #[inline(always)]
    pub(crate) fn split<'a>(
        &mut self,
        bytes: &'a [u8],
        scan: impl FnOnce(&[u8]) -> Option<(usize, Head<T>)>,
    ) -> Option<(&Head<T>, &'a [u8])> {
        if !self.repeats(bytes) && !self.learn(bytes, scan) {
            return None;
        }
        Some((self.last.as_ref()?, bytes.get(self.last_bytes.len()..)?))
    }

    #[inline(always)]
    fn repeats(&self, bytes: &[u8]) -> bool {
        self.last.is_some()
            && bytes
                .get(..self.last_bytes.len())
                .is_some_and(|head| are_equal(head, &self.last_bytes))
    }

    /// Returns whether `bytes` starts with a head, which is now the last.
    #[inline(never)]
    fn learn(
        &mut self,
        bytes: &[u8],
        scan: impl FnOnce(&[u8]) -> Option<(usize, Head<T>)>,
    ) -> bool {
        let Some((len, head)) = scan(&bytes[..bytes.len().min(self.tolerance.head as usize)])
        else {
            return false;
        };
        self.remember(&bytes[..len], head);
        true
    }

    #[inline(always)]
    fn remember(&mut self, bytes: &[u8], head: Head<T>) {
        self.last = Some(head);
        self.last_bytes.clear();
        self.last_bytes.extend_from_slice(bytes);
    }

    fn parse(&mut self, bytes: &[u8]) -> Parsed<T> {
        if let Some(head) = self.last.filter(|_| self.repeats(bytes)) {
            return Ok(Some((self.last_bytes.len(), head)));
        }
        Ok((self.parser.0)(bytes)?.inspect(|(len, head)| self.remember(&bytes[..*len], *head)))
    }
}

/// `a == b`, without the call: for a head of a hundred bytes, that would cost as much again.
#[inline(always)]
fn are_equal(a: &[u8], b: &[u8]) -> bool {
    if a.len() != b.len() || a.len() < 32 {
        return a == b;
    }
    // The last block overlaps the one before it.
    let (mut at, last) = (0, a.len() - 32);
    while at < last {
        if a[at..].first_chunk::<32>() != b[at..].first_chunk() {
            return false;
        }
        at += 32;
    }
    a.last_chunk::<32>() == b.last_chunk()
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Event<'a, T> {
    Head(Head<T>),
    Content(&'a [u8]),
    /// The message is whole.
    End,
    /// The input is used up.
    Pending,
}

/// One connection's place in a message.
///
/// It copies an unfinished head, and does not leave it unread in the stack: there it would hide
/// the peer's FIN, and could fill a small window.
#[derive(Default)]
pub(crate) struct Reader {
    partial: Vec<u8>,
    body: Option<Body>,
}

impl Reader {
    /// Whether it is between messages.
    pub(crate) fn is_idle(&self) -> bool {
        self.partial.is_empty() && self.body.is_none()
    }

    /// The bytes that it holds of an unfinished head.
    pub(crate) fn held(&self) -> usize {
        self.partial.len()
    }

    /// The start of a head, unless it is in a body.
    pub(crate) fn partial_head(&self) -> Option<&[u8]> {
        self.body.is_none().then_some(&self.partial)
    }

    /// Whether the peer's close would complete the message.
    pub(crate) fn ends_at_close(&self) -> bool {
        self.body.as_ref().is_some_and(Body::ends_at_close)
    }

    /// Forgets the message, and returns its share of the budget.
    pub(crate) fn reset<T>(&mut self, heads: &mut Heads<T>) {
        heads.held -= self.partial.len();
        self.partial.clear();
        self.partial.shrink_to(KEPT_CAPACITY);
        self.body = None;
    }

    /// Takes the next event from the front of `input`. After an error it must be reset.
    pub(crate) fn next<'a, T: Copy>(
        &mut self,
        heads: &mut Heads<T>,
        input: &mut &'a [u8],
    ) -> Result<Event<'a, T>, Refusal> {
        let Some(body) = &mut self.body else {
            let Some(head) = self.head(heads, input)? else { return Ok(Event::Pending) };
            self.body = Some(Body::new(head.framing, heads.tolerance));
            return Ok(Event::Head(head));
        };
        let content = body.read(input)?;
        Ok(if !content.is_empty() {
            Event::Content(content)
        } else if body.is_complete() {
            self.body = None;
            Event::End
        } else {
            Event::Pending
        })
    }

    fn head<T: Copy>(
        &mut self,
        heads: &mut Heads<T>,
        input: &mut &[u8],
    ) -> Result<Option<Head<T>>, Refusal> {
        let (earlier, longest) = (self.partial.len(), heads.tolerance.head as usize);
        if earlier == 0 {
            // §2.2: empty lines before a message are ignored.
            while let [b'\r' | b'\n', rest @ ..] = input {
                *input = rest;
            }
        }
        if input.is_empty() {
            return Ok(None);
        }
        let piece = &input[..input.len().min(longest - earlier)];
        let parsed = if earlier == 0 { heads.parse(piece)? } else { None };
        let parsed = if parsed.is_some() { parsed } else { self.append(heads, piece)? };
        match parsed {
            Some((len, head)) => {
                *input = &input[len.saturating_sub(earlier)..];
                self.reset(heads);
                Ok(Some(head))
            }
            None if self.partial.len() == longest => Err(Refusal::HeadTooLarge),
            None if heads.held > heads.tolerance.held as usize => Err(Refusal::Overloaded),
            None => {
                *input = &[];
                Ok(None)
            }
        }
    }

    /// Parses again only once an empty line has come, so that a trickle costs linear time.
    fn append<T: Copy>(&mut self, heads: &mut Heads<T>, piece: &[u8]) -> Parsed<T> {
        let from = self.partial.len().saturating_sub(2);
        self.partial.extend_from_slice(piece);
        heads.held += piece.len();
        let mut lines = self.partial[from..].split_inclusive(|&byte| byte == b'\n').skip(1);
        if lines.any(|line| matches!(line, b"\n" | b"\r\n")) {
            heads.parse(&self.partial)
        } else {
            Ok(None)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::are_equal;

    #[test]
    fn heads_that_differ_in_any_byte_or_in_length_are_not_equal() {
        for len in 0..130 {
            let head = vec![b'a'; len];
            assert!(are_equal(&head, &head.clone()));
            assert!(!are_equal(&head, &vec![b'a'; len + 1]));
            for position in 0..len {
                let mut other = head.clone();
                other[position] = b'b';
                assert!(!are_equal(&head, &other), "byte {position} of {len}");
            }
        }
    }
}
