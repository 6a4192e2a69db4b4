//! The `http` service's responses.

use std::io::Write;
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, SystemTime};

use httpdate::HttpDate;
use tidemark_stack::Instant;
use tidemark_stack::wire::hint::cold_path;

use crate::http::{Head, Refusal, Request};
use crate::http2::encode_field;
use crate::payload::{Filler, PATTERN, intern};
use crate::stream::Stream;

/// The longest pattern body that is kept in one piece with its head. All of them take 4 MiB, and the
/// user's fields 4,100 times.
const PREBUILT: usize = 2048;
/// Room for the longest head, apart from the user's fields.
const HEAD_ROOM: usize = 160;

pub(super) const GREETING: &[u8] = b"tidemark\n";
/// Every date has this length (RFC 9110 §5.6.7).
const DATE_LEN: usize = 29;
const CLOSE: &str = "Connection: close\r\n";

/// Responses in one piece, each built when it is first asked for.
pub(super) struct Prebuilt {
    /// The user's fields and the empty line after them, or nothing.
    fields: &'static [u8],
    /// By whether it closes, and by its length; the greeting is last.
    wholes: [[OnceLock<Vec<u8>>; PREBUILT + 2]; 2],
}

impl Prebuilt {
    /// Those with these `fields`. All servers in the process share them.
    pub(super) fn with(fields: &[(String, String)]) -> &'static Prebuilt {
        static KEPT: Mutex<Vec<&'static Prebuilt>> = Mutex::new(Vec::new());
        let lines = fields.iter().map(|(name, value)| format!("{name}: {value}\r\n"));
        let end = if fields.is_empty() { "" } else { "\r\n" };
        let fields = intern((String::from_iter(lines) + end).into_bytes());
        let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
        kept.iter().copied().find(|it| it.fields == fields).unwrap_or_else(|| {
            let new = &*Box::leak(Box::new(Prebuilt {
                fields,
                wholes: [const { [const { OnceLock::new() }; _] }; _],
            }));
            kept.push(new);
            new
        })
    }

    /// The name and the value of each of the user's fields.
    pub(super) fn fields(&self) -> impl Iterator<Item = (&'static [u8], &'static [u8])> {
        crate::http::field_lines(self.fields)
    }

    /// The whole response, for the common requests that have one.
    #[inline(always)]
    pub(super) fn response(&'static self, request: Head<Request>) -> Option<&'static [u8]> {
        if request.line.is_head || (request.line.is_http_10 && !request.close) {
            return None;
        }
        let (index, content) = match request.line.length {
            _ if !request.line.wants_pattern => (PREBUILT + 1, GREETING),
            Some(length) if length <= PREBUILT as u64 => {
                (length as usize, PATTERN.prefix(length as usize))
            }
            _ => return None,
        };
        let whole = &self.wholes[usize::from(request.close)][index];
        Some(whole.get().unwrap_or_else(|| {
            cold_path();
            let reply = Reply::to(&request);
            whole.get_or_init(move || {
                [reply.head(&mut [0; HEAD_ROOM], self.fields), self.fields, content].concat()
            })
        }))
    }
}

/// What the user has chosen for all responses.
#[derive(Clone, Copy)]
pub(super) struct Style {
    pub(super) prebuilt: &'static Prebuilt,
    /// The wall-clock time of the stack's zero, if responses have a `Date`.
    pub(super) epoch: Option<SystemTime>,
    pub(super) filler: Filler,
}

impl Style {
    /// The `Date` of a response at `now`, if responses have one.
    #[inline]
    pub(super) fn date(&self, now: Instant) -> Option<HttpDate> {
        self.epoch.map(|epoch| (epoch + Duration::from_nanos(now.nanos())).into())
    }

    /// Whether the same request gets different responses, so that none can be prebuilt.
    pub(super) fn varies(&self) -> bool {
        self.epoch.is_some() || self.filler.is_random()
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Content {
    None,
    Greeting,
    Pattern,
}

/// A response, and how much of it is queued.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reply {
    status: &'static str,
    connection: &'static str,
    length: u64,
    content: Content,
    /// Set when its first byte is queued, so that a head that leaves in parts does not change.
    date: Option<HttpDate>,
    head_queued: usize,
}

impl Reply {
    #[inline(always)]
    pub(super) fn to(request: &Head<Request>) -> Reply {
        let (status, length, content) = match (request.line.wants_pattern, request.line.length) {
            (false, _) => ("200 OK", GREETING.len() as u64, Content::Greeting),
            (true, Some(length)) => ("200 OK", length, Content::Pattern),
            (true, None) => ("404 Not Found", 0, Content::None),
        };
        let connection = match (request.close, request.line.is_http_10) {
            (true, _) => CLOSE,
            (false, true) => "Connection: keep-alive\r\n",
            (false, false) => "",
        };
        let content = if request.line.is_head || length == 0 { Content::None } else { content };
        Reply { status, connection, length, content, date: None, head_queued: 0 }
    }

    pub(super) fn refusing(refusal: Refusal) -> Reply {
        Reply::error(match refusal {
            Refusal::Syntax => "400 Bad Request",
            Refusal::BodyTooLarge => "413 Content Too Large",
            Refusal::HeadTooLarge => "431 Request Header Fields Too Large",
            Refusal::Unsupported => "501 Not Implemented",
            Refusal::Overloaded => "503 Service Unavailable",
        })
    }

    /// An empty response that ends the connection.
    pub(super) fn error(status: &'static str) -> Reply {
        Reply {
            status,
            connection: CLOSE,
            length: 0,
            content: Content::None,
            date: None,
            head_queued: 0,
        }
    }

    /// What follows its head, and how many bytes of that.
    #[inline]
    pub(super) fn content(&self) -> (Content, u64) {
        (self.content, if matches!(self.content, Content::None) { 0 } else { self.length })
    }

    /// Appends its own fields to an HTTP/2 field block.
    #[inline]
    pub(super) fn encode(&self, date: Option<HttpDate>, block: &mut Vec<u8>) {
        encode_field(b":status", &self.status.as_bytes()[..3], block);
        encode_field(b"content-length", itoa::Buffer::new().format(self.length).as_bytes(), block);
        if let Some(date) = date {
            let mut text = [0; DATE_LEN];
            let _ = write!(&mut text[..], "{date}");
            encode_field(b"date", &text, block);
        }
    }

    pub(super) fn closes(&self) -> bool {
        self.connection == CLOSE
    }

    /// Queues what is not queued yet. Once that is all, returns the response's length. A random
    /// payload is taken from the place numbered `start`.
    pub(super) fn send<T>(
        &mut self,
        stream: &mut impl Stream<T>,
        style: &Style,
        start: u16,
    ) -> Option<u64> {
        if self.head_queued == 0 {
            self.date = style.date(stream.now());
        }
        let mut buffer = [0; HEAD_ROOM];
        let (fields, head) = (style.prebuilt.fields, self.head(&mut buffer, style.prebuilt.fields));
        if self.head_queued < head.len() {
            self.head_queued += stream.send(&head[self.head_queued..]);
        }
        if self.head_queued == head.len() && !fields.is_empty() && stream.send_static(fields) {
            self.head_queued += fields.len();
        }
        let head_len =
            (self.head_queued == head.len() + fields.len()).then_some(self.head_queued as u64)?;
        let queued = match self.content {
            Content::None => return Some(head_len),
            Content::Greeting => stream.send_static(GREETING),
            Content::Pattern => {
                style.filler.cycle.send(stream, style.filler.offset(start), self.length)
            }
        };
        queued.then_some(head_len + self.length)
    }

    /// The head, up to the user's `fields` if there are any.
    fn head<'a>(&self, buffer: &'a mut [u8; HEAD_ROOM], fields: &[u8]) -> &'a [u8] {
        let Reply { status, connection, length, .. } = self;
        let (mut digits, mut len) = (itoa::Buffer::new(), 0);
        // Formatting these with `write!` would be a twentieth of the work of a 4 kB response.
        for part in [
            "HTTP/1.1 ",
            status,
            "\r\n",
            connection,
            "Content-Length: ",
            digits.format(*length),
            "\r\n\r\n",
        ] {
            buffer[len..][..part.len()].copy_from_slice(part.as_bytes());
            len += part.len();
        }
        if let Some(date) = self.date {
            // It takes the place of the empty line, and there is room for it.
            let mut rest = &mut buffer[len - 2..];
            let _ = write!(rest, "Date: {date}\r\n\r\n");
            len = HEAD_ROOM - rest.len();
        }
        &buffer[..len - if fields.is_empty() { 0 } else { 2 }]
    }
}
