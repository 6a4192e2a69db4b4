//! A circular buffer addressed by stream position. Its owner knows which positions are live.

use std::mem;
use std::ops::Range;

use crate::Pools;

#[derive(Default)]
pub(crate) struct Ring {
    bytes: Box<[u8]>,
    /// A position that lies at index zero.
    origin: u64,
}

impl Ring {
    #[inline]
    pub fn capacity(&self) -> u64 {
        self.bytes.len() as u64
    }

    #[inline]
    fn index(&self, position: u64) -> usize {
        position.wrapping_sub(self.origin) as usize & self.bytes.len().saturating_sub(1)
    }

    /// Makes room for the positions from `live.start` up to `end`, keeping `live`. Fails if the
    /// budget refuses.
    #[inline(always)]
    pub fn reserve(&mut self, pools: &mut Pools, live: Range<u64>, end: u64) -> bool {
        if end - live.start <= self.capacity() {
            return true;
        }
        let Some(bytes) = pools.take_buffer((end - live.start) as usize) else { return false };
        let mut grown = Ring { bytes, origin: live.start };
        if !live.is_empty() {
            let (first, second) = self.read(live.start, (live.end - live.start) as usize);
            grown.write(live.start, first);
            grown.write(live.start + first.len() as u64, second);
        }
        mem::replace(self, grown).release(pools);
        true
    }

    #[inline]
    pub fn write(&mut self, position: u64, data: &[u8]) {
        let at = self.index(position);
        let (first, second) = data.split_at(data.len().min(self.bytes.len() - at));
        self.bytes[at..at + first.len()].copy_from_slice(first);
        if !second.is_empty() {
            self.bytes[..second.len()].copy_from_slice(second);
        }
    }

    /// The `len` bytes from `position`, unless the buffer wraps among them.
    #[inline]
    pub fn contiguous_mut(&mut self, position: u64, len: usize) -> Option<&mut [u8]> {
        let at = self.index(position);
        self.bytes.get_mut(at..at + len)
    }

    /// `len` bytes from `position`: those before the buffer's end, and those after it wraps.
    #[inline]
    pub fn read(&self, position: u64, len: usize) -> (&[u8], &[u8]) {
        let (wrapped, first) = self.bytes.split_at(self.index(position));
        let first = &first[..len.min(first.len())];
        (first, &wrapped[..len - first.len()])
    }

    /// Rotates `position` to the front. Nothing wraps again until a whole lap has been written, so
    /// the cost for each byte stays constant.
    pub fn straighten(&mut self, position: u64) {
        let at = self.index(position);
        self.bytes.rotate_left(at);
        self.origin = position;
    }

    #[inline]
    pub fn release(&mut self, pools: &mut Pools) {
        pools.put_buffer(mem::take(&mut self.bytes));
    }
}
