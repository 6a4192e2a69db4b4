//! What a head says: how its body ends, whether the connection goes on, and what it asks for.

use std::mem::MaybeUninit;

use httparse::{Header, ParserConfig, Status};

use super::scan::Scanner;
use super::{MAX_FIELDS, Refusal, decimal, pattern_query};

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
    /// The whole response, if the server has it in one piece. The parser leaves this to the server.
    pub(crate) prebuilt: Option<&'static [u8]>,
}

/// The fields that matter to framing and persistence.
#[derive(Default)]
struct Fields {
    length: Option<u64>,
    /// With a Transfer-Encoding, whether its last coding is `chunked`.
    chunked: Option<bool>,
    /// The only coding named is `identity`, which old servers send for none.
    is_identity: bool,
    close: bool,
    keep_alive: bool,
    expects_continue: bool,
    hosts: u8,
}

/// Whether `name`, a token, is `lower` in any case.
#[inline(always)]
fn is_named<const N: usize>(name: &[u8], lower: &[u8; N]) -> bool {
    let Ok(name) = <&[u8; N]>::try_from(name) else { return false };
    // No other byte of a token becomes a letter or a hyphen when this bit is set.
    name.map(|byte| byte | 0x20) == *lower
}

fn items(value: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}

#[inline(never)]
fn has_item(value: &[u8], item: &[u8]) -> bool {
    items(value).any(|other| other.eq_ignore_ascii_case(item))
}

impl Fields {
    fn read(headers: &[Header]) -> Result<Fields, Refusal> {
        let mut fields = Fields::default();
        headers.iter().try_for_each(|header| fields.take(header.name.as_bytes(), header.value))?;
        Ok(fields)
    }

    #[inline(always)]
    fn take(&mut self, name: &[u8], value: &[u8]) -> Result<(), Refusal> {
        if is_named(name, b"content-length") {
            let alone = decimal(value.strip_prefix(b" ").unwrap_or(value));
            let length = alone.or_else(|_| repeated_length(value))?;
            if *self.length.get_or_insert(length) != length {
                return Err(Refusal::Syntax);
            }
        } else if is_named(name, b"connection") {
            match value {
                b" keep-alive" => self.keep_alive = true,
                b" close" => self.close = true,
                _ => {
                    self.close |= has_item(value, b"close");
                    self.keep_alive |= has_item(value, b"keep-alive");
                }
            }
        } else if is_named(name, b"transfer-encoding") {
            self.is_identity = self.chunked.is_none() && is_identity(value);
            self.chunked = Some(ends_chunked(value));
        } else if is_named(name, b"expect") {
            self.expects_continue |= has_item(value, b"100-continue");
        } else if is_named(name, b"host") {
            self.hosts = self.hosts.saturating_add(1);
        }
        Ok(())
    }

    #[inline(always)]
    fn closes(&self, is_http_10: bool) -> bool {
        self.close || (is_http_10 && !self.keep_alive)
    }
}

/// A Content-Length that is a list of one number again and again (RFC 9110 §8.6).
#[inline(never)]
fn repeated_length(value: &[u8]) -> Result<u64, Refusal> {
    let mut lengths = items(value).map(decimal);
    let first = lengths.next().unwrap_or(Err(Refusal::Syntax))?;
    lengths.try_fold(
        first,
        |first, next| if next? == first { Ok(first) } else { Err(Refusal::Syntax) },
    )
}

#[inline(never)]
fn ends_chunked(codings: &[u8]) -> bool {
    items(codings)
        .rfind(|it| !it.is_empty())
        .is_some_and(|last| last.eq_ignore_ascii_case(b"chunked"))
}

#[inline(never)]
fn is_identity(codings: &[u8]) -> bool {
    codings.trim_ascii().eq_ignore_ascii_case(b"identity")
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

/// Whether the version that ends `HTTP/1.` is 1.0, if it is that or 1.1.
#[inline(always)]
fn is_http_10(digit: u8) -> Option<bool> {
    matches!(digit, b'0' | b'1').then_some(digit == b'0')
}

pub(crate) fn parse_request(bytes: &[u8]) -> Parsed<Request> {
    scan_request(bytes).map_or_else(|| parse_any_request(bytes), |parsed| Ok(Some(parsed)))
}

#[inline(always)]
pub(crate) fn scan_request(bytes: &[u8]) -> Option<(usize, Head<Request>)> {
    let (mut scanner, mut fields) = (Scanner::new(bytes)?, Fields::default());
    let method = match scanner.skip(b"GET ") {
        Some(()) => b"GET",
        None => scanner.name().filter(|_| scanner.skip(b" ").is_some())?,
    };
    let target = scanner.word()?;
    scanner.skip(b" HTTP/1.")?;
    let &[digit, b'\r', b'\n'] = scanner.take()? else { return None };
    // Clients send Host first (RFC 9110 §7.2).
    if scanner.skip(b"Host: ").is_some() {
        scanner.line()?;
        fields.hosts = 1;
    }
    let len = scanner.fields(
        MAX_FIELDS - usize::from(fields.hosts),
        #[inline(always)]
        |name, value| fields.take(name, value).ok(),
    )?;
    Some((len, request_head(method, target, is_http_10(digit)?, &fields).ok()?))
}

#[inline(never)]
pub(super) fn parse_any_request(bytes: &[u8]) -> Parsed<Request> {
    let mut headers = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut request = httparse::Request::new(&mut []);
    let Status::Complete(len) = request.parse_with_uninit_headers(bytes, &mut headers)? else {
        return Ok(None);
    };
    let [method, target] =
        [request.method, request.path].map(|it| it.unwrap_or_default().as_bytes());
    let head =
        request_head(method, target, request.version == Some(0), &Fields::read(request.headers)?)?;
    Ok(Some((len, head)))
}

#[inline(always)]
fn request_head(
    method: &[u8],
    target: &[u8],
    is_http_10: bool,
    fields: &Fields,
) -> Result<Head<Request>, Refusal> {
    if method == b"CONNECT" {
        return Err(Refusal::Unsupported);
    }
    // §3.2.
    if fields.hosts != 1 && !(is_http_10 && fields.hosts == 0) {
        return Err(Refusal::Syntax);
    }
    let framing = match (fields.chunked, fields.length) {
        (None, length) => Framing::Length(length.unwrap_or(0)),
        (Some(true), None) if !is_http_10 => Framing::Chunked,
        // Two ways to find the end are how requests are smuggled (§6.1).
        _ => return Err(Refusal::Syntax),
    };
    let pattern = pattern_query(target);
    let line = Request {
        wants_pattern: pattern.is_some(),
        length: pattern.flatten(),
        is_head: method == b"HEAD",
        is_http_10,
        expects_continue: fields.expects_continue && !is_http_10,
        prebuilt: None,
    };
    Ok(Head { framing, close: fields.closes(is_http_10), line })
}

/// Parses the response to any method but HEAD. Its line is the status code.
pub(crate) fn parse_response(bytes: &[u8]) -> Parsed<u16> {
    scan_response(bytes, None).map_or_else(|| parse_any_response(bytes, None), |it| Ok(Some(it)))
}

/// Parses the response to HEAD, which has no body whatever its fields say.
pub(crate) fn parse_head_response(bytes: &[u8]) -> Parsed<u16> {
    let known = Some(Framing::Length(0));
    scan_response(bytes, known).map_or_else(|| parse_any_response(bytes, known), |it| Ok(Some(it)))
}

#[inline(always)]
pub(crate) fn scan_response(bytes: &[u8], known: Option<Framing>) -> Option<(usize, Head<u16>)> {
    let (mut scanner, mut fields) = (Scanner::new(bytes)?, Fields::default());
    let (is_http_10, code) = if scanner.skip(b"HTTP/1.1 200 OK\r\n").is_some() {
        (false, 200)
    } else {
        scanner.skip(b"HTTP/1.")?;
        let &[digit, b' ', a, b, c, b' '] = scanner.take()? else { return None };
        scanner.line()?;
        (is_http_10(digit)?, decimal(&[a, b, c]).ok()? as u16)
    };
    let len = scanner.fields(
        MAX_FIELDS,
        #[inline(always)]
        |name, value| fields.take(name, value).ok(),
    )?;
    Some((len, response_head(code, is_http_10, &fields, known).ok()?))
}

#[inline(never)]
pub(super) fn parse_any_response(bytes: &[u8], known: Option<Framing>) -> Parsed<u16> {
    match parse_response_into(bytes, known, &mut [const { MaybeUninit::uninit() }; MAX_FIELDS]) {
        Err(Refusal::HeadTooLarge) => {
            let lines = memchr::memchr_iter(b'\n', bytes).count();
            parse_response_into(bytes, known, &mut Box::new_uninit_slice(lines + 1))
        }
        parsed => parsed,
    }
}

/// Takes what curl and browsers take, which is more than the grammar allows.
fn parse_response_into<'a>(
    bytes: &'a [u8],
    known: Option<Framing>,
    headers: &mut [MaybeUninit<Header<'a>>],
) -> Parsed<u16> {
    let mut response = httparse::Response::new(&mut []);
    let status = ParserConfig::default()
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .ignore_invalid_headers_in_responses(true)
        .parse_response_with_uninit_headers(&mut response, bytes, headers)?;
    let Status::Complete(len) = status else { return Ok(None) };
    let (fields, code) = (Fields::read(response.headers)?, response.code.unwrap_or(0));
    Ok(Some((len, response_head(code, response.version == Some(0), &fields, known)?)))
}

#[inline(always)]
fn response_head(
    code: u16,
    is_http_10: bool,
    fields: &Fields,
    known: Option<Framing>,
) -> Result<Head<u16>, Refusal> {
    let chunked = fields.chunked.filter(|_| !fields.is_identity);
    let framing = known.unwrap_or(match (code, chunked, fields.length) {
        (100..200 | 204 | 304, ..) => Framing::Length(0),
        (_, Some(true), _) => Framing::Chunked,
        (_, None, Some(length)) => Framing::Length(length),
        _ => Framing::UntilClose,
    });
    let ambiguous = chunked.is_some() && fields.length.is_some();
    let close = fields.closes(is_http_10) || ambiguous || framing == Framing::UntilClose;
    match code {
        ..=99 => Err(Refusal::Syntax),
        101 => Err(Refusal::Unsupported),
        _ => Ok(Head { framing, close, line: code }),
    }
}
