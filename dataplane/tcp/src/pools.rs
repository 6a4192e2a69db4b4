//! State that a connection holds only while it needs it, and the budget for buffers.

use std::num::NonZeroU32;

use crate::Span;
use crate::recovery::Recovery;
use crate::recv::Held;
use crate::send::Busy;
use crate::send::queue::Pieces;

/// The smallest buffer.
const SMALLEST: usize = 256;

/// The sixteenths of the budget that a buffer of `size` bytes must leave to smaller buffers. So neither
/// bulk transfers nor peers that never read can starve an exchange of a segment or two.
#[inline]
fn reserve(size: usize) -> u64 {
    match size {
        ..=512 => 0,
        513..=2048 => 1,
        2049..=65536 => 4,
        _ => 6,
    }
}

/// Free objects of one type. They keep their allocations, so that steady state needs no heap.
pub(crate) struct FreeList<T>(Vec<Box<T>>);

impl<T: Default> FreeList<T> {
    #[inline]
    pub fn take(&mut self) -> Box<T> {
        self.0.pop().unwrap_or_default()
    }

    #[inline]
    pub fn put(&mut self, item: Box<T>) {
        self.0.push(item);
    }
}

/// The name of an entry in [`AttachedOptions`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct OptionHandle(NonZeroU32);

impl OptionHandle {
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// The options that users have attached to their connections, each from its kind byte on.
#[derive(Default)]
pub(crate) struct AttachedOptions {
    options: Vec<Vec<u8>>,
    free: Vec<OptionHandle>,
}

impl AttachedOptions {
    pub fn insert(&mut self, kind: u8, contents: &[u8]) -> OptionHandle {
        let handle = self.free.pop().unwrap_or_else(|| {
            self.options.push(Vec::new());
            OptionHandle(NonZeroU32::MIN.saturating_add(self.options.len() as u32 - 1))
        });
        self.options[handle.index()]
            .extend([kind, 2 + contents.len() as u8].iter().chain(contents));
        handle
    }

    pub fn get(&self, handle: OptionHandle) -> &[u8] {
        &self.options[handle.index()]
    }

    #[cold]
    pub fn remove(&mut self, handle: OptionHandle) {
        self.options[handle.index()].clear();
        self.free.push(handle);
    }
}

/// One worker's free lists.
pub struct Pools {
    pub(crate) busy: FreeList<Busy>,
    pub(crate) recoveries: FreeList<Recovery>,
    pub(crate) pieces: FreeList<Pieces>,
    pub(crate) held: FreeList<Held>,
    pub(crate) options: AttachedOptions,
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
            busy: FreeList(Vec::new()),
            recoveries: FreeList(Vec::new()),
            pieces: FreeList(Vec::new()),
            held: FreeList(Vec::new()),
            options: AttachedOptions::default(),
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

    /// For how long a connection may hold buffers behind a shut window, once others are short of them.
    pub(crate) fn shut_window_limit(&self) -> Option<Span> {
        match self.budget - self.in_use {
            left if left < self.budget / 8 => Some(Span::from_secs(1)),
            left if left < self.budget / 4 => Some(Span::from_secs(10)),
            _ => None,
        }
    }

    /// A buffer of at least `len` bytes, whose size is a power of two.
    #[inline]
    pub(crate) fn take_buffer(&mut self, len: usize) -> Option<Box<[u8]>> {
        let size = len.max(SMALLEST).checked_next_power_of_two()?;
        if self.in_use + size as u64 > self.budget - self.budget / 16 * reserve(size) {
            return None;
        }
        self.in_use += size as u64;
        if let Some(buffer) = self.buffers[size.trailing_zeros() as usize].pop() {
            self.free -= size as u64;
            return Some(buffer);
        }
        Some(self.allocate(size))
    }

    /// Counts memory that a user holds for a connection, which was `before` bytes and is now `after`.
    /// Growth is refused where a buffer of that size would be.
    #[inline]
    pub fn set_held(&mut self, before: usize, after: usize) -> bool {
        let in_use = self.in_use.saturating_sub(before as u64) + after as u64;
        let fits = after <= before || in_use <= self.budget - self.budget / 16 * reserve(after);
        if fits {
            self.in_use = in_use;
        }
        fits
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
