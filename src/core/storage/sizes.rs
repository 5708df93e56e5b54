//! The size of each entry, their total, and the limit on it.

use super::allocator::CacheAllocator;
use super::column::{Column, Renumbering};
use super::exact_sum::ExactSum;
use super::slot::NodeId;
use crate::{Error, Limit, Size};

pub struct Sizes {
    pub limit: Limit,
    of_slot: Column<Size>,
    total: ExactSum,
}

impl Sizes {
    pub fn new(limit: Limit, heap: CacheAllocator) -> Self {
        Self { limit, of_slot: Column::new(heap), total: ExactSum::default() }
    }

    pub fn total(&self) -> f64 {
        self.total.get()
    }

    pub fn over_limit(&self) -> bool {
        self.total.get() > self.limit.get()
    }

    /// Refuses an entry that could never fit, and makes room to record one that can.
    pub fn reserve(&mut self, size: Size, span: usize) -> Result<(), Error> {
        if size.get() > self.limit.get() {
            return Err(Error::TooLarge);
        }
        self.total.reserve_for(size.get())?;
        self.of_slot.cover(span)
    }

    /// Counts an incoming entry, before it has a slot, so that room is made for it.
    pub fn charge(&mut self, size: Size) {
        self.total.add(size.get());
    }

    /// Notes where a charged entry went.
    pub fn record(&mut self, slot: NodeId, size: Size) {
        self.of_slot.set(slot, size);
    }

    pub fn of(&self, slot: NodeId) -> Size {
        self.of_slot.get(slot)
    }

    pub fn refund(&mut self, slot: NodeId) {
        self.total.subtract(self.of(slot).get());
    }

    pub fn compact(&mut self, slots: &Renumbering) {
        self.of_slot.compact(slots);
    }
}
