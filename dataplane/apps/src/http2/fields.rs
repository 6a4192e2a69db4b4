//! What a field section says, and whether it keeps the rules of §8.2 and §8.3.

use super::Code;
use super::hpack::{Decoder, encode_field};
use crate::http::{Refusal, Request, decimal, field_lines, pattern_query};

const METHOD: u8 = 1;
const SCHEME: u8 = 2;
const PATH: u8 = 4;
const AUTHORITY: u8 = 8;
const STATUS: u8 = 16;

/// The section that was decoded last. One of these serves all the connections of a worker.
#[derive(Default)]
pub(crate) struct Fields {
    summary: Summary,
    keeps_cookies: bool,
    /// If it keeps them: its Set-Cookie and Date fields, as lines of an HTTP/1.1 head.
    cookies: Vec<u8>,
}

#[derive(Default)]
struct Summary {
    /// One bit for each pseudo-header field.
    pseudo: u8,
    has_regular: bool,
    is_malformed: bool,
    status: Option<u16>,
    length: Option<u64>,
    pattern: Option<Option<u64>>,
    is_head: bool,
    is_connect: bool,
    expects_continue: bool,
}

/// §8.2.2.
pub(crate) fn is_connection_specific(name: &[u8]) -> bool {
    let names = ["connection", "proxy-connection", "keep-alive", "transfer-encoding", "upgrade"];
    names.iter().any(|other| name.eq_ignore_ascii_case(other.as_bytes()))
}

impl Summary {
    #[inline]
    fn take(&mut self, name: &[u8], value: &[u8]) {
        let is_padded =
            [value.first(), value.last()].iter().any(|end| matches!(end, Some(b' ' | b'\t')));
        self.is_malformed |= is_padded
            | value.iter().fold(false, |any, byte| any | matches!(byte, 0 | b'\r' | b'\n'));
        let pseudo = match name {
            b":method" => {
                (self.is_head, self.is_connect) = (value == b"HEAD", value == b"CONNECT");
                METHOD
            }
            b":scheme" => SCHEME,
            b":path" => {
                self.is_malformed |= value.is_empty();
                self.pattern = pattern_query(value);
                PATH
            }
            b":authority" => AUTHORITY,
            b":status" => {
                self.status =
                    decimal(value).ok().filter(|_| value.len() == 3).map(|status| status as u16);
                STATUS
            }
            _ => return self.take_regular(name, value),
        };
        self.is_malformed |= self.has_regular || self.pseudo & pseudo != 0;
        self.pseudo |= pseudo;
    }

    #[inline]
    fn take_regular(&mut self, name: &[u8], value: &[u8]) {
        self.has_regular = true;
        self.is_malformed |= match name {
            b"content-length" => {
                decimal(value).map_or(true, |length| *self.length.get_or_insert(length) != length)
            }
            b"expect" => {
                self.expects_continue |= value.eq_ignore_ascii_case(b"100-continue");
                false
            }
            b"te" => !value.eq_ignore_ascii_case(b"trailers"),
            _ => {
                let is_allowed = |byte: &u8| {
                    byte.is_ascii_graphic() && !byte.is_ascii_uppercase() && *byte != b':'
                };
                name.is_empty() || !name.iter().all(is_allowed) || is_connection_specific(name)
            }
        };
    }
}

impl Fields {
    pub(crate) fn keeping_cookies(keeps_cookies: bool) -> Fields {
        Fields { keeps_cookies, ..Fields::default() }
    }

    /// Takes the section in `block`. It may come to `room` bytes, as §6.5.2 counts them.
    #[inline]
    pub(super) fn decode(
        &mut self,
        decoder: &mut Decoder,
        block: &[u8],
        mut room: usize,
    ) -> Result<(), Code> {
        self.summary = Summary::default();
        self.cookies.clear();
        decoder.decode(block, |name, value| {
            room =
                room.checked_sub(name.len() + value.len() + 32).ok_or(Code::ENHANCE_YOUR_CALM)?;
            self.summary.take(name, value);
            if self.keeps_cookies
                && matches!(name, b"set-cookie" | b"date")
                && !self.summary.is_malformed
            {
                [b"\n", name, b":", value]
                    .iter()
                    .for_each(|part| self.cookies.extend_from_slice(part));
            }
            Ok(())
        })
    }

    pub(crate) fn cookies(&self) -> &[u8] {
        &self.cookies
    }

    pub(crate) fn length(&self) -> Option<u64> {
        self.summary.length
    }

    pub(crate) fn are_trailers(&self) -> bool {
        self.summary.pseudo == 0 && !self.summary.is_malformed
    }

    /// The status, if it is a sound response.
    #[inline]
    pub(crate) fn status(&self) -> Option<u16> {
        self.summary.status.filter(|_| self.summary.pseudo == STATUS && !self.summary.is_malformed)
    }

    pub(crate) fn expects_continue(&self) -> bool {
        self.summary.expects_continue
    }

    /// What it asks for, as a request.
    #[inline]
    pub(crate) fn request(&self) -> Result<Request, Refusal> {
        let Summary {
            pseudo, is_malformed, pattern, is_head, is_connect, expects_continue, ..
        } = self.summary;
        match (is_malformed, is_connect) {
            (false, true) => Err(Refusal::Unsupported),
            (false, false) if pseudo & !AUTHORITY == METHOD | SCHEME | PATH => Ok(Request {
                wants_pattern: pattern.is_some(),
                length: pattern.flatten(),
                is_head,
                is_http_10: false,
                expects_continue,
                prebuilt: None,
            }),
            _ => Err(Refusal::Syntax),
        }
    }
}

/// Appends the field block for the HTTP/1.1 request that begins with `head` (§8.3.1).
pub(crate) fn encode_request(head: &[u8], is_secure: bool, block: &mut Vec<u8>) {
    let (line, fields) = head.split_at(memchr::memchr(b'\n', head).map_or(0, |end| end + 1));
    let mut words = line.split(|byte| *byte == b' ');
    let [method, target] = [(); 2].map(|()| words.next().unwrap_or_default());
    let is_host = |name: &[u8]| name.eq_ignore_ascii_case(b"host");
    let path = match target.strip_prefix(b"http://") {
        Some(rest) => memchr::memchr(b'/', rest).map_or(&b"/"[..], |start| &rest[start..]),
        None => target,
    };
    encode_field(b":method", method, block);
    encode_field(b":scheme", if is_secure { b"https" } else { b"http" }, block);
    encode_field(b":path", path, block);
    if let Some((_, host)) = field_lines(fields).find(|(name, _)| is_host(name)) {
        encode_field(b":authority", host, block);
    }
    for (name, value) in field_lines(fields) {
        let is_coding = name.eq_ignore_ascii_case(b"te") && value != b"trailers";
        if !is_host(name) && !is_connection_specific(name) && !is_coding {
            encode_field(name, value, block);
        }
    }
}
