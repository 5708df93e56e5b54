//! The allocator behind a cache's vectors and tables.
//!
//! It is the process's heap, or an [`Arena`] of memory that the cache was given.
//!
//! On Linux the first maps large blocks straight from the kernel. glibc does so too, until one is freed: it
//! then serves that size from its heap, where every doubling of a cache leaves a hole that stays
//! resident. That came to a third more memory an entry.

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator, Global};

use crate::Error;

pub type CacheVec<T> = allocator_api2::vec::Vec<T, CacheAllocator>;
type Block = Result<NonNull<[u8]>, AllocError>;

/// Hands out its memory from the start, and takes back only the block that it gave last.
pub struct Arena {
    next: Cell<NonNull<u8>>,
    end: usize,
    /// How many are in use.
    blocks: Cell<usize>,
}

impl Arena {
    /// # Safety
    ///
    /// The memory must be the arena's alone, and outlast every use of what is allocated from it.
    pub unsafe fn new(memory: NonNull<[u8]>) -> Self {
        Self { next: Cell::new(memory.cast()), end: memory.addr().get() + memory.len(), blocks: Cell::new(0) }
    }

    fn take(&self, layout: Layout) -> Block {
        let next = self.next.get();
        let padding = next.addr().get().wrapping_neg() % layout.align();
        if padding + layout.size() > self.end - next.addr().get() {
            return Err(AllocError);
        }
        // SAFETY: both ends of the block are within the arena's memory, by the test above.
        let (start, end) = unsafe { (next.add(padding), next.add(padding + layout.size())) };
        self.next.set(end);
        self.blocks.update(|blocks| blocks + 1);
        Ok(NonNull::slice_from_raw_parts(start, layout.size()))
    }

    fn give_back(&self, block: NonNull<u8>, layout: Layout) {
        self.blocks.update(|blocks| blocks - 1);
        if block.addr().get() + layout.size() == self.next.get().addr().get() {
            self.next.set(block);
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct CacheAllocator(pub Option<&'static Arena>);

impl CacheAllocator {
    pub fn new_vec<T>(self) -> CacheVec<T> {
        CacheVec::new_in(self)
    }

    /// With room for `capacity` items or all of these, whichever is more.
    pub fn copy_of<T: Copy>(self, items: &[T], capacity: usize) -> Result<CacheVec<T>, Error> {
        let mut rows = self.new_vec();
        rows.try_reserve_exact(capacity.max(items.len()))?;
        rows.extend_from_slice(items);
        Ok(rows)
    }

    pub fn is_arena(self) -> bool {
        self.0.is_some()
    }
}

/// Changes the capacity of the only block that is in use in an arena, and moves nothing.
pub fn resize_only_block(rows: &mut CacheVec<u8>, capacity: usize) {
    let heap = *rows.allocator();
    let arena = heap.0.filter(|arena| arena.blocks.get() == 1).expect("the rows are alone in an arena");
    assert!(
        rows.capacity() > 0 && capacity >= rows.len().max(1) && capacity <= arena.end - rows.as_ptr().addr()
    );
    let (start, length, _) = std::mem::replace(rows, heap.new_vec()).into_raw_parts();
    // SAFETY: by the tests above, the block is the arena's, all after it is free, and its new end is within.
    unsafe {
        arena.next.set(NonNull::new_unchecked(start.add(capacity)));
        *rows = CacheVec::from_raw_parts_in(start, length, capacity, heap);
    }
}

/// The first block of an arena, with whatever its memory held before.
pub fn adopt_block(heap: CacheAllocator, bytes: usize) -> Result<CacheVec<u8>, Error> {
    assert!(heap.0.is_some_and(|arena| arena.blocks.get() == 0));
    let mut rows = heap.new_vec();
    rows.try_reserve_exact(bytes)?;
    // SAFETY: the room was reserved above, and an arena's memory is mapped, so every byte has some value.
    unsafe { rows.set_len(bytes) };
    Ok(rows)
}

/// No less than an arena spends on that many items.
pub fn bytes_of_vec<T>(items: usize) -> usize {
    items.saturating_mul(size_of::<T>()).saturating_add(align_of::<T>())
}

/// The same for a hashbrown table with room for that many.
pub fn bytes_of_table<T>(items: usize) -> usize {
    const GROUP: usize = 16;
    (items * 8 / 7)
        .next_power_of_two()
        .max(GROUP)
        .saturating_mul(size_of::<T>() + 1)
        .saturating_add(3 * GROUP)
}

// SAFETY: the arena, or else a block's layout, says which allocator made it, and all keep their blocks
// until told.
unsafe impl Allocator for CacheAllocator {
    fn allocate(&self, layout: Layout) -> Block {
        if let Some(arena) = self.0 {
            return arena.take(layout);
        }
        #[cfg(target_os = "linux")]
        if large::serves(layout) {
            return large::map(layout.size());
        }
        Global.allocate(layout)
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        if let Some(arena) = self.0 {
            return arena.give_back(block, layout);
        }
        #[cfg(target_os = "linux")]
        if large::serves(layout) {
            // SAFETY: the caller's block is a whole mapping of this size.
            unsafe { libc::munmap(block.as_ptr().cast(), layout.size()) };
            return;
        }
        // SAFETY: the caller's block came from `Global` with this layout.
        unsafe { Global.deallocate(block, layout) }
    }

    unsafe fn grow(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Block {
        #[cfg(target_os = "linux")]
        if !self.is_arena() && large::serves(old) && large::serves(new) {
            // SAFETY: as in `deallocate`.
            let moved =
                unsafe { libc::mremap(block.as_ptr().cast(), old.size(), new.size(), libc::MREMAP_MAYMOVE) };
            return large::block(moved, new.size());
        }
        let moved = self.allocate(new)?;
        // SAFETY: the new block is at least as large as the caller's, and apart from it.
        unsafe {
            moved.cast::<u8>().copy_from_nonoverlapping(block, old.size());
            self.deallocate(block, old);
        }
        Ok(moved)
    }
}

#[cfg(target_os = "linux")]
mod large {
    use super::{AllocError, Block, Layout, NonNull};

    const LARGE: usize = 128 * 1024;
    const SMALLEST_PAGE: usize = 4096;

    pub fn serves(layout: Layout) -> bool {
        layout.size() >= LARGE && layout.align() <= SMALLEST_PAGE
    }

    pub fn map(size: usize) -> Block {
        let (access, private) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a new anonymous mapping overlaps nothing.
        block(unsafe { libc::mmap(std::ptr::null_mut(), size, access, private, -1, 0) }, size)
    }

    pub fn block(start: *mut libc::c_void, size: usize) -> Block {
        let start = NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED).ok_or(AllocError)?;
        Ok(NonNull::slice_from_raw_parts(start, size))
    }
}

#[test]
fn an_arena_hands_out_its_memory_and_no_more() {
    let mut memory = [0u64; 3];
    // SAFETY: nothing else uses the array, and it outlasts the arena.
    let arena = unsafe { Arena::new(NonNull::slice_from_raw_parts(NonNull::from(&mut memory).cast(), 24)) };
    let layouts =
        [(1, 1), (17, 8), (16, 8), (1, 1)].map(|(size, align)| Layout::from_size_align(size, align));
    assert_eq!(layouts.map(|layout| arena.take(layout.unwrap()).is_ok()), [true, false, true, false]);
}
