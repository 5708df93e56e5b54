//! Data kept by slot beside the slab, and the renumbering that shrinks it along with the slab.

use super::allocator::{CacheAllocator, CacheVec};
use super::slot::NodeId;
use crate::Error;

/// Takes no memory until it is first covered; a slot beyond its end reads as the default.
pub struct Column<T>(CacheVec<T>);

impl<T: Copy + Default> Column<T> {
    pub fn new(heap: CacheAllocator) -> Self {
        Self(heap.new_vec())
    }

    pub fn copy_in(&self, span: usize, heap: CacheAllocator) -> Result<Self, Error> {
        heap.copy_of(&self.0, span).map(Self)
    }

    /// Makes room for every slot below `span`.
    pub fn cover(&mut self, span: usize) -> Result<(), Error> {
        if self.0.len() < span { self.extend(span) } else { Ok(()) }
    }

    #[cold]
    fn extend(&mut self, span: usize) -> Result<(), Error> {
        self.0.try_reserve(span - self.0.len())?;
        self.0.resize(span, T::default());
        Ok(())
    }

    pub fn get(&self, slot: NodeId) -> T {
        self.0.get(slot as usize).copied().unwrap_or_default()
    }

    /// Only the default may be written to a slot that is not covered.
    pub fn set(&mut self, slot: NodeId, value: T) {
        if let Some(place) = self.0.get_mut(slot as usize) {
            *place = value;
        }
    }

    /// A covered slot.
    pub fn at(&mut self, slot: NodeId) -> &mut T {
        &mut self.0[slot as usize]
    }

    /// The values of the slots that are covered.
    pub fn as_mut_slice(&mut self) -> &mut [T] {
        &mut self.0
    }

    pub fn compact(&mut self, slots: &Renumbering) -> &mut [T] {
        slots.pack(&mut self.0);
        &mut self.0
    }
}

/// The new slot of each old one.
pub struct Renumbering(CacheVec<NodeId>);

const DROPPED: NodeId = NodeId::MAX;

impl Renumbering {
    pub fn new(kept: impl ExactSizeIterator<Item = bool>) -> Result<Self, Error> {
        let mut slots = CacheAllocator::default().new_vec();
        slots.try_reserve_exact(kept.len())?;
        let mut next = 0;
        slots.extend(kept.map(|kept| {
            next += NodeId::from(kept);
            if kept { next - 1 } else { DROPPED }
        }));
        Ok(Self(slots))
    }

    pub fn of(&self, old: NodeId) -> NodeId {
        // A slab that was never used has no heads yet.
        self.0.get(old as usize).copied().unwrap_or(old)
    }

    pub fn kept(&self) -> usize {
        self.0.iter().filter(|&&slot| slot != DROPPED).count()
    }

    /// Moves each kept row to its new slot.
    pub fn pack<T>(&self, rows: &mut CacheVec<T>) {
        let mut slots = self.0.iter();
        rows.retain(|_| slots.next() != Some(&DROPPED));
        shrink(rows);
    }
}

/// `shrink_to_fit`, except that it keeps the old buffer when memory is short, and never aborts.
pub fn shrink<T>(rows: &mut CacheVec<T>) {
    let _ = reallocate(rows, 0);
}

/// Moves only the items. Growing in place would copy the unused room too, and so make it resident.
pub fn reallocate<T>(rows: &mut CacheVec<T>, capacity: usize) -> Result<(), Error> {
    if rows.capacity() != capacity.max(rows.len()) {
        let mut moved = rows.allocator().new_vec();
        moved.try_reserve_exact(capacity.max(rows.len()))?;
        moved.append(rows);
        *rows = moved;
    }
    Ok(())
}
