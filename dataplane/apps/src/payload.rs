//! Bytes that live as long as the process, so that connections send them by reference.

use std::collections::BTreeSet;
use std::sync::{Mutex, OnceLock, PoisonError};

use crate::random::draw;
use crate::stream::Stream;
use crate::{Counter, Counters, Payload};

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
pub(crate) struct Cycle(&'static [u8]);

/// Byte *i* is *i* mod 251.
pub(crate) static PATTERN: Cycle = Cycle(&PATTERN_BYTES);
/// Random bytes: stretches that start at different offsets have nothing in common.
pub(crate) static NOISE: Cycle = Cycle(&NOISE_BYTES);

/// A stream of the random payload starts at one of 65,536 places, this far apart. The first two bytes
/// at each place are its number, which is how a receiver knows what to expect.
const START_SPACING: usize = 512;

fn random_block() -> Vec<u8> {
    let mut block = vec![0; START_SPACING << u16::BITS];
    for (word, index) in block.as_chunks_mut().0.iter_mut().zip(0..) {
        *word = draw(1, index).to_le_bytes();
    }
    for (stretch, start) in block.chunks_mut(START_SPACING).zip(0..=u16::MAX) {
        stretch[..2].copy_from_slice(&start.to_le_bytes());
    }
    block
}

/// A [`Payload`], ready to send and to check.
#[derive(Clone, Copy)]
pub(crate) struct Filler {
    pub(crate) cycle: Cycle,
    /// 0 if every stream starts at the same place.
    start_spacing: u64,
}

impl Filler {
    pub(crate) fn new(payload: Payload) -> Filler {
        static RANDOM: OnceLock<Vec<u8>> = OnceLock::new();
        match payload {
            Payload::Pattern => Filler { cycle: PATTERN, start_spacing: 0 },
            Payload::Random => Filler {
                cycle: Cycle(RANDOM.get_or_init(random_block)),
                start_spacing: START_SPACING as u64,
            },
        }
    }

    pub(crate) fn is_random(self) -> bool {
        self.start_spacing > 0
    }

    /// The offset in the cycle of the place numbered `start`.
    #[inline]
    pub(crate) fn offset(self, start: u16) -> u64 {
        u64::from(start) * self.start_spacing
    }

    /// Checks the `bytes` at `position` in a stream, whose first two bytes set `start`.
    pub(crate) fn verify(
        self,
        start: &mut u16,
        position: u64,
        bytes: &[u8],
        counters: &mut Counters,
    ) -> bool {
        match (position, bytes) {
            (0, [low]) => *start = u16::from(*low),
            (0, [low, high, ..]) => *start = u16::from_le_bytes([*low, *high]),
            (1, [high, ..]) => *start |= u16::from(*high) << 8,
            _ => {}
        }
        self.cycle.verify(self.offset(*start) + position, bytes, counters)
    }
}

impl Cycle {
    /// The first `len` bytes, which must be within one period.
    pub(crate) fn prefix(self, len: usize) -> &'static [u8] {
        &self.0[..len]
    }

    /// The `len` bytes from `offset` on, if they lie within one period.
    #[inline]
    pub(crate) fn contiguous(self, offset: u64, len: usize) -> Option<&'static [u8]> {
        self.0[(offset % self.0.len() as u64) as usize..].get(..len)
    }

    /// Queues `len` bytes from `offset` on: all or nothing.
    #[inline(always)]
    pub(crate) fn send<T>(self, stream: &mut impl Stream<T>, offset: u64, len: u64) -> bool {
        let start = (offset % self.0.len() as u64) as usize;
        if len <= (self.0.len() - start) as u64 {
            stream.send_static(&self.0[start..start + len as usize])
        } else {
            stream.send_cycle(self.0, start, len)
        }
    }

    /// Queues what is worth queueing of `wanted` bytes from `offset` on, and asks to be called for the
    /// rest. Returns how much that was.
    pub(crate) fn pump<T>(self, stream: &mut impl Stream<T>, offset: u64, wanted: u64) -> u64 {
        let len = stream.room().min(wanted);
        let start = (offset % self.0.len() as u64) as usize;
        let queued = if len > 0 && stream.send_cycle(self.0, start, len) { len } else { 0 };
        if queued < wanted {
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
        let first = &self.0[(offset % self.0.len() as u64) as usize..];
        let (front, rest) = bytes.split_at(bytes.len().min(first.len()));
        first.starts_with(front) && rest.chunks(self.0.len()).all(|chunk| self.0.starts_with(chunk))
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
    fn a_random_stream_is_verified_from_any_start_however_it_is_cut() {
        let filler = Filler::new(Payload::Random);
        for (start, step) in [(0, 1), (0x1234, 1), (0x1234, 2), (u16::MAX, 700)] {
            let sent = filler.cycle.0.iter().cycle().skip(filler.offset(start) as usize);
            let mut sent: Vec<u8> = sent.take(2000).copied().collect();
            let passes = |bytes: &[u8]| {
                let (mut start, counters) = (7, &mut Counters::default());
                let mut pieces = (0..).step_by(step).zip(bytes.chunks(step));
                pieces.all(|(at, piece)| filler.verify(&mut start, at, piece, counters))
            };
            assert!(passes(&sent));
            sent[1] ^= 1;
            assert!(!passes(&sent));
        }
    }

    #[test]
    fn equal_bytes_are_kept_once() {
        assert!(std::ptr::eq(intern(b"same".to_vec()), intern(b"same".to_vec())));
    }
}
