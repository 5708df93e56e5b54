//! Deferred promotion: a hit moves its node to the front of the LRU list one call late.
//!
//! Moving a node stores to addresses that come from the lookup that has just found it. The processor holds back
//! the loads of the next lookup until it knows those addresses, so consecutive hits cannot overlap. A hit
//! therefore only records its node, and moves the node of the hit before, whose address has long been known.
//!
//! The price is that the stored links can be one move out of date, and this file is the only code that may know
//! it. **Every call that can observe or change the order sees the exact LRU order.** The compiler enforces
//! this, because the links are private and every access goes through one of two methods:
//!
//! - [`DeferredRings::up_to_date`] makes the pending move, and then lends out the links.
//! - [`DeferredRings::get`] changes nothing, and returns the links that a node will have after that move.

use super::allocator::CacheAllocator;
use super::rings::{Links, Rings};
use super::slot::{List, NodeId};
use crate::Error;

/// Means that no move is pending. It lies past every row, so the bounds check also tests for it.
const NO_PENDING_MOVE: NodeId = NodeId::MAX;

/// [`Rings`] in which one move to the front of `List::Recent` may be pending.
pub struct DeferredRings<T> {
    rings: Rings<T>,
    /// The node that was used last, if it is still linked at its old position.
    pending: NodeId,
}

impl<T> DeferredRings<T> {
    pub fn new(heap: CacheAllocator) -> Self {
        Self { rings: Rings::new(heap), pending: NO_PENDING_MOVE }
    }

    /// Makes a node of `List::Recent` the newest of that list. It cannot panic once the list exists.
    #[inline(always)]
    pub fn promote(&mut self, slot: NodeId) {
        let previous = std::mem::replace(&mut self.pending, slot);
        if self.rings.has(previous) {
            self.rings.relink(List::Recent.head(), previous);
        }
    }

    /// The rings with every node in its true position.
    #[inline(always)]
    pub fn up_to_date(&mut self) -> &mut Rings<T> {
        if self.pending != NO_PENDING_MOVE {
            self.promote(NO_PENDING_MOVE);
        }
        &mut self.rings
    }

    /// The true neighbours of a node.
    #[inline(always)]
    pub fn get(&self, slot: NodeId) -> Links {
        if self.pending == NO_PENDING_MOVE { self.rings.get(slot) } else { self.links_after_move(slot) }
    }

    /// Overwrites the links of a node, once the pending move has been made.
    #[inline]
    pub fn set(&mut self, slot: NodeId, links: Links) {
        self.up_to_date().set(slot, links);
    }

    #[cold]
    fn links_after_move(&self, slot: NodeId) -> Links {
        let head = List::Recent.head();
        let stored = self.rings.get(slot);
        let first = self.rings.get(head).older;
        if self.pending == first {
            return stored;
        }
        if slot == self.pending {
            return Links { newer: head, older: first };
        }
        // The node leaves a gap that its neighbours close, and goes between the head and the first node.
        let gap = self.rings.get(self.pending);
        let across_gap = |link, beyond| if link == self.pending { beyond } else { link };
        Links {
            newer: if slot == first { self.pending } else { across_gap(stored.newer, gap.newer) },
            older: if slot == head { self.pending } else { across_gap(stored.older, gap.older) },
        }
    }

    /// The node whose move is pending, for the invariant check.
    pub fn pending(&self) -> Option<NodeId> {
        (self.pending != NO_PENDING_MOVE).then_some(self.pending)
    }

    /// A copy in another heap, with room for `span` rows.
    pub fn copy_in(&self, span: usize, heap: CacheAllocator) -> Result<Self, Error>
    where
        T: Copy,
    {
        Ok(Self { rings: self.rings.copy_in(span, heap)?, pending: self.pending })
    }
}

/// These do not depend on the order.
impl<T> DeferredRings<T> {
    pub fn len(&self) -> usize {
        self.rings.len()
    }

    #[inline]
    pub fn has(&self, slot: NodeId) -> bool {
        self.rings.has(slot)
    }

    #[inline]
    pub fn item(&self, slot: NodeId) -> &T {
        self.rings.item(slot)
    }

    #[inline]
    pub fn item_mut(&mut self, slot: NodeId) -> &mut T {
        self.rings.item_mut(slot)
    }

    pub fn items_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.rings.items_mut()
    }
}

#[test]
fn a_pending_move_reads_the_same_as_one_that_was_made() {
    for length in 1..=4 {
        for promoted in 1..=length {
            let mut deferred = DeferredRings::new(CacheAllocator::default());
            let rings = deferred.up_to_date();
            (0..=length).for_each(|_| rings.push(()));
            (1..=length).for_each(|slot| rings.link_after(List::Recent.head(), slot));
            deferred.promote(promoted);

            let predicted: Vec<_> = (0..=length).map(|slot| deferred.get(slot)).collect();
            let rings = deferred.up_to_date();
            assert_eq!(rings.get(List::Recent.head()).older, promoted);
            assert_eq!(predicted, (0..=length).map(|slot| rings.get(slot)).collect::<Vec<_>>());
        }
    }
}
