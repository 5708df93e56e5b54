//! Maps large blocks straight from the kernel.
//!
//! glibc does so too, until one is freed: it then serves that size from its heap, where every
//! doubling of a cache leaves a hole that stays resident. That came to a third more memory an entry.
//! This allocator serves only this library, not its host.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::null_mut;

const LARGE: usize = 128 * 1024;
const SMALLEST_PAGE: usize = 4096;

struct MapsLargeBlocks;

#[global_allocator]
static ALLOCATOR: MapsLargeBlocks = MapsLargeBlocks;

fn is_mapped(size: usize, layout: Layout) -> bool {
    size >= LARGE && layout.align() <= SMALLEST_PAGE
}

fn null_on_failure(block: *mut libc::c_void) -> *mut u8 {
    if block == libc::MAP_FAILED { null_mut() } else { block.cast() }
}

// SAFETY: a block's layout says which of the two made it, and a mapping is aligned to a page.
unsafe impl GlobalAlloc for MapsLargeBlocks {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (access, private) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: the caller's layout is valid, and a new anonymous mapping overlaps nothing.
        unsafe {
            if is_mapped(layout.size(), layout) {
                null_on_failure(libc::mmap(null_mut(), layout.size(), access, private, -1, 0))
            } else {
                System.alloc(layout)
            }
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's block came from `alloc` with this layout.
        unsafe {
            if is_mapped(layout.size(), layout) {
                libc::munmap(block.cast(), layout.size());
            } else {
                System.dealloc(block, layout);
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as in `dealloc`; the caller also vouches for the new size.
        unsafe {
            match (is_mapped(layout.size(), layout), is_mapped(size, layout)) {
                (false, false) => System.realloc(block, layout, size),
                (true, true) => {
                    null_on_failure(libc::mremap(block.cast(), layout.size(), size, libc::MREMAP_MAYMOVE))
                }
                _ => {
                    let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}
