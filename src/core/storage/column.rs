//! Optional data for each node, kept in a vector beside the slab.
//!
//! Most caches use no deadlines, sizes or tags, and a field for each would make every node larger. A [`Column`]
//! holds one such field, indexed by node id, and stays empty until it is needed. The price is a second cache line
//! to load for an entry that does use it.
//!
//! When a cache shrinks, a [`Renumbering`] tells the slab and every column where each node moves.
//!
//! The owner of a column must grow it before a write changes anything, and compact it when the cache shrinks. It
//! must also set it for each new entry, because a reused node still has the value of its last entry. The `tags` of
//! a cache are the simplest example. A shared cache needs more: [`crate::cache::fixed`] must count and copy the
//! column, and a [`Snapshot`](crate::cache::fixed::Snapshot) must save it.

use super::allocator::{CacheAllocator, CacheVec};
use super::list::NodeId;
use crate::Error;

/// A value for each node id. An id beyond its length reads as the default value.
pub(crate) struct Column<T>(CacheVec<T>);

impl<T: Copy + Default> Column<T> {
    pub(crate) fn new(allocator: CacheAllocator) -> Self {
        Self(allocator.new_vec())
    }

    /// Returns a copy in the given allocator, with room for `node_count` values.
    pub(crate) fn copy_in(&self, node_count: usize, allocator: CacheAllocator) -> Result<Self, Error> {
        allocator.copy_of(&self.0, node_count).map(Self)
    }

    /// Makes sure that every id below `node_count` can be written.
    pub(crate) fn ensure_len(&mut self, node_count: usize) -> Result<(), Error> {
        if self.0.len() < node_count { self.grow(node_count) } else { Ok(()) }
    }

    #[cold]
    fn grow(&mut self, node_count: usize) -> Result<(), Error> {
        self.0.try_reserve(node_count - self.0.len())?;
        self.0.resize(node_count, T::default());
        Ok(())
    }

    pub(crate) fn get(&self, id: NodeId) -> T {
        self.0.get(id as usize).copied().unwrap_or_default()
    }

    /// Writes a value. An id beyond the length is ignored, so a value other than the default needs
    /// [`Self::ensure_len`] first.
    pub(crate) fn set(&mut self, id: NodeId, value: T) {
        if let Some(item) = self.0.get_mut(id as usize) {
            *item = value;
        }
    }

    /// Returns the value of an id, which must be within the length.
    pub(crate) fn at(&mut self, id: NodeId) -> &mut T {
        &mut self.0[id as usize]
    }

    /// Returns the values of all ids within the length.
    pub(crate) fn as_mut_slice(&mut self) -> &mut [T] {
        &mut self.0
    }

    /// Moves each value to its node's new id, frees the rest, and returns the values that remain.
    pub(crate) fn compact(&mut self, new_ids: &Renumbering) -> &mut [T] {
        new_ids.retain_kept(&mut self.0);
        &mut self.0
    }
}

/// The new id of each node, once the free nodes between them are dropped. The nodes keep their order.
pub(crate) struct Renumbering(CacheVec<NodeId>);

/// Stands for the new id of a node that is not kept.
const DROPPED: NodeId = NodeId::MAX;

impl Renumbering {
    /// Takes a flag for each old id, which says whether that node is kept.
    pub(crate) fn new(kept: impl ExactSizeIterator<Item = bool>) -> Result<Self, Error> {
        let mut new_ids = CacheAllocator::default().new_vec();
        new_ids.try_reserve_exact(kept.len())?;
        let mut next = 0;
        new_ids.extend(kept.map(|kept| {
            let new_id = if kept { next } else { DROPPED };
            next += NodeId::from(kept);
            new_id
        }));
        Ok(Self(new_ids))
    }

    pub(crate) fn new_id(&self, old: NodeId) -> NodeId {
        // A slab that was never used has no heads yet.
        self.0.get(old as usize).copied().unwrap_or(old)
    }

    pub(crate) fn kept_count(&self) -> usize {
        self.0.iter().filter(|&&id| id != DROPPED).count()
    }

    /// Moves each item of a vector that is indexed by node id to its new id, and frees the rest.
    pub(crate) fn retain_kept<T>(&self, items: &mut CacheVec<T>) {
        let mut new_ids = self.0.iter();
        items.retain(|_| new_ids.next() != Some(&DROPPED));
        shrink(items);
    }
}

/// Does what `shrink_to_fit` does, but keeps the old buffer rather than abort if memory is short.
pub fn shrink<T>(items: &mut CacheVec<T>) {
    let _ = reallocate(items, 0);
}

/// Moves the items to a new buffer of this capacity, or of their number if that is larger. Growing the old buffer
/// could copy its unused part too, and so make that resident.
pub fn reallocate<T>(items: &mut CacheVec<T>, capacity: usize) -> Result<(), Error> {
    if items.capacity() != capacity.max(items.len()) {
        let mut moved = items.allocator().new_vec();
        moved.try_reserve_exact(capacity.max(items.len()))?;
        moved.append(items);
        *items = moved;
    }
    Ok(())
}
