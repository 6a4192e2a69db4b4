//! What a response must be, and how far one that is arriving meets that.

use crate::finder::Finder;
use crate::payload::Filler;
use crate::{Counter, HttpRequest, LoadSpec, Results};

pub(super) struct Checks {
    statuses: Vec<u16>,
    text: Option<Finder>,
    /// The payload to verify, where the path says how long it is.
    filler: Option<Filler>,
    is_secure: bool,
}

/// The checks of one response so far.
#[derive(Default)]
pub(super) struct Checking {
    status: u16,
    /// While the text is looked for: how much of it the body so far ends with.
    matched: Option<u32>,
    /// While verifying: the length that the body must have, how much has come, and where it started.
    expected: Option<u64>,
    received: u64,
    start: u16,
}

impl Checks {
    pub(super) fn new(request: &HttpRequest, spec: &LoadSpec, is_secure: bool) -> Checks {
        Checks {
            is_secure,
            statuses: request.expect_status.clone(),
            text: (!request.expect_body.is_empty()).then(|| Finder::new(&request.expect_body)),
            filler: spec.verify.then(|| Filler::new(spec.payload)),
        }
    }

    #[inline(always)]
    pub(super) fn verifies(&self) -> bool {
        self.filler.is_some()
    }

    /// Begins on a response. `pattern` is the length of payload that its path asks for.
    #[inline]
    pub(super) fn on_head(&self, status: u16, pattern: Option<u64>) -> Checking {
        let expected = pattern.filter(|_| status == 200 && self.verifies());
        Checking { status, matched: self.text.as_ref().map(|_| 0), expected, received: 0, start: 0 }
    }

    /// An error means that the content is corrupt.
    #[inline]
    pub(super) fn on_content(
        &self,
        so_far: &mut Checking,
        content: &[u8],
        results: &mut Results,
    ) -> Result<(), Counter> {
        // That is how nginx, Apache, Go and our own server say that a port needs TLS.
        let has = |word: &str| memchr::memmem::find(content, word.as_bytes()).is_some();
        if so_far.status == 400 && !self.is_secure && (has("HTTPS") || has("SSL-enabled")) {
            results.counters[Counter::TlsUnexpected] += 1;
        }
        if let (Some(text), Some(matched)) = (&self.text, &mut so_far.matched)
            && text.find(matched, content).is_some()
        {
            so_far.matched = None;
        }
        if let (Some(filler), Some(_)) = (self.filler, so_far.expected) {
            if !filler.verify(&mut so_far.start, so_far.received, content, &mut results.counters) {
                return Err(Counter::RequestCorrupt);
            }
            so_far.received += content.len() as u64;
        }
        Ok(())
    }

    /// Counts a whole response, and returns the check that it missed, if any.
    #[inline]
    pub(super) fn on_end(
        &self,
        so_far: &Checking,
        results: &mut Results,
    ) -> Result<Option<Counter>, Counter> {
        let Checking { status, matched, expected, received, .. } = *so_far;
        match expected {
            Some(length) if length != received => return Err(Counter::RequestCorrupt),
            Some(_) => {}
            None => results.counters[Counter::HttpUnverified] += u64::from(self.verifies()),
        }
        results.count_status(status);
        let miss = if !self.statuses.is_empty() && !self.statuses.contains(&status) {
            Some(Counter::RequestUnexpectedStatus)
        } else {
            matched.map(|_| Counter::RequestUnexpectedBody)
        };
        if status >= 400 && (miss.is_some() || !self.statuses.is_empty()) {
            results.counters[Counter::HttpJudged] += 1;
        }
        Ok(miss)
    }
}

impl Checking {
    pub(super) fn status(&self) -> u16 {
        self.status
    }
}
