//! Where a connection's frames lie in the shared memory, as the messages of memif 2.0 tell.

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

// The offsets of a ring's fields.
const HEAD: usize = 6;
const TAIL: usize = 64;
const DESCRIPTORS: usize = 128;
/// A descriptor's length, and the offsets of its fields.
pub(super) const DESCRIPTOR_LEN: usize = 16;
const REGION: usize = 2;
const OFFSET: usize = 8;

/// A peer with more or larger regions is in zero-copy mode, where a slot's buffer keeps changing.
const MOST_REGIONS: usize = 2;
const LARGEST_REGION: u64 = 1 << 30;

/// Our own mapping of a region, which outlasts the driver's.
#[derive(Debug)]
struct Region {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: the memory is only read, and only through atomics.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Region {
    fn map(descriptor: BorrowedFd) -> Option<Region> {
        let len = File::from(descriptor.try_clone_to_owned().ok()?).metadata().ok()?.len();
        let len = (len <= LARGEST_REGION).then_some(len as usize)?;
        // A prefetch does nothing on a page that is absent, and `prefetchw` needs write access.
        let (rights, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_POPULATE);
        // SAFETY: it makes a new mapping, at an address of the kernel's choice.
        let start =
            unsafe { libc::mmap(ptr::null_mut(), len, rights, flags, descriptor.as_raw_fd(), 0) };
        Some(Region {
            start: NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED)?,
            len,
        })
    }

    #[inline(always)]
    fn word(&self, at: usize) -> Option<u16> {
        // SAFETY: the word is aligned, and lies in the mapping.
        let read =
            || unsafe { AtomicU16::from_ptr(self.start.add(at).cast().as_ptr()).load(Relaxed) };
        (at.is_multiple_of(2) && at + 2 <= self.len).then(read)
    }

    fn address(&self, at: usize) -> usize {
        self.start.as_ptr().expose_provenance() + at
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no reference into it is left.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}

/// What an ADD_RING message says.
#[derive(Clone, Copy, Debug)]
pub(super) struct AddRing {
    pub to_server: bool,
    pub region: u16,
    pub offset: u32,
    pub log2_slots: u8,
}

/// A ring whose buffers are evenly spaced.
#[derive(Clone, Debug)]
pub(super) struct Ring {
    regions: [Arc<Region>; 2],
    offset: usize,
    to_server: bool,
    pub slots: Slots,
}

/// The addresses of a ring's slots. They are for prefetching, and never read or written.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Slots {
    pub mask: u16,
    pub descriptors: usize,
    pub buffers: usize,
    pub step: usize,
}

impl Ring {
    /// The number of the slot that the sender will fill next.
    #[inline(always)]
    pub fn filled(&self) -> u16 {
        self.index(if self.to_server { HEAD } else { TAIL })
    }

    /// The number of the slot that the receiver will empty next. A client gives each slot straight back.
    #[inline(always)]
    pub fn emptied(&self) -> u16 {
        if self.to_server {
            self.index(TAIL)
        } else {
            self.index(HEAD).wrapping_add(!self.slots.mask)
        }
    }

    #[inline(always)]
    fn index(&self, field: usize) -> u16 {
        self.regions[0].word(self.offset + field).unwrap_or(0)
    }
}

/// The regions announced so far. Offsets from the peer are checked against the regions' lengths.
#[derive(Debug, Default)]
pub(super) struct Regions {
    regions: Vec<Option<Arc<Region>>>,
}

impl Regions {
    /// Regions are announced in the order of their numbers.
    pub fn add_region(&mut self, descriptor: Option<BorrowedFd>) {
        if self.regions.len() < MOST_REGIONS {
            self.regions.push(descriptor.and_then(Region::map).map(Arc::new));
        }
    }

    /// `None` unless the ring lies in a region, and its buffers are evenly spaced in one region.
    pub fn ring(&self, announced: AddRing) -> Option<Ring> {
        let region = |number: u16| self.regions.get(usize::from(number))?.clone();
        let (ring_region, offset) = (region(announced.region)?, announced.offset as usize);
        let count = usize::from(1u16.checked_shl(announced.log2_slots.into())?);
        let buffer = |slot: usize| {
            let word =
                |field| ring_region.word(offset + DESCRIPTORS + slot * DESCRIPTOR_LEN + field);
            Some((word(REGION)?, usize::from(word(OFFSET)?) | usize::from(word(OFFSET + 2)?) << 16))
        };
        let (number, first) = buffer(0)?;
        let step = buffer(1)?.1.checked_sub(first).filter(|step| *step > 0)?;
        let buffer_region =
            region(number).filter(|buffer_region| first + count * step <= buffer_region.len)?;
        let slots = Slots {
            mask: (count - 1) as u16,
            descriptors: ring_region.address(offset + DESCRIPTORS),
            buffers: buffer_region.address(first),
            step,
        };
        let is_even = (0..count).all(|slot| buffer(slot) == Some((number, first + slot * step)));
        is_even.then_some(Ring {
            regions: [ring_region, buffer_region],
            offset,
            to_server: announced.to_server,
            slots,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;
    use std::os::unix::fs::FileExt;

    use super::*;

    const RING: AddRing = AddRing { to_server: true, region: 0, offset: 64, log2_slots: 2 };

    /// A region of 4,096 bytes that holds [`RING`], with head 9, tail 6 and these buffers.
    fn regions(buffers: [u32; 4]) -> Regions {
        let file = tempfile::tempfile().unwrap();
        file.set_len(4096).unwrap();
        file.write_all_at(&9u16.to_ne_bytes(), 64 + 6).unwrap();
        file.write_all_at(&6u16.to_ne_bytes(), 64 + 64).unwrap();
        for (slot, buffer) in (0..).zip(buffers) {
            file.write_all_at(&buffer.to_ne_bytes(), 64 + 128 + 16 * slot + 8).unwrap();
        }
        let mut regions = Regions::default();
        regions.add_region(Some(file.as_fd()));
        regions
    }

    #[test]
    fn a_ring_is_read_by_the_indices_of_its_direction() {
        let regions = regions([1024, 1536, 2048, 2560]);
        let up = regions.ring(RING).unwrap();
        assert_eq!((up.emptied(), up.filled()), (6, 9));
        let Slots { mask, descriptors, buffers, step } = up.slots;
        assert_eq!((mask, buffers - descriptors, step), (3, 1024 - 192, 512));
        let down = regions.ring(AddRing { to_server: false, ..RING }).unwrap();
        assert_eq!((down.emptied(), down.filled()), (5, 6));
    }

    #[test]
    fn a_ring_that_is_uneven_or_outside_its_region_is_not_followed() {
        for buffers in [[1024, 1536, 2560, 2048], [0; 4], [2560, 3072, 3584, 4096], [u32::MAX; 4]] {
            assert!(regions(buffers).ring(RING).is_none(), "{buffers:?}");
        }
        let mut regions = regions([1024, 1536, 2048, 2560]);
        regions.add_region(None);
        for ring in [
            AddRing { region: 1, ..RING },
            AddRing { region: 2, ..RING },
            AddRing { offset: 65, ..RING },
            AddRing { offset: u32::MAX - 1, ..RING },
            AddRing { log2_slots: 15, ..RING },
            AddRing { log2_slots: 255, ..RING },
        ] {
            assert!(regions.ring(ring).is_none(), "{ring:?}");
        }
    }
}
