//! The sizes of the entries, for a cache with a byte limit.
//!
//! Removing an entry must subtract exactly what adding it added, so each size is kept in a column, at 8 bytes a
//! node. Sizes may be fractions, and their total is an [`ExactSum`] so that it cannot drift.
//!
//! A write calls `reserve`, which may fail, then `add_to_total`, so that eviction makes room for the new entry, and
//! finally `record`, once the entry has a node.

use super::allocator::CacheAllocator;
use super::column::{Column, Renumbering};
use super::exact_sum::ExactSum;
use super::list::NodeId;
use crate::{Error, Limit, Size};

/// The size of each entry, their total, and the limit on that total.
pub(crate) struct Sizes {
    pub(crate) limit: Limit,
    by_node: Column<Size>,
    total: ExactSum,
}

impl Sizes {
    pub(crate) fn new(limit: Limit, allocator: CacheAllocator) -> Self {
        Self { limit, by_node: Column::new(allocator), total: ExactSum::default() }
    }

    pub(crate) fn total(&self) -> f64 {
        self.total.get()
    }

    pub(crate) fn is_over_limit(&self) -> bool {
        self.total.get() > self.limit.get()
    }

    /// Refuses an entry that could never fit, and otherwise reserves the memory to record its size.
    pub(crate) fn reserve(&mut self, size: Size, node_count: usize) -> Result<(), Error> {
        if size.get() > self.limit.get() {
            return Err(Error::TooLarge);
        }
        self.total.reserve_for(size.get())?;
        self.by_node.ensure_len(node_count)
    }

    /// Counts an incoming entry before it has a node, so that room is made for it.
    pub(crate) fn add_to_total(&mut self, size: Size) {
        self.total.add(size.get());
    }

    /// Stores the size of an entry that is already in the total.
    pub(crate) fn record(&mut self, id: NodeId, size: Size) {
        self.by_node.set(id, size);
    }

    pub(crate) fn of(&self, id: NodeId) -> Size {
        self.by_node.get(id)
    }

    /// Stops counting an entry that is being removed or overwritten.
    pub(crate) fn subtract_from_total(&mut self, id: NodeId) {
        self.total.subtract(self.of(id).get());
    }

    pub(crate) fn compact(&mut self, renumbering: &Renumbering) {
        self.by_node.compact(renumbering);
    }
}
