//! The Fast Open option (RFC 7413 §4.1.1).

use crate::options::Options;
use crate::tcp::Writer;

/// The option's kind.
pub const KIND: u8 = 34;
const LONGEST: usize = 16;

/// A Fast Open cookie. An empty one asks the server for one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cookie {
    len: u8,
    bytes: [u8; LONGEST],
}

impl Cookie {
    /// `None` unless there are no bytes, or an even number from 4 to 16.
    pub fn new(bytes: &[u8]) -> Option<Cookie> {
        let mut cookie = Cookie { len: bytes.len() as u8, ..Cookie::default() };
        cookie.bytes.get_mut(..bytes.len())?.copy_from_slice(bytes);
        (bytes.len() != 2 && bytes.len().is_multiple_of(2)).then_some(cookie)
    }

    /// Its bytes.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }

    /// Whether it only asks for a cookie.
    pub fn is_request(&self) -> bool {
        self.len == 0
    }

    /// The space that its option takes, padded.
    pub fn option_len(&self) -> usize {
        (2 + usize::from(self.len)).next_multiple_of(4)
    }
}

impl Options<'_> {
    /// The cookie of the Fast Open option, if there is one of a valid length.
    pub fn fast_open(&self) -> Option<Cookie> {
        self.unknown().find_map(|(kind, contents)| Cookie::new(contents).filter(|_| kind == KIND))
    }
}

impl Writer<'_> {
    /// Appends a Fast Open option, in [`Cookie::option_len`] bytes.
    pub fn fast_open(&mut self, cookie: &Cookie) {
        let mut option = [KIND; 2 + LONGEST];
        option[1] = 2 + cookie.len;
        option[2..].copy_from_slice(&cookie.bytes);
        self.raw_options(&option[..2 + usize::from(cookie.len)]);
    }
}
