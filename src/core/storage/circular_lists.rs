//! Circular doubly linked lists in one vector, whose links are followed without bounds checks.
//!
//! Bounds checks would be most of the cost of moving an entry, which every hit does. This module removes them by
//! keeping one invariant: **every link is the position of a row**. Each method checks the ids that it is given, and
//! stores only those ids or links that it has read.
//!
//! The price is two `unsafe` blocks. Debug builds check the bounds in them all the same.

use super::allocator::{CacheAllocator, CacheVec};
use super::column::Renumbering;
use super::list::NodeId;
use crate::Error;

/// The two neighbours of a node on its list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Links {
    pub(crate) newer: NodeId,
    pub(crate) older: NodeId,
}

/// One element of the vector: an item and its links.
#[derive(Clone, Copy)]
pub(crate) struct Row<T> {
    item: T,
    links: Links,
}

/// Any number of circular lists, whose rows are addressed by node id.
pub(crate) struct CircularLists<T>(CacheVec<Row<T>>);

impl<T> CircularLists<T> {
    pub(crate) fn new(allocator: CacheAllocator) -> Self {
        Self(allocator.new_vec())
    }

    /// Makes room to push so many more rows.
    pub(crate) fn reserve(&mut self, more: usize) -> Result<(), Error> {
        Ok(self.0.try_reserve(more)?)
    }

    /// Returns a copy in the given allocator, with room for `node_count` rows.
    pub(crate) fn copy_in(&self, node_count: usize, allocator: CacheAllocator) -> Result<Self, Error>
    where
        T: Copy,
    {
        allocator.copy_of(&self.0, node_count).map(Self)
    }

    /// Adds a row that is linked only to itself.
    pub(crate) fn push(&mut self, item: T) {
        let id = self.0.len() as NodeId;
        self.0.push(Row { item, links: Links { newer: id, older: id } });
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there is a row with this id.
    #[inline]
    pub(crate) fn has(&self, id: NodeId) -> bool {
        (id as usize) < self.0.len()
    }

    #[inline]
    pub(crate) fn item(&self, id: NodeId) -> &T {
        &self.0[id as usize].item
    }

    #[inline]
    pub(crate) fn item_mut(&mut self, id: NodeId) -> &mut T {
        &mut self.0[id as usize].item
    }

    pub(crate) fn items_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().map(|row| &mut row.item)
    }

    #[inline]
    pub(crate) fn get(&self, id: NodeId) -> Links {
        self.0[id as usize].links
    }

    /// Overwrites the links of a row. It panics if either is out of range.
    #[inline]
    pub(crate) fn set(&mut self, id: NodeId, links: Links) {
        assert!(self.has(links.newer) && self.has(links.older));
        self.0[id as usize].links = links;
    }

    /// Inserts a row as the older neighbour of `newer`.
    #[inline]
    pub(crate) fn link_after(&mut self, newer: NodeId, id: NodeId) {
        let older = self.get(newer).older;
        link_between(&mut self.0, newer, id, older);
    }

    /// Takes a row off its list, by joining its neighbours to each other. Its own links are left as they were.
    #[inline]
    pub(crate) fn unlink(&mut self, id: NodeId) {
        unlink(&mut self.0, id);
    }

    /// Does [`Self::unlink`] and [`Self::link_after`] in one step, and returns the row's item.
    #[inline(always)]
    pub(crate) fn relink(&mut self, newer: NodeId, id: NodeId) -> &mut T {
        let rows = self.0.as_mut_slice();
        // Both links are read before any store. Otherwise the processor would wait to learn where the stores go.
        let next = rows[newer as usize].links.older;
        let own = rows[id as usize].links.older;
        unlink(rows, id);
        link_between(rows, newer, id, std::hint::select_unpredictable(next == id, own, next));
        &mut rows[id as usize].item
    }

    /// Moves every row to its new id, and updates the links.
    pub(crate) fn compact(&mut self, renumbering: &Renumbering) {
        // The rows are taken out of `self`, so that a panic leaves no row with a bad link.
        let empty = self.0.allocator().new_vec();
        let mut rows = std::mem::replace(&mut self.0, empty);
        renumbering.retain_kept(&mut rows);
        let node_count = rows.len();
        for Row { links, .. } in &mut rows {
            *links = Links { newer: renumbering.new_id(links.newer), older: renumbering.new_id(links.older) };
            assert!((links.newer.max(links.older) as usize) < node_count);
        }
        self.0 = rows;
    }
}

fn link_between<T>(rows: &mut [Row<T>], newer: NodeId, id: NodeId, older: NodeId) {
    rows[id as usize].links = Links { newer, older };
    rows[newer as usize].links.older = id;
    // SAFETY: both callers read `older` from a row. Debug builds check it in `get_unchecked_mut`.
    unsafe { rows.get_unchecked_mut(older as usize).links.newer = id };
}

fn unlink<T>(rows: &mut [Row<T>], id: NodeId) {
    let Links { newer, older } = rows[id as usize].links;
    // SAFETY: both were read from a row.
    unsafe {
        rows.get_unchecked_mut(newer as usize).links.older = older;
        rows.get_unchecked_mut(older as usize).links.newer = newer;
    }
}

#[test]
#[should_panic(expected = "self.has")]
fn a_link_past_the_end_is_refused() {
    let mut lists = CircularLists::new(CacheAllocator::default());
    lists.push(());
    lists.set(0, Links { newer: 0, older: 1 });
}
