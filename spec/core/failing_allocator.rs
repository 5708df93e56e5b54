//! A global allocator that fails on request, for testing what happens when memory runs out.
//!
//! The limit belongs to one thread, so tests that run in parallel do not affect each other.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    /// The number of allocations that this thread may still make.
    static ALLOCATIONS_LEFT: Cell<usize> = const { Cell::new(usize::MAX) };
}

struct FailingAllocator;

#[global_allocator]
static ALLOCATOR: FailingAllocator = FailingAllocator;

// SAFETY: every block comes from the system allocator, and goes back to it.
unsafe impl GlobalAlloc for FailingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if ALLOCATIONS_LEFT.replace(ALLOCATIONS_LEFT.get().saturating_sub(1)) == 0 {
            return std::ptr::null_mut();
        }
        // SAFETY: the caller meets the same requirements that the system allocator has.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller meets the same requirements that the system allocator has.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Runs `work`, and fails every allocation that it makes after the first `allowed`.
pub fn with_allocation_limit<R>(allowed: usize, work: impl FnOnce() -> R) -> R {
    ALLOCATIONS_LEFT.set(allowed);
    let result = work();
    ALLOCATIONS_LEFT.set(usize::MAX);
    result
}
