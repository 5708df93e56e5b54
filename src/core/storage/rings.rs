//! The slab's rows: each an item, and the links of a circular list.
//!
//! Invariant: every link is the position of a row. Each method checks the slots that it is given, and
//! stores only those or links that it has read. So a link is followed without a check, which is most
//! of what moving an entry would cost. Debug builds check all the same.

use super::allocator::{CacheAllocator, CacheVec};
use super::column::Renumbering;
use super::slot::NodeId;
use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Links {
    pub newer: NodeId,
    pub older: NodeId,
}

#[derive(Clone, Copy)]
pub struct Row<T> {
    item: T,
    links: Links,
}

pub struct Rings<T>(CacheVec<Row<T>>);

impl<T> Rings<T> {
    pub fn new(heap: CacheAllocator) -> Self {
        Self(heap.new_vec())
    }

    pub fn reserve(&mut self, more: usize) -> Result<(), Error> {
        Ok(self.0.try_reserve(more)?)
    }

    pub fn copy_in(&self, span: usize, heap: CacheAllocator) -> Result<Self, Error>
    where
        T: Copy,
    {
        heap.copy_of(&self.0, span).map(Self)
    }

    /// Adds a row that is a ring of its own.
    pub fn push(&mut self, item: T) {
        let slot = self.0.len() as NodeId;
        self.0.push(Row { item, links: Links { newer: slot, older: slot } });
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn has(&self, slot: NodeId) -> bool {
        (slot as usize) < self.0.len()
    }

    #[inline]
    pub fn item(&self, slot: NodeId) -> &T {
        &self.0[slot as usize].item
    }

    #[inline]
    pub fn item_mut(&mut self, slot: NodeId) -> &mut T {
        &mut self.0[slot as usize].item
    }

    pub fn items_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().map(|row| &mut row.item)
    }

    #[inline]
    pub fn get(&self, slot: NodeId) -> Links {
        self.0[slot as usize].links
    }

    #[inline]
    pub fn set(&mut self, slot: NodeId, links: Links) {
        assert!(self.has(links.newer) && self.has(links.older));
        self.0[slot as usize].links = links;
    }

    /// Links a row in as the next older than `newer`.
    #[inline]
    pub fn link_after(&mut self, newer: NodeId, slot: NodeId) {
        let older = self.get(newer).older;
        link_between(&mut self.0, newer, slot, older);
    }

    /// Joins a row's neighbours to each other.
    #[inline]
    pub fn unlink(&mut self, slot: NodeId) {
        unlink(&mut self.0, slot);
    }

    /// `unlink` and `link_after` in one.
    #[inline(always)]
    pub fn relink(&mut self, newer: NodeId, slot: NodeId) -> &mut T {
        let rows = self.0.as_mut_slice();
        // Read before any store, or the processor waits to learn where those go.
        let (next, own) = (rows[newer as usize].links.older, rows[slot as usize].links.older);
        unlink(rows, slot);
        link_between(rows, newer, slot, std::hint::select_unpredictable(next == slot, own, next));
        &mut rows[slot as usize].item
    }

    pub fn compact(&mut self, slots: &Renumbering) {
        // Taken out, so that a panic leaves no row with a bad link.
        let empty = self.0.allocator().new_vec();
        let mut rows = std::mem::replace(&mut self.0, empty);
        slots.pack(&mut rows);
        let span = rows.len();
        for Row { links, .. } in &mut rows {
            *links = Links { newer: slots.of(links.newer), older: slots.of(links.older) };
            assert!((links.newer.max(links.older) as usize) < span);
        }
        self.0 = rows;
    }
}

fn link_between<T>(rows: &mut [Row<T>], newer: NodeId, slot: NodeId, older: NodeId) {
    rows[slot as usize].links = Links { newer, older };
    rows[newer as usize].links.older = slot;
    // SAFETY: both callers read `older` from a row. Debug builds check it in `get_unchecked_mut`.
    unsafe { rows.get_unchecked_mut(older as usize).links.newer = slot };
}

fn unlink<T>(rows: &mut [Row<T>], slot: NodeId) {
    let Links { newer, older } = rows[slot as usize].links;
    // SAFETY: both were read from a row.
    unsafe {
        rows.get_unchecked_mut(newer as usize).links.older = older;
        rows.get_unchecked_mut(older as usize).links.newer = newer;
    }
}

#[test]
#[should_panic(expected = "self.has")]
fn a_link_past_the_end_is_refused() {
    let mut rings = Rings::new(CacheAllocator::default());
    rings.push(());
    rings.set(0, Links { newer: 0, older: 1 });
}
