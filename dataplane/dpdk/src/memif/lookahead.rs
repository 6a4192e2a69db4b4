//! Fetches a ring's slots while the stack works, so that the driver finds them in the cache.
//!
//! Every slot was last touched by the peer's core. Left alone, the driver waits for each in turn, and
//! between distant cores for longer than TCP takes over the frame. A wrong guess costs only time.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, PoisonError};

use super::regions::{DESCRIPTOR_LEN, Ring, Slots};

const CACHE_LINE: usize = 64;
/// The most bytes to prefetch of a frame. The hardware prefetcher does better on the rest.
const MOST_BYTES: usize = 4 * CACHE_LINE;

/// A queue's rx ring and tx ring.
pub(super) type Pair = [Ring; 2];

/// The current peer's rings. The relay publishes them, and workers reload when `generation` changes.
#[derive(Debug, Default)]
pub(crate) struct RingRegistry {
    generation: AtomicU32,
    pairs: Mutex<Vec<Pair>>,
}

impl RingRegistry {
    pub(super) fn publish(&self, pairs: Vec<Pair>) {
        *self.pairs.lock().unwrap_or_else(PoisonError::into_inner) = pairs;
        self.generation.fetch_add(1, Release);
    }
}

#[derive(Clone, Copy)]
enum Access {
    Read,
    Write,
}

/// The slots of one ring that are worth fetching.
#[derive(Debug, Default)]
struct Cursor {
    slots: Slots,
    next: u16,
    end: u16,
    /// How much to fetch of each frame, going by the length of a recent frame.
    frame_len: usize,
}

impl Cursor {
    #[inline(always)]
    fn fetch(&mut self, access: Access) {
        if self.next == self.end {
            return;
        }
        let slot = usize::from(self.next & self.slots.mask);
        self.next = self.next.wrapping_add(1);
        // Fetch each cache line of descriptors at its first slot only: the peer may still be using
        // a line whose first slots are already past.
        if slot.is_multiple_of(CACHE_LINE / DESCRIPTOR_LEN) {
            prefetch(self.slots.descriptors + slot * DESCRIPTOR_LEN, access);
        }
        let start = self.slots.buffers + slot * self.slots.step;
        // Unrolled, this loop loses its whole gain on Zen 4. Each instruction then steps evenly from slot to
        // slot, which probably draws the processor's own prefetcher into slots that the peer is using.
        let mut line = start;
        while line < start + self.frame_len {
            prefetch(line, access);
            line += CACHE_LINE;
        }
    }
}

#[inline(always)]
#[allow(unused_variables)]
fn prefetch(address: usize, access: Access) {
    // SAFETY: a prefetch never faults. Processors that lack `prefetchw` but run DPDK ignore it.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::asm;
        match access {
            Access::Read => {
                asm!("prefetcht0 [{}]", in(reg) address, options(nostack, nomem, preserves_flags))
            }
            Access::Write => {
                asm!("prefetchw [{}]", in(reg) address, options(nostack, nomem, preserves_flags))
            }
        }
    }
}

/// One queue's look-ahead. It does nothing on ports other than memif.
#[derive(Debug, Default)]
pub(crate) struct Lookahead {
    rx: Cursor,
    tx: Cursor,
    pair: Option<Pair>,
    generation: u32,
    registry: Option<Arc<RingRegistry>>,
}

impl Lookahead {
    pub fn new(registry: Option<Arc<RingRegistry>>) -> Lookahead {
        Lookahead { registry, ..Lookahead::default() }
    }

    pub fn has_rings(&self) -> bool {
        self.pair.is_some()
    }

    /// Notes a burst whose last frame had `len` bytes.
    #[inline]
    pub fn on_received(&mut self, queue: u16, len: usize) {
        if self
            .registry
            .as_ref()
            .is_some_and(|registry| registry.generation.load(Acquire) != self.generation)
        {
            self.load_rings(queue);
        }
        if let Some([rx, _]) = &self.pair {
            (self.rx.next, self.rx.end, self.rx.frame_len) =
                (rx.emptied(), rx.filled(), len.min(MOST_BYTES));
        }
    }

    /// Notes that the driver has been offered frames, of which the last had `len` bytes.
    #[inline]
    pub fn on_transmitted(&mut self, len: usize) {
        if let Some([_, tx]) = &self.pair {
            self.tx.next = tx.filled();
            (self.tx.end, self.tx.frame_len) =
                (self.tx.next.wrapping_add(tx.slots.mask), len.min(MOST_BYTES));
        }
    }

    /// Fetches one frame that waits in the rx ring.
    #[inline(always)]
    pub fn prefetch_rx_slot(&mut self) {
        self.rx.fetch(Access::Read);
    }

    /// Fetches the tx slot that the next allocated frame will be copied to.
    #[inline(always)]
    pub fn prefetch_tx_slot(&mut self) {
        self.tx.fetch(Access::Write);
    }

    #[cold]
    fn load_rings(&mut self, queue: u16) {
        let Some(registry) = &self.registry else { return };
        self.generation = registry.generation.load(Acquire);
        self.pair = registry
            .pairs
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .get(usize::from(queue))
            .cloned();
        let slots = self
            .pair
            .as_ref()
            .map(|pair| pair.each_ref().map(|ring| ring.slots))
            .unwrap_or_default();
        [self.rx, self.tx] = slots.map(|slots| Cursor { slots, ..Cursor::default() });
    }
}
