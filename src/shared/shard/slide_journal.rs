//! An undo journal for sliding expiry.
//!
//! The death of a reader must not damage a shard. But a read that slides an entry's deadline first removes the old
//! one, and a kill at that moment would leave an entry that never expires. So the reader records the old deadline
//! here first, and the repair puts it back. The price is three stores for each such read.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, compiler_fence};

use crate::records::keys::RecordRef;
use lru_core::{Cache, Entry};

/// Node 0 is the head of a list in the core, so it is never an entry.
const NO_ENTRY: u32 = 0;

/// The one change of a deadline that a reader has in progress, if any.
#[derive(Default)]
pub struct SlideJournal {
    /// The node id of the entry whose deadline is being changed, or `NO_ENTRY`.
    sliding_node: AtomicU32,
    /// The bits of that entry's old deadline.
    old_deadline: AtomicU64,
}

impl SlideJournal {
    /// Must be called before a read changes an entry's deadline.
    #[inline(always)]
    pub fn begin_slide(&self, entry: Entry, old_deadline: f64) {
        self.old_deadline.store(old_deadline.to_bits(), Relaxed);
        self.set_sliding_node(entry.0);
    }

    #[inline(always)]
    pub fn end_slide(&self) {
        self.set_sliding_node(NO_ENTRY);
    }

    /// Gives an entry its old deadline back, if a reader died while changing it.
    pub fn undo_interrupted_slide(&self, cache: &mut Cache<RecordRef>) {
        let node = self.sliding_node.load(Relaxed);
        if node != NO_ENTRY {
            let deadline = f64::from_bits(self.old_deadline.load(Relaxed));
            cache.set_deadline(Entry(node), deadline).expect("a shard has room for every deadline");
            self.end_slide();
        }
    }

    /// A process can be killed between any two instructions, so the fences stop the compiler from moving other stores
    /// across this one.
    #[inline(always)]
    fn set_sliding_node(&self, node: u32) {
        compiler_fence(SeqCst);
        self.sliding_node.store(node, Relaxed);
        compiler_fence(SeqCst);
    }
}
