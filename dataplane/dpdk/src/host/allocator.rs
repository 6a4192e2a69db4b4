//! A heap whose large blocks sit on transparent hugepages.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;

const HUGEPAGE: usize = 2 << 20;

/// The system's allocator, except that blocks of a megabyte or more are mapped on hugepage
/// boundaries and marked for transparent hugepages. A connection table then costs few TLB misses.
///
/// Install it with `#[global_allocator]`.
#[derive(Clone, Copy, Debug, Default)]
pub struct HugeAllocator;

/// The length of a large block's mapping, or `None` for a small block.
#[inline]
fn mapped_len(size: usize, align: usize) -> Option<usize> {
    (size >= HUGEPAGE / 2 && align <= HUGEPAGE).then(|| size.next_multiple_of(HUGEPAGE))
}

/// `len` zeroed bytes on a hugepage boundary, or null.
fn map(len: usize) -> *mut u8 {
    let (access, kind) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the mapping is new, and the ranges that are trimmed and advised lie within it.
    unsafe {
        let wide = libc::mmap(ptr::null_mut(), len + HUGEPAGE, access, kind, -1, 0);
        if wide == libc::MAP_FAILED {
            return ptr::null_mut();
        }
        let lead = wide.addr().next_multiple_of(HUGEPAGE) - wide.addr();
        let block = wide.byte_add(lead);
        if lead > 0 {
            libc::munmap(wide, lead);
        }
        libc::munmap(block.byte_add(len), HUGEPAGE - lead);
        libc::madvise(block, len, libc::MADV_HUGEPAGE);
        block.cast()
    }
}

/// Moves a mapping's pages into a new one of another length. Pages that were never touched stay
/// unbacked, as they would not if they were copied.
///
/// # Safety
/// `block` must be a mapping of `old` bytes. It is gone unless the result is null.
unsafe fn remap(block: *mut u8, old: usize, new: usize) -> *mut u8 {
    let target = map(new);
    if target.is_null() {
        return target;
    }
    // SAFETY: the caller owns `block`, and this function owns `target`, which the move replaces.
    unsafe {
        let how = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        if libc::mremap(block.cast(), old, new, how, target) == libc::MAP_FAILED {
            return ptr::null_mut();
        }
    }
    target
}

// SAFETY: a block's layout alone decides whether it is a mapping or the system's, so each block is
// resized and freed by the means that made it. Mappings are zeroed, and aligned for their layout.
unsafe impl GlobalAlloc for HugeAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        mapped_len(layout.size(), layout.align())
            .map_or_else(|| unsafe { System.alloc(layout) }, map)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match mapped_len(layout.size(), layout.align()) {
            Some(len) => map(len),
            // SAFETY: the caller's promises are passed on.
            None => unsafe { System.alloc_zeroed(layout) },
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block was made with this layout.
        unsafe {
            match mapped_len(layout.size(), layout.align()) {
                Some(len) => _ = libc::munmap(block.cast(), len),
                None => System.dealloc(block, layout),
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let align = layout.align();
        // SAFETY: the block was made with this layout, and the caller vouches for the new size.
        unsafe {
            match (mapped_len(layout.size(), align), mapped_len(size, align)) {
                (None, None) => System.realloc(block, layout, size),
                (Some(old), Some(new)) if old == new => block,
                (Some(old), Some(new)) => remap(block, old, new),
                _ => {
                    let moved = self.alloc(Layout::from_size_align_unchecked(size, align));
                    if !moved.is_null() {
                        ptr::copy_nonoverlapping(block, moved, layout.size().min(size));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[global_allocator]
    static ALLOCATOR: HugeAllocator = HugeAllocator;

    #[test]
    fn a_block_keeps_its_contents_as_it_grows_large_and_shrinks_again() {
        let mut numbers = Vec::new();
        for number in 0..3_000_000u32 {
            numbers.push(number);
        }
        assert_eq!(numbers.as_ptr().addr() % HUGEPAGE, 0);
        for len in [3_000_000, 600_000, 1_000] {
            numbers.truncate(len);
            numbers.shrink_to_fit();
            assert!(numbers.iter().copied().eq(0..len as u32));
        }
    }
}
