//! Ends the program with a message when memory runs out.
//!
//! The whole log is kept in memory, so a large one can exhaust it, and Rust's default is then to abort. Making every
//! allocation fallible would touch all the code and still miss those inside libraries. The command has nothing to
//! save, so the allocator itself reports the failure and exits.
//!
//! This helps only where an allocation fails, as under `ulimit -v`. A process that the kernel kills for exceeding a
//! container's limit gets no chance to print anything.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{self, Write};

const MESSAGE: &str = "lru-replay: there is not enough memory for this log; replay a part of it, for example with head, \
                       or try smaller capacities with -c\n";

/// The system's allocator, except that it never returns null.
pub struct ExitOnFailure;

/// Returns the pointer, or exits if it is null.
fn check(pointer: *mut u8) -> *mut u8 {
    if pointer.is_null() {
        exit_with_message();
    }
    pointer
}

#[cold]
fn exit_with_message() -> ! {
    // Standard error is unbuffered, so this does not allocate. Keeping the lock stops a second thread from
    // repeating the message.
    let mut stderr = io::stderr().lock();
    let _ = stderr.write_all(MESSAGE.as_bytes());
    std::process::exit(1)
}

// SAFETY: Every method passes its arguments to `System` and returns its result unchanged, and none unwinds.
unsafe impl GlobalAlloc for ExitOnFailure {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: The caller meets the requirements of `GlobalAlloc::alloc`.
        check(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: The caller meets the requirements of `GlobalAlloc::alloc_zeroed`.
        check(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: The block came from `System`, and the caller meets the requirements of `GlobalAlloc::realloc`.
        check(unsafe { System.realloc(pointer, layout, new_size) })
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: The block came from `System` with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}
