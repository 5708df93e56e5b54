//! The nodes of a cache, in one vector, linked into circular lists.
//!
//! Nodes refer to each other by 32-bit positions rather than pointers. That keeps a node at 32 bytes, and lets the
//! vector move when it grows. The first nodes are the heads of the lists. Any other is an entry, a ghost, the mark of
//! a cursor, or vacant. Vacant nodes are chained for reuse, and only `compact` gives their memory back.

use super::allocator::{CacheAllocator, bytes_of_vec};
use super::column::{Column, Renumbering};
use super::deferred::DeferredRings;
use super::history::History;
use super::rings::{Links, Row};
use super::slot::{List, MOST_HEADS, NodeId, USUAL_HEADS};
use crate::{Error, Key, KeyKind};

/// Ends the chain of vacant nodes; a head is never vacant.
const NO_VACANCY: NodeId = 0;

#[derive(Clone, Copy)]
pub struct Node<V> {
    bits: u64,
    pub value: V,
    /// `None` in a head, a cursor's mark and a vacant node.
    kind: Option<KeyKind>,
    pub list: List,
    /// For the policy to count with.
    pub uses: u8,
}

impl<V> Node<V> {
    pub fn has_key(&self, key: Key) -> bool {
        self.bits() == key.bits && self.kind == Some(key.kind)
    }

    pub fn kind(&self) -> Option<KeyKind> {
        self.kind
    }

    /// The key of an entry or a ghost.
    pub fn key(&self) -> Key {
        Key::new(self.kind.unwrap_or(KeyKind::Serial), self.bits())
    }

    /// The bits of the key; a mark counts its references here, and a vacant node has none.
    pub fn bits(&self) -> u64 {
        self.bits
    }

    pub fn set_bits(&mut self, bits: u64) {
        self.bits = bits;
    }

    pub fn set_key(&mut self, key: Key) {
        self.set_bits(key.bits);
        self.kind = Some(key.kind);
    }
}

pub fn heads(is_extended: bool) -> usize {
    if is_extended { MOST_HEADS } else { USUAL_HEADS }
}

pub struct Slab<V> {
    pub rings: DeferredRings<Node<V>>,
    pub(super) lengths: [u32; MOST_HEADS],
    first_vacant: NodeId,
    /// Whether it has every list, `used` and a history.
    is_extended: bool,
    /// When each entry was last used, by the policy's count.
    pub used: Column<u32>,
    /// What the history will know each `KeyKind::Address` key by. A slab in an arena has no such keys.
    pub tags: Column<u32>,
    has_tags: bool,
    /// Whether a cursor has ever put a mark in a list. Until then, the oldest node of a list is always an entry.
    pub has_marks: bool,
    pub history: History,
}

impl<V: Copy + Default> Slab<V> {
    pub fn new(is_extended: bool, heap: CacheAllocator) -> Self {
        Self {
            rings: DeferredRings::new(heap),
            lengths: [0; MOST_HEADS],
            first_vacant: NO_VACANCY,
            is_extended,
            used: Column::new(heap),
            tags: Column::new(heap),
            has_tags: is_extended && !heap.is_arena(),
            has_marks: false,
            history: History::new(heap),
        }
    }

    pub fn is_head(&self, slot: NodeId) -> bool {
        (slot as usize) < heads(self.is_extended)
    }

    pub fn bytes_for(is_extended: bool, span: usize) -> usize {
        let used = if is_extended { bytes_of_vec::<u32>(span) } else { 0 };
        bytes_of_vec::<Row<Node<V>>>(span).saturating_add(used)
    }

    /// With room for so many nodes, and ghosts in its history.
    pub fn copy_in(&self, span: usize, ghosts: usize, heap: CacheAllocator) -> Result<Self, Error> {
        Ok(Self {
            rings: self.rings.copy_in(span, heap)?,
            used: self.used.copy_in(if self.is_extended { span } else { 0 }, heap)?,
            tags: self.tags.copy_in(0, heap)?,
            history: self.history.copy_in(ghosts, heap)?,
            ..*self
        })
    }

    /// One more than the highest slot.
    pub fn span(&self) -> usize {
        self.rings.len()
    }

    /// Entries or ghosts on a list; marks do not count.
    pub fn len(&self, list: List) -> u32 {
        self.lengths[list as usize]
    }

    /// Entries on all lists.
    pub fn held(&self) -> u32 {
        List::HELD.into_iter().map(|list| self.len(list)).sum()
    }

    pub fn has_vacancy(&self) -> bool {
        self.first_vacant != NO_VACANCY
    }

    /// Makes sure of one vacant node, for `occupy` to take.
    pub fn reserve(&mut self) -> Result<(), Error> {
        if self.has_vacancy() {
            return Ok(());
        }
        let span = self.span().max(heads(self.is_extended)) + 1;
        i32::try_from(span).map_err(|_| Error::OutOfMemory)?;
        let more = span - self.span();
        self.rings.up_to_date().reserve(more)?;
        self.used.cover(if self.is_extended { span } else { 0 })?;
        self.tags.cover(if self.has_tags { span } else { 0 })?;
        for _ in self.span()..span {
            let value = V::default();
            self.rings.up_to_date().push(Node { bits: 0, value, kind: None, list: List::Recent, uses: 0 });
        }
        self.vacate(span as NodeId - 1);
        Ok(())
    }

    /// Takes a reserved node, which has no key, to be linked in.
    pub fn occupy(&mut self) -> NodeId {
        debug_assert!(self.has_vacancy());
        let slot = self.first_vacant;
        self.first_vacant = self.rings.up_to_date().get(slot).older;
        slot
    }

    /// Gives back a node that is on no list.
    pub fn vacate(&mut self, slot: NodeId) {
        self[slot].kind = None;
        self[slot].set_bits(0);
        self.rings.set(slot, Links { newer: NO_VACANCY, older: self.first_vacant });
        self.first_vacant = slot;
    }

    /// Makes a node the newest of a list, without changing the length of any list.
    #[inline(always)]
    pub fn relink(&mut self, list: List, slot: NodeId) -> &mut Node<V> {
        self.rings.up_to_date().relink(list.head(), slot)
    }

    /// The neighbours of a node in its list.
    pub fn links(&self, slot: NodeId) -> Links {
        self.rings.get(slot)
    }

    /// Adds a node as the newest of a list.
    #[inline]
    pub fn push(&mut self, list: List, slot: NodeId) {
        self.rings.up_to_date().link_after(list.head(), slot);
        self[slot].list = list;
        self.lengths[list as usize] += 1;
    }

    /// Takes a node off its list.
    #[inline]
    pub fn pull(&mut self, slot: NodeId) {
        self.rings.up_to_date().unlink(slot);
        let list = self[slot].list;
        self.lengths[list as usize] -= 1;
    }

    /// Makes a node the newest of a list, its own or another.
    #[inline]
    pub fn move_to(&mut self, list: List, slot: NodeId) {
        let from = std::mem::replace(&mut self[slot].list, list);
        self.lengths[from as usize] -= 1;
        self.lengths[list as usize] += 1;
        self.relink(list, slot);
    }

    /// The oldest node of a list, which may be a mark or its head.
    #[inline(always)]
    pub fn last(&mut self, list: List) -> Option<NodeId> {
        let rings = self.rings.up_to_date();
        rings.has(list.head()).then(|| rings.get(list.head()).newer)
    }

    /// The oldest node of a list that is not empty.
    #[inline]
    pub fn oldest(&mut self, list: List) -> NodeId {
        debug_assert!(self.len(list) > 0);
        let slot = self.rings.up_to_date().get(list.head()).newer;
        if self[slot].kind.is_some() { slot } else { self.oldest_past_marks(list) }
    }

    #[cold]
    fn oldest_past_marks(&mut self, list: List) -> NodeId {
        loop {
            let slot = self.rings.get(list.head()).newer;
            if self[slot].kind.is_some() {
                return slot;
            }
            self.redirect_mark(slot, list.head());
        }
    }

    /// The slots of all entries and ghosts.
    pub fn keyed_slots(&self) -> impl Iterator<Item = NodeId> + Clone {
        (0..self.span() as NodeId).filter(|&slot| self[slot].kind.is_some())
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        let nodes = self.rings.items_mut();
        nodes.filter(|node| node.kind.is_some() && !node.list.holds_ghosts()).map(|node| &mut node.value)
    }

    /// The slots that nodes would have with no vacancies between them.
    pub fn renumbering(&self) -> Result<Renumbering, Error> {
        let is_kept = |slot| self.is_head(slot) || self[slot].kind.is_some() || self[slot].bits() != 0;
        Renumbering::new((0..self.span() as NodeId).map(is_kept))
    }

    /// Panics unless every keyed node is linked both ways into the list that it names, and counted there. A
    /// pending move must be that of an entry of `List::Recent`, which must already read as the newest.
    pub fn check(&self) {
        if let Some(slot) = self.rings.pending() {
            assert!(self[slot].kind.is_some() && self[slot].list == List::Recent);
            assert_eq!(self.rings.get(List::Recent.head()).older, slot);
        }
        let mut linked = 0;
        for list in List::HELD.into_iter().chain(List::GHOSTS) {
            let (mut slot, mut length) = (list.head(), 0);
            while self.is_head(list.head()) && self.rings.has(slot) {
                let next = self.rings.get(slot).older;
                assert_eq!(self.rings.get(next).newer, slot);
                if next == list.head() {
                    break;
                }
                assert!(self[next].kind.is_none() || self[next].list == list);
                (slot, length) = (next, length + u32::from(self[next].kind.is_some()));
            }
            assert_eq!(length, self.len(list));
            linked += length as usize;
        }
        assert_eq!(linked, self.keyed_slots().count());
    }

    pub fn compact(&mut self, slots: &Renumbering) {
        self.rings.up_to_date().compact(slots);
        self.used.compact(slots);
        self.tags.compact(slots);
        self.history.shrink();
        self.first_vacant = NO_VACANCY;
    }
}

impl<V> Slab<V> {
    /// Unlike indexing, it cannot panic.
    pub fn get(&self, slot: NodeId) -> Option<&Node<V>> {
        self.rings.has(slot).then(|| self.rings.item(slot))
    }
}

impl<V> std::ops::Index<NodeId> for Slab<V> {
    type Output = Node<V>;

    fn index(&self, slot: NodeId) -> &Node<V> {
        self.rings.item(slot)
    }
}

impl<V> std::ops::IndexMut<NodeId> for Slab<V> {
    fn index_mut(&mut self, slot: NodeId) -> &mut Node<V> {
        self.rings.item_mut(slot)
    }
}

#[test]
fn a_node_with_two_table_indexes_takes_half_a_cache_line() {
    assert_eq!(size_of::<Row<Node<[i32; 2]>>>(), 32);
}
