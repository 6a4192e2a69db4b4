//! State that a connection holds only while it needs it, and the budget for buffers.

use crate::flight::Flight;
use crate::reassembly::Reassembly;
use crate::send_queue::Pieces;

/// The smallest buffer.
const SMALLEST: usize = 256;
/// Larger buffers may not use the last quarter of the budget, so that a few stalled bulk transfers
/// cannot starve every small exchange.
const LARGE: usize = 64 << 10;

/// Free objects of one type. They keep their allocations, so that steady state needs no heap.
pub(crate) struct Shelf<T>(Vec<Box<T>>);

impl<T: Default> Shelf<T> {
    #[inline]
    pub fn take(&mut self) -> Box<T> {
        self.0.pop().unwrap_or_default()
    }

    #[inline]
    pub fn put(&mut self, item: Box<T>) {
        self.0.push(item);
    }
}

/// One worker's free lists.
pub struct Pools {
    pub(crate) flights: Shelf<Flight>,
    pub(crate) pieces: Shelf<Pieces>,
    pub(crate) reassemblies: Shelf<Reassembly>,
    /// Free buffers, by the logarithm of their size.
    buffers: [Vec<Box<[u8]>>; usize::BITS as usize],
    budget: u64,
    in_use: u64,
    free: u64,
}

impl Pools {
    /// Pools whose buffers, used and free together, never exceed `budget` bytes.
    pub fn new(budget: u64) -> Pools {
        Pools {
            flights: Shelf(Vec::new()),
            pieces: Shelf(Vec::new()),
            reassemblies: Shelf(Vec::new()),
            buffers: std::array::from_fn(|_| Vec::new()),
            budget,
            in_use: 0,
            free: 0,
        }
    }

    /// The bytes of buffer that connections hold.
    pub fn buffer_bytes(&self) -> u64 {
        self.in_use
    }

    /// Whether windows should stop growing.
    pub(crate) fn is_under_pressure(&self) -> bool {
        self.in_use > self.budget / 2
    }

    /// A buffer of at least `len` bytes, whose size is a power of two.
    #[inline]
    pub(crate) fn take_buffer(&mut self, len: usize) -> Option<Box<[u8]>> {
        let size = len.max(SMALLEST).checked_next_power_of_two()?;
        let limit = if size > LARGE { self.budget - self.budget / 4 } else { self.budget };
        if self.in_use + size as u64 > limit {
            return None;
        }
        self.in_use += size as u64;
        if let Some(buffer) = self.buffers[size.trailing_zeros() as usize].pop() {
            self.free -= size as u64;
            return Some(buffer);
        }
        Some(self.allocate(size))
    }

    #[cold]
    fn allocate(&mut self, size: usize) -> Box<[u8]> {
        for class in self.buffers.iter_mut().rev() {
            while self.in_use + self.free > self.budget
                && let Some(buffer) = class.pop()
            {
                self.free -= buffer.len() as u64;
            }
        }
        vec![0; size].into_boxed_slice()
    }

    #[inline]
    pub(crate) fn put_buffer(&mut self, buffer: Box<[u8]>) {
        if !buffer.is_empty() {
            self.in_use -= buffer.len() as u64;
            self.free += buffer.len() as u64;
            self.buffers[buffer.len().trailing_zeros() as usize].push(buffer);
        }
    }
}
