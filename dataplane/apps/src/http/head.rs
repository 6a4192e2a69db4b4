//! What a head says: how its body ends, whether the connection goes on, and what it asks for.

use std::mem::MaybeUninit;

use httparse::{Header, ParserConfig, Status};

use super::{MAX_FIELDS, Refusal, decimal, origin_form, pattern_length};

/// How a body ends (§6.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

/// A head, with `line` for what only a request or only a response has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head<T> {
    pub(crate) framing: Framing,
    /// The connection ends after this exchange (§9.3).
    pub(crate) close: bool,
    pub(crate) line: T,
}

/// A head and its length in bytes, or nothing while it is unfinished.
pub(crate) type Parsed<T> = Result<Option<(usize, Head<T>)>, Refusal>;

/// What the server needs to know of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    /// The path is under `/bytes/`.
    pub(crate) wants_pattern: bool,
    /// The length that such a path names, if it names one.
    pub(crate) length: Option<u64>,
    pub(crate) is_head: bool,
    pub(crate) is_http_10: bool,
    pub(crate) expects_continue: bool,
}

/// The fields that matter to framing and persistence.
#[derive(Default)]
struct Fields {
    length: Option<u64>,
    /// With a Transfer-Encoding, whether its last coding is `chunked`.
    chunked: Option<bool>,
    close: bool,
    keep_alive: bool,
    expects_continue: bool,
}

impl Fields {
    fn read(headers: &[Header]) -> Result<Fields, Refusal> {
        let mut fields = Fields::default();
        for header in headers {
            let named = |name: &str| header.name.eq_ignore_ascii_case(name);
            let items = || header.value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
            let has = |item: &[u8]| items().any(|other| other.eq_ignore_ascii_case(item));
            if named("content-length") {
                for item in items() {
                    let length = decimal(item)?;
                    if *fields.length.get_or_insert(length) != length {
                        return Err(Refusal::Syntax);
                    }
                }
            } else if named("transfer-encoding") {
                let last = items().rfind(|item| !item.is_empty());
                fields.chunked =
                    Some(last.is_some_and(|last| last.eq_ignore_ascii_case(b"chunked")));
            } else if named("connection") {
                fields.close |= has(b"close");
                fields.keep_alive |= has(b"keep-alive");
            } else if named("expect") {
                fields.expects_continue |= has(b"100-continue");
            }
        }
        Ok(fields)
    }

    fn closes(&self, is_http_10: bool) -> bool {
        self.close || (is_http_10 && !self.keep_alive)
    }
}

impl From<httparse::Error> for Refusal {
    fn from(error: httparse::Error) -> Refusal {
        if error == httparse::Error::TooManyHeaders {
            Refusal::HeadTooLarge
        } else {
            Refusal::Syntax
        }
    }
}

pub(crate) fn parse_request(bytes: &[u8]) -> Parsed<Request> {
    let mut headers = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut request = httparse::Request::new(&mut []);
    let Status::Complete(len) = request.parse_with_uninit_headers(bytes, &mut headers)? else {
        return Ok(None);
    };
    if request.method == Some("CONNECT") {
        return Err(Refusal::Unsupported);
    }
    let (fields, is_http_10) = (Fields::read(request.headers)?, request.version == Some(0));
    let framing = match (fields.chunked, fields.length) {
        (None, length) => Framing::Length(length.unwrap_or(0)),
        (Some(true), None) if !is_http_10 => Framing::Chunked,
        // Two ways to find the end are how requests are smuggled (§6.1).
        _ => return Err(Refusal::Syntax),
    };
    let path = origin_form(request.path.unwrap_or_default());
    let line = Request {
        wants_pattern: path.starts_with("/bytes/"),
        length: pattern_length(path),
        is_head: request.method == Some("HEAD"),
        is_http_10,
        expects_continue: fields.expects_continue && !is_http_10,
    };
    Ok(Some((len, Head { framing, close: fields.closes(is_http_10), line })))
}

/// Parses the response to any method but HEAD. Its line is the status code.
pub(crate) fn parse_response(bytes: &[u8]) -> Parsed<u16> {
    response(bytes, None)
}

/// Parses the response to HEAD, which has no body whatever its fields say.
pub(crate) fn parse_head_response(bytes: &[u8]) -> Parsed<u16> {
    response(bytes, Some(Framing::Length(0)))
}

fn response(bytes: &[u8], known: Option<Framing>) -> Parsed<u16> {
    let mut headers = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut response = httparse::Response::new(&mut []);
    let status = ParserConfig::default()
        .allow_obsolete_multiline_headers_in_responses(true)
        .parse_response_with_uninit_headers(&mut response, bytes, &mut headers)?;
    let Status::Complete(len) = status else { return Ok(None) };
    let (fields, code) = (Fields::read(response.headers)?, response.code.unwrap_or(0));
    let framing = known.unwrap_or(match (code, fields.chunked, fields.length) {
        (100..200 | 204 | 304, ..) => Framing::Length(0),
        (_, Some(true), _) => Framing::Chunked,
        (_, None, Some(length)) => Framing::Length(length),
        _ => Framing::UntilClose,
    });
    let ambiguous = fields.chunked.is_some() && fields.length.is_some();
    let close =
        fields.closes(response.version == Some(0)) || ambiguous || framing == Framing::UntilClose;
    match code {
        ..=99 => Err(Refusal::Syntax),
        101 => Err(Refusal::Unsupported),
        _ => Ok(Some((len, Head { framing, close, line: code }))),
    }
}
