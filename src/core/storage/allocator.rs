//! The allocator behind a cache's vectors and hash tables.
//!
//! The same cache code runs in a process's own memory and in shared memory. [`CacheAllocator`] hides the
//! difference: it uses either the process's heap, or an [`Arena`] of memory that the cache was given. The price is
//! a pointer in each vector, and a branch in each allocation.
//!
//! On Linux, large blocks are mapped straight from the kernel rather than taken from the heap. glibc does that too,
//! but only until one such block is freed. It then serves that size from its heap, where every doubling of a cache
//! leaves a free block that stays resident. That came to a third more memory for each entry.

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator, Global};

use crate::Error;

/// A vector whose memory comes from a [`CacheAllocator`].
pub type CacheVec<T> = allocator_api2::vec::Vec<T, CacheAllocator>;
type AllocResult = Result<NonNull<[u8]>, AllocError>;

/// A bump allocator. It hands out its memory in order, and can reuse only the block that it allocated last.
pub struct Arena {
    /// The first byte that has not been handed out.
    next: Cell<NonNull<u8>>,
    /// The address just past the arena's memory.
    end: usize,
    /// The number of blocks that have been allocated and not freed.
    live_blocks: Cell<usize>,
}

impl Arena {
    /// Makes an arena that allocates from the given memory.
    ///
    /// # Safety
    ///
    /// Nothing else may use the memory, and it must outlast every use of what is allocated from it.
    pub unsafe fn new(memory: NonNull<[u8]>) -> Self {
        Self {
            next: Cell::new(memory.cast()),
            end: memory.addr().get() + memory.len(),
            live_blocks: Cell::new(0),
        }
    }

    fn allocate(&self, layout: Layout) -> AllocResult {
        let next = self.next.get();
        let padding = next.addr().get().wrapping_neg() % layout.align();
        if padding + layout.size() > self.end - next.addr().get() {
            return Err(AllocError);
        }
        // SAFETY: both ends of the block are within the arena's memory, by the test above.
        let (start, end) = unsafe { (next.add(padding), next.add(padding + layout.size())) };
        self.next.set(end);
        self.live_blocks.update(|live_blocks| live_blocks + 1);
        Ok(NonNull::slice_from_raw_parts(start, layout.size()))
    }

    fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        self.live_blocks.update(|live_blocks| live_blocks - 1);
        if block.addr().get() + layout.size() == self.next.get().addr().get() {
            self.next.set(block);
        }
    }
}

/// Allocates from the given arena, or from the process's heap if there is none.
#[derive(Clone, Copy, Default)]
pub struct CacheAllocator(pub Option<&'static Arena>);

impl CacheAllocator {
    pub fn new_vec<T>(self) -> CacheVec<T> {
        CacheVec::new_in(self)
    }

    /// Copies items into a new vector, whose capacity is `capacity` or their number, whichever is larger.
    pub fn copy_of<T: Copy>(self, items: &[T], capacity: usize) -> Result<CacheVec<T>, Error> {
        let mut vector = self.new_vec();
        vector.try_reserve_exact(capacity.max(items.len()))?;
        vector.extend_from_slice(items);
        Ok(vector)
    }

    pub(crate) fn is_arena(self) -> bool {
        self.0.is_some()
    }
}

/// Changes the capacity of a vector without moving it. It panics unless the vector is the only block in use in its
/// arena, and the new capacity holds its contents and fits the arena.
pub fn resize_only_block(vector: &mut CacheVec<u8>, capacity: usize) {
    let allocator = *vector.allocator();
    let arena =
        allocator.0.filter(|arena| arena.live_blocks.get() == 1).expect("the vector is alone in an arena");
    assert!(
        vector.capacity() > 0
            && capacity >= vector.len().max(1)
            && capacity <= arena.end - vector.as_ptr().addr()
    );
    let (start, length, _) = std::mem::replace(vector, allocator.new_vec()).into_raw_parts();
    // SAFETY: by the tests above, the block is the arena's, all after it is free, and its new end is within.
    unsafe {
        arena.next.set(NonNull::new_unchecked(start.add(capacity)));
        *vector = CacheVec::from_raw_parts_in(start, length, capacity, allocator);
    }
}

/// Allocates the first block of an arena as a vector of this length, which keeps whatever the memory held before.
pub fn adopt_block(allocator: CacheAllocator, bytes: usize) -> Result<CacheVec<u8>, Error> {
    assert!(allocator.0.is_some_and(|arena| arena.live_blocks.get() == 0));
    let mut vector = allocator.new_vec();
    vector.try_reserve_exact(bytes)?;
    // SAFETY: the room was reserved above, and an arena's memory is mapped, so every byte has some value.
    unsafe { vector.set_len(bytes) };
    Ok(vector)
}

/// Returns an upper bound on the bytes that a vector of this capacity takes from an arena, including padding.
pub fn bytes_of_vec<T>(items: usize) -> usize {
    items.saturating_mul(size_of::<T>()).saturating_add(align_of::<T>())
}

/// Returns an upper bound on the bytes that a hashbrown table of this capacity takes from an arena. Such a table is
/// at most 7/8 full, and has a power of two of buckets, each with one control byte.
pub(crate) fn bytes_of_table<T>(items: usize) -> usize {
    /// The most control bytes that hashbrown examines at once, which is also their alignment.
    const GROUP_WIDTH: usize = 16;
    (items * 8 / 7)
        .next_power_of_two()
        .max(GROUP_WIDTH)
        .saturating_mul(size_of::<T>() + 1)
        .saturating_add(3 * GROUP_WIDTH)
}

// SAFETY: a block goes back to the source that made it, which is the arena if there is one, and otherwise follows
// from the block's layout. Every source keeps a block valid until it is deallocated.
unsafe impl Allocator for CacheAllocator {
    fn allocate(&self, layout: Layout) -> AllocResult {
        if let Some(arena) = self.0 {
            return arena.allocate(layout);
        }
        #[cfg(target_os = "linux")]
        if large::should_map(layout) {
            return large::map(layout.size());
        }
        Global.allocate(layout)
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        if let Some(arena) = self.0 {
            return arena.deallocate(block, layout);
        }
        #[cfg(target_os = "linux")]
        if large::should_map(layout) {
            // SAFETY: the caller's block is a whole mapping of this size.
            unsafe { libc::munmap(block.as_ptr().cast(), layout.size()) };
            return;
        }
        // SAFETY: the caller's block came from `Global` with this layout.
        unsafe { Global.deallocate(block, layout) }
    }

    unsafe fn grow(&self, block: NonNull<u8>, old: Layout, new: Layout) -> AllocResult {
        #[cfg(target_os = "linux")]
        if !self.is_arena() && large::should_map(old) && large::should_map(new) {
            // SAFETY: as in `deallocate`.
            let moved =
                unsafe { libc::mremap(block.as_ptr().cast(), old.size(), new.size(), libc::MREMAP_MAYMOVE) };
            return large::to_result(moved, new.size());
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

/// Large blocks, which are mapped from the kernel.
#[cfg(target_os = "linux")]
mod large {
    use super::{AllocError, AllocResult, Layout, NonNull};

    /// The size from which a block is mapped. It is the threshold with which glibc starts.
    const MIN_MAPPED_BYTES: usize = 128 * 1024;
    /// The smallest page size on Linux, and so the alignment that every mapping is sure to have.
    const MIN_PAGE_BYTES: usize = 4096;

    pub(super) fn should_map(layout: Layout) -> bool {
        layout.size() >= MIN_MAPPED_BYTES && layout.align() <= MIN_PAGE_BYTES
    }

    pub(super) fn map(size: usize) -> AllocResult {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: a new anonymous mapping overlaps nothing.
        to_result(unsafe { libc::mmap(std::ptr::null_mut(), size, protection, flags, -1, 0) }, size)
    }

    /// Converts what `mmap` or `mremap` returned.
    pub(super) fn to_result(start: *mut libc::c_void, size: usize) -> AllocResult {
        if start == libc::MAP_FAILED {
            return Err(AllocError);
        }
        let start = NonNull::new(start.cast()).ok_or(AllocError)?;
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
    assert_eq!(layouts.map(|layout| arena.allocate(layout.unwrap()).is_ok()), [true, false, true, false]);
}
