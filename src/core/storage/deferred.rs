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
//! - [`DeferredLists::up_to_date`] makes the pending move, and then lends out the links.
//! - [`DeferredLists::get`] changes nothing, and returns the links that a node will have after that move.

use super::allocator::CacheAllocator;
use super::circular_lists::{CircularLists, Links};
use super::list::{List, NodeId};
use crate::Error;

/// Means that no move is pending. It lies past every row, so the bounds check also tests for it.
const NO_PENDING_MOVE: NodeId = NodeId::MAX;

/// [`CircularLists`] in which one move to the front of `List::Recent` may be pending.
pub(crate) struct DeferredLists<T> {
    lists: CircularLists<T>,
    /// The node that was used last, if it is still linked at its old position.
    pending: NodeId,
}

impl<T> DeferredLists<T> {
    pub(crate) fn new(allocator: CacheAllocator) -> Self {
        Self { lists: CircularLists::new(allocator), pending: NO_PENDING_MOVE }
    }

    /// Makes a node of `List::Recent` the newest of that list. It cannot panic once the list exists.
    #[inline(always)]
    pub(crate) fn promote(&mut self, id: NodeId) {
        let previous = std::mem::replace(&mut self.pending, id);
        if self.lists.has(previous) {
            self.lists.relink(List::Recent.head(), previous);
        }
    }

    /// Makes the pending move, and returns the lists with every node in its true position.
    #[inline(always)]
    pub(crate) fn up_to_date(&mut self) -> &mut CircularLists<T> {
        if self.pending != NO_PENDING_MOVE {
            self.promote(NO_PENDING_MOVE);
        }
        &mut self.lists
    }

    /// Returns the true neighbours of a node.
    #[inline(always)]
    pub(crate) fn get(&self, id: NodeId) -> Links {
        if self.pending == NO_PENDING_MOVE { self.lists.get(id) } else { self.links_after_move(id) }
    }

    /// Overwrites the links of a node, once the pending move has been made.
    #[inline]
    pub(crate) fn set(&mut self, id: NodeId, links: Links) {
        self.up_to_date().set(id, links);
    }

    /// Works out the links that a node will have once the pending move has been made.
    #[cold]
    fn links_after_move(&self, id: NodeId) -> Links {
        let head = List::Recent.head();
        let stored = self.lists.get(id);
        let first = self.lists.get(head).older;
        if self.pending == first {
            return stored;
        }
        if id == self.pending {
            return Links { newer: head, older: first };
        }
        // The node leaves a gap that its neighbours close, and goes between the head and the first node.
        let gap = self.lists.get(self.pending);
        let across_gap = |link, beyond| if link == self.pending { beyond } else { link };
        Links {
            newer: if id == first { self.pending } else { across_gap(stored.newer, gap.newer) },
            older: if id == head { self.pending } else { across_gap(stored.older, gap.older) },
        }
    }

    /// Returns the node whose move is pending, for the invariant check.
    pub(crate) fn pending(&self) -> Option<NodeId> {
        (self.pending != NO_PENDING_MOVE).then_some(self.pending)
    }

    /// Returns a copy in the given allocator, with room for `node_count` rows.
    pub(crate) fn copy_in(&self, node_count: usize, allocator: CacheAllocator) -> Result<Self, Error>
    where
        T: Copy,
    {
        Ok(Self { lists: self.lists.copy_in(node_count, allocator)?, pending: self.pending })
    }
}

/// These methods do not depend on the order.
impl<T> DeferredLists<T> {
    pub(crate) fn len(&self) -> usize {
        self.lists.len()
    }

    #[inline]
    pub(crate) fn has(&self, id: NodeId) -> bool {
        self.lists.has(id)
    }

    #[inline]
    pub(crate) fn item(&self, id: NodeId) -> &T {
        self.lists.item(id)
    }

    #[inline]
    pub(crate) fn item_mut(&mut self, id: NodeId) -> &mut T {
        self.lists.item_mut(id)
    }

    pub(crate) fn items_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.lists.items_mut()
    }
}

#[test]
fn a_pending_move_reads_the_same_as_one_that_was_made() {
    for length in 1..=4 {
        for promoted in 1..=length {
            let mut deferred = DeferredLists::new(CacheAllocator::default());
            let lists = deferred.up_to_date();
            (0..=length).for_each(|_| lists.push(()));
            (1..=length).for_each(|id| lists.link_after(List::Recent.head(), id));
            deferred.promote(promoted);

            let predicted: Vec<_> = (0..=length).map(|id| deferred.get(id)).collect();
            let lists = deferred.up_to_date();
            assert_eq!(lists.get(List::Recent.head()).older, promoted);
            assert_eq!(predicted, (0..=length).map(|id| lists.get(id)).collect::<Vec<_>>());
        }
    }
}
