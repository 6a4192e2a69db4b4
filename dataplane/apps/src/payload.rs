//! Bytes that live as long as the process, so that connections send them by reference.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use crate::random::draw;
use crate::stream::Stream;
use crate::{Counter, Counters};

/// A whole number of the pattern's 251-byte periods.
const PERIOD: usize = 251 * 128;

static PATTERN_BYTES: [u8; PERIOD] = {
    let (mut bytes, mut i) = ([0; PERIOD], 0);
    while i < PERIOD {
        bytes[i] = (i % 251) as u8;
        i += 1;
    }
    bytes
};

static NOISE_BYTES: [u8; PERIOD] = {
    let (mut bytes, mut i) = ([0; PERIOD], 0);
    while i < PERIOD {
        bytes[i] = draw(0, i as u64) as u8;
        i += 1;
    }
    bytes
};

/// An endless stream that repeats itself.
#[derive(Clone, Copy)]
pub(crate) struct Cycle(&'static [u8; PERIOD]);

/// Byte *i* is *i* mod 251.
pub(crate) static PATTERN: Cycle = Cycle(&PATTERN_BYTES);
/// Random bytes: stretches that start at different offsets have nothing in common.
pub(crate) static NOISE: Cycle = Cycle(&NOISE_BYTES);

impl Cycle {
    /// The first `len` bytes, which must be within one period.
    pub(crate) fn prefix(self, len: usize) -> &'static [u8] {
        &self.0[..len]
    }

    /// Queues `len` bytes from `offset` on: all or nothing.
    #[inline(always)]
    pub(crate) fn send<T>(self, stream: &mut impl Stream<T>, offset: u64, len: u64) -> bool {
        let start = (offset % PERIOD as u64) as usize;
        if len <= (PERIOD - start) as u64 {
            stream.send_static(&self.0[start..start + len as usize])
        } else {
            stream.send_cycle(self.0, start, len)
        }
    }

    /// Queues what is worth queueing of `offset..end`, and asks to be called for the rest.
    /// Returns how much that was.
    pub(crate) fn pump<T>(self, stream: &mut impl Stream<T>, offset: u64, end: u64) -> u64 {
        let len = stream.room().min(end - offset);
        let start = (offset % PERIOD as u64) as usize;
        let queued = if len > 0 && stream.send_cycle(self.0, start, len) { len } else { 0 };
        if offset + queued < end {
            stream.notify_writable();
        }
        queued
    }

    /// [`Cycle::matches`], which also counts the bytes if they are right.
    pub(crate) fn verify(self, offset: u64, bytes: &[u8], counters: &mut Counters) -> bool {
        let is_right = self.matches(offset, bytes);
        counters[Counter::BytesVerified] += if is_right { bytes.len() as u64 } else { 0 };
        is_right
    }

    /// Whether `bytes` is what the stream holds from `offset` on.
    pub(crate) fn matches(self, offset: u64, bytes: &[u8]) -> bool {
        let first = &self.0[(offset % PERIOD as u64) as usize..];
        let (front, rest) = bytes.split_at(bytes.len().min(first.len()));
        first.starts_with(front) && rest.chunks(PERIOD).all(|chunk| self.0.starts_with(chunk))
    }
}

/// Keeps `bytes` for ever. Equal contents are kept once, however many apps ask.
pub(crate) fn intern(bytes: Vec<u8>) -> &'static [u8] {
    static KEPT: Mutex<BTreeSet<&'static [u8]>> = Mutex::new(BTreeSet::new());
    let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
    kept.get(&bytes[..]).copied().unwrap_or_else(|| {
        let leaked = &*Box::leak(bytes.into_boxed_slice());
        kept.insert(leaked);
        leaked
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pattern_is_matched_across_periods_and_one_wrong_byte_is_found() {
        let offset = (1 << 40) + 7;
        let mut bytes: Vec<u8> = (offset..offset + 100_000).map(|i| (i % 251) as u8).collect();
        assert!(PATTERN.matches(offset, &bytes));
        for at in [0, PERIOD, 99_999] {
            bytes[at] ^= 1;
            assert!(!PATTERN.matches(offset, &bytes));
            bytes[at] ^= 1;
        }
    }

    #[test]
    fn equal_bytes_are_kept_once() {
        assert!(std::ptr::eq(intern(b"same".to_vec()), intern(b"same".to_vec())));
    }
}
