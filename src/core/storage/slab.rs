//! The nodes of a cache, in one vector, linked into circular lists.
//!
//! Allocating each node by itself would cost a call to the allocator for each insertion, and two pointers for its
//! links. Here nodes refer to each other by 32-bit ids. That keeps a node at 32 bytes, and lets the vector move
//! when it grows. The price is that free nodes are only chained for reuse, until [`Slab::compact`] gives their
//! memory back.
//!
//! ```text
//!        older          older                 older
//!   head -----> newest -------> ... oldest --------> head       (`newer` links run the other way)
//! ```
//!
//! | A node is | Its `kind` | Its `bits` |
//! | --- | --- | --- |
//! | The head of a list (the lowest ids) | `None` | Zero |
//! | An entry, or a ghost if it is on a ghost list | That of its key | Those of its key |
//! | The marker of a [cursor](super::cursor) | `None` | Its reference count |
//! | Free | `None` | Zero |

use super::allocator::{CacheAllocator, bytes_of_vec};
use super::circular_lists::{Links, Row};
use super::column::{Column, Renumbering};
use super::deferred::DeferredLists;
use super::history::History;
use super::list::{BASIC_HEADS, List, MAX_HEADS, NodeId};
use crate::{Error, Key, KeyKind};

/// Ends the chain of free nodes. It is the id of a head, which is never free.
const NO_FREE_NODE: NodeId = 0;

/// A node without its links. The key is stored as two fields, so that its kind shares a word with the small ones.
#[derive(Clone, Copy)]
pub(crate) struct Node<V> {
    bits: u64,
    pub(crate) value: V,
    /// The kind of the key. It is `None` in a head, a marker and a free node.
    kind: Option<KeyKind>,
    /// The list that an entry or a ghost is on.
    pub(crate) list: List,
    /// A count of uses, which belongs to the policy.
    pub(crate) uses: u8,
}

impl<V> Node<V> {
    pub(crate) fn has_key(&self, key: Key) -> bool {
        self.bits() == key.bits && self.kind == Some(key.kind)
    }

    pub(crate) fn kind(&self) -> Option<KeyKind> {
        self.kind
    }

    /// Returns the key of an entry or a ghost. The result means nothing for any other node.
    pub(crate) fn key(&self) -> Key {
        Key::new(self.kind.unwrap_or(KeyKind::Serial), self.bits())
    }

    /// Returns the bits of the key, or the reference count of a marker. It is zero in a free node.
    pub(crate) fn bits(&self) -> u64 {
        self.bits
    }

    pub(crate) fn set_bits(&mut self, bits: u64) {
        self.bits = bits;
    }

    pub(crate) fn set_key(&mut self, key: Key) {
        self.set_bits(key.bits);
        self.kind = Some(key.kind);
    }
}

/// Returns the number of lists in a slab, each of which has one node as its head.
pub(crate) fn head_count(is_extended: bool) -> usize {
    if is_extended { MAX_HEADS } else { BASIC_HEADS }
}

/// All the nodes of a cache, and what the policy keeps for each.
pub(crate) struct Slab<V> {
    /// The nodes and their links, by node id.
    pub(crate) lists: DeferredLists<Node<V>>,
    /// The number of entries or ghosts on each list.
    lengths: [u32; MAX_HEADS],
    /// The start of the chain of free nodes, which continues through their `older` links.
    first_free: NodeId,
    /// Whether the slab has what `"auto"` needs: four more lists, `last_used` and a history.
    is_extended: bool,
    /// The time at which each entry was last used, on the policy's clock.
    pub(crate) last_used: Column<u32>,
    /// The hash by which the history will know each [`KeyKind::Address`] key. It is stored because the key's text
    /// is not at hand when the entry is evicted. It is unrelated to [`crate::WriteOptions::tag`].
    pub(crate) history_tags: Column<u32>,
    /// Whether `history_tags` is in use. A slab in an arena has no address keys, and does not need it.
    has_history_tags: bool,
    /// Whether a cursor has ever put a marker on a list. Until then, the oldest node of a list is never a marker.
    pub(crate) has_markers: bool,
    pub(crate) history: History,
}

impl<V: Copy + Default> Slab<V> {
    pub(crate) fn new(is_extended: bool, allocator: CacheAllocator) -> Self {
        Self {
            lists: DeferredLists::new(allocator),
            lengths: [0; MAX_HEADS],
            first_free: NO_FREE_NODE,
            is_extended,
            last_used: Column::new(allocator),
            history_tags: Column::new(allocator),
            has_history_tags: is_extended && !allocator.is_arena(),
            has_markers: false,
            history: History::new(allocator),
        }
    }

    pub(crate) fn is_head(&self, id: NodeId) -> bool {
        (id as usize) < head_count(self.is_extended)
    }

    /// Returns the bytes that so many nodes take in an arena, without the history.
    pub(crate) fn bytes_for(is_extended: bool, node_count: usize) -> usize {
        let last_used = if is_extended { bytes_of_vec::<u32>(node_count) } else { 0 };
        bytes_of_vec::<Row<Node<V>>>(node_count).saturating_add(last_used)
    }

    /// Returns a copy in the given allocator, with room for so many nodes, and for so many ghosts in its history.
    pub(crate) fn copy_in(
        &self,
        node_count: usize,
        ghosts: usize,
        allocator: CacheAllocator,
    ) -> Result<Self, Error> {
        Ok(Self {
            lists: self.lists.copy_in(node_count, allocator)?,
            last_used: self.last_used.copy_in(if self.is_extended { node_count } else { 0 }, allocator)?,
            history_tags: self.history_tags.copy_in(0, allocator)?,
            history: self.history.copy_in(ghosts, allocator)?,
            ..*self
        })
    }

    /// Returns the number of nodes of every sort, including free ones. All node ids are below it.
    pub(crate) fn node_count(&self) -> usize {
        self.lists.len()
    }

    /// Returns the number of entries or ghosts on a list. Markers do not count.
    pub(crate) fn len(&self, list: List) -> u32 {
        self.lengths[list as usize]
    }

    /// Returns the number of entries on all lists.
    pub(crate) fn entry_count(&self) -> u32 {
        List::ENTRY_LISTS.into_iter().map(|list| self.len(list)).sum()
    }

    pub(crate) fn has_free_node(&self) -> bool {
        self.first_free != NO_FREE_NODE
    }

    /// Makes sure that there is a free node for [`Self::allocate`] to take. The first call also makes the heads.
    pub(crate) fn reserve(&mut self) -> Result<(), Error> {
        if self.has_free_node() {
            return Ok(());
        }
        let node_count = self.node_count().max(head_count(self.is_extended)) + 1;
        i32::try_from(node_count).map_err(|_| Error::OutOfMemory)?;
        let more = node_count - self.node_count();
        self.lists.up_to_date().reserve(more)?;
        self.last_used.ensure_len(if self.is_extended { node_count } else { 0 })?;
        self.history_tags.ensure_len(if self.has_history_tags { node_count } else { 0 })?;
        for _ in self.node_count()..node_count {
            let value = V::default();
            self.lists.up_to_date().push(Node { bits: 0, value, kind: None, list: List::Recent, uses: 0 });
        }
        self.free(node_count as NodeId - 1);
        Ok(())
    }

    /// Takes the free node that was reserved. It has no key, and is on no list.
    pub(crate) fn allocate(&mut self) -> NodeId {
        debug_assert!(self.has_free_node());
        let id = self.first_free;
        self.first_free = self.lists.up_to_date().get(id).older;
        id
    }

    /// Gives back a node, which must be on no list.
    pub(crate) fn free(&mut self, id: NodeId) {
        self[id].kind = None;
        self[id].set_bits(0);
        self.lists.set(id, Links { newer: NO_FREE_NODE, older: self.first_free });
        self.first_free = id;
    }

    /// Makes a node the newest of a list. It changes only links, which is enough if the node is already on that
    /// list. For another list, use [`Self::move_to`], which also updates `list` and the lengths.
    #[inline(always)]
    pub(crate) fn relink(&mut self, list: List, id: NodeId) -> &mut Node<V> {
        self.lists.up_to_date().relink(list.head(), id)
    }

    /// Returns the neighbours of a node on its list.
    pub(crate) fn links(&self, id: NodeId) -> Links {
        self.lists.get(id)
    }

    /// Adds a node as the newest of a list.
    #[inline]
    pub(crate) fn push_newest(&mut self, list: List, id: NodeId) {
        self.lists.up_to_date().link_after(list.head(), id);
        self[id].list = list;
        self.lengths[list as usize] += 1;
    }

    /// Takes a node off its list.
    #[inline]
    pub(crate) fn unlink(&mut self, id: NodeId) {
        self.lists.up_to_date().unlink(id);
        let list = self[id].list;
        self.lengths[list as usize] -= 1;
    }

    /// Makes a node the newest of a list, its own or another.
    #[inline]
    pub(crate) fn move_to(&mut self, list: List, id: NodeId) {
        let from = std::mem::replace(&mut self[id].list, list);
        self.lengths[from as usize] -= 1;
        self.lengths[list as usize] += 1;
        self.relink(list, id);
    }

    /// Returns the node at the old end of a list, which may be a marker or the head itself. It is `None` if the
    /// slab has no heads yet.
    #[inline(always)]
    pub(crate) fn oldest_node(&mut self, list: List) -> Option<NodeId> {
        let lists = self.lists.up_to_date();
        if lists.has(list.head()) { Some(lists.get(list.head()).newer) } else { None }
    }

    /// Returns the oldest entry or ghost of a list, which must not be empty.
    #[inline]
    pub(crate) fn oldest(&mut self, list: List) -> NodeId {
        debug_assert!(self.len(list) > 0);
        let id = self.lists.up_to_date().get(list.head()).newer;
        if self[id].kind.is_some() { id } else { self.oldest_past_markers(list) }
    }

    /// Takes the markers off the old end of a list, and returns the oldest entry. The iterations that own those
    /// markers have nothing left to visit on this list.
    #[cold]
    fn oldest_past_markers(&mut self, list: List) -> NodeId {
        loop {
            let id = self.lists.get(list.head()).newer;
            if self[id].kind.is_some() {
                return id;
            }
            self.redirect_marker(id, list.head());
        }
    }

    /// Returns the ids of all entries and ghosts.
    pub(crate) fn keyed_ids(&self) -> impl Iterator<Item = NodeId> + Clone {
        (0..self.node_count() as NodeId).filter(|&id| self[id].kind.is_some())
    }

    /// Returns the value of every entry.
    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        let nodes = self.lists.items_mut();
        nodes.filter(|node| node.kind.is_some() && !node.list.holds_ghosts()).map(|node| &mut node.value)
    }

    /// Returns the ids that the nodes would have with no free nodes between them.
    pub(crate) fn renumbering(&self) -> Result<Renumbering, Error> {
        // A marker has no kind, but its bits are a reference count above zero.
        let is_kept = |id| self.is_head(id) || self[id].kind.is_some() || self[id].bits() != 0;
        Renumbering::new((0..self.node_count() as NodeId).map(is_kept))
    }

    /// Panics unless every keyed node is linked both ways into the list that it names, and counted there. A
    /// pending move must be that of an entry of `List::Recent`, which must already read as the newest.
    pub(crate) fn check(&self) {
        if let Some(id) = self.lists.pending() {
            assert!(self[id].kind.is_some() && self[id].list == List::Recent);
            assert_eq!(self.lists.get(List::Recent.head()).older, id);
        }
        let mut linked = 0;
        for list in List::ENTRY_LISTS.into_iter().chain(List::GHOST_LISTS) {
            let mut id = list.head();
            let mut length = 0;
            while self.is_head(list.head()) && self.lists.has(id) {
                let next = self.lists.get(id).older;
                assert_eq!(self.lists.get(next).newer, id);
                if next == list.head() {
                    break;
                }
                assert!(self[next].kind.is_none() || self[next].list == list);
                id = next;
                length += u32::from(self[next].kind.is_some());
            }
            assert_eq!(length, self.len(list));
            linked += length as usize;
        }
        assert_eq!(linked, self.keyed_ids().count());
    }

    /// Moves every node to its new id, and gives back the memory of the free ones.
    pub(crate) fn compact(&mut self, renumbering: &Renumbering) {
        self.lists.up_to_date().compact(renumbering);
        self.last_used.compact(renumbering);
        self.history_tags.compact(renumbering);
        self.history.shrink();
        self.first_free = NO_FREE_NODE;
    }
}

impl<V> Slab<V> {
    /// Returns a node, if the id is in range. Unlike indexing, it cannot panic.
    pub(crate) fn get(&self, id: NodeId) -> Option<&Node<V>> {
        if self.lists.has(id) { Some(self.lists.item(id)) } else { None }
    }
}

impl<V> std::ops::Index<NodeId> for Slab<V> {
    type Output = Node<V>;

    fn index(&self, id: NodeId) -> &Node<V> {
        self.lists.item(id)
    }
}

impl<V> std::ops::IndexMut<NodeId> for Slab<V> {
    fn index_mut(&mut self, id: NodeId) -> &mut Node<V> {
        self.lists.item_mut(id)
    }
}

/// The repair of the lists after a process died while it was moving an entry.
///
/// A read of a shared cache moves one entry within its list or to another list of entries. If the reader is killed
/// part of the way through, that entry may be half linked and the lengths may be wrong, but every node still has
/// its key and value. The repair follows the `older` links, which keep the order of all other entries, and derives
/// the rest. It takes O(n) time and no memory, and it can itself be interrupted and run again.
impl<V: Copy + Default> Slab<V> {
    /// Links every entry into one list, and counts the lists again. The slab must have no cursors.
    pub(crate) fn repair_lists(&mut self) {
        let ids = 0..self.node_count() as NodeId;
        // An entry that is its own newer neighbour has not been reached yet.
        for id in ids.clone() {
            if self.is_entry(id) {
                self.set_newer(id, id);
            }
        }
        for list in List::ENTRY_LISTS {
            if self.is_head(list.head()) && self.lists.has(list.head()) {
                self.repair_list(list);
            }
        }
        for id in ids {
            if self.is_unreached(id) {
                self.push_newest(self[id].list, id);
            }
        }
    }

    /// Takes the entries that the list's `older` links lead to, and closes the list behind the last of them.
    fn repair_list(&mut self, list: List) {
        let mut last = list.head();
        let mut length = 0;
        loop {
            let next = self.lists.get(last).older;
            if !self.is_unreached(next) {
                break;
            }
            self.set_newer(next, last);
            self[next].list = list;
            length += 1;
            last = next;
        }
        self.lists.set(last, Links { older: list.head(), ..self.lists.get(last) });
        self.set_newer(list.head(), last);
        self.lengths[list as usize] = length;
    }

    /// Whether the node is an entry, rather than a ghost, a head, a marker or a free node.
    pub(crate) fn is_entry(&self, id: NodeId) -> bool {
        self[id].kind().is_some() && !self[id].list.holds_ghosts()
    }

    /// Whether the node is an entry that the repair has not yet put on a list.
    fn is_unreached(&self, id: NodeId) -> bool {
        self.is_entry(id) && self.lists.get(id).newer == id
    }

    fn set_newer(&mut self, id: NodeId, newer: NodeId) {
        self.lists.set(id, Links { newer, ..self.lists.get(id) });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LISTS: [List; 2] = [List::Recent, List::Frequent];
    const ENTRIES: i64 = 6;

    fn filled() -> Slab<()> {
        let mut slab = Slab::new(false, CacheAllocator::default());
        for number in 0..ENTRIES {
            slab.reserve().unwrap();
            let id = slab.allocate();
            slab[id].set_key(Key::integer(number));
            slab.push_newest(LISTS[number as usize % 2], id);
        }
        slab
    }

    fn order_of(slab: &Slab<()>, list: List) -> Vec<NodeId> {
        let older = |&id: &NodeId| Some(slab.lists.get(id).older);
        std::iter::successors(Some(list.head()), older).skip(1).take_while(|&id| id != list.head()).collect()
    }

    /// Copies any subset of the links that a move changes, so it covers every order in which they could be stored.
    #[test]
    fn every_entry_survives_any_part_of_a_move() {
        for (id, list) in filled().keyed_ids().flat_map(|id| LISTS.map(|list| (id, list))) {
            let mut moved = filled();
            moved.move_to(list, id);
            for stores in 0..1 << 7 {
                let mut slab = filled();
                let mut is_stored = (0..).map(|bit| stores >> bit & 1 == 1);
                for row in 0..slab.node_count() as NodeId {
                    let old = slab.lists.get(row);
                    let new = moved.lists.get(row);
                    let mut pick = |old, new| if old != new && is_stored.next().unwrap() { new } else { old };
                    let links =
                        Links { newer: pick(old.newer, new.newer), older: pick(old.older, new.older) };
                    slab.lists.set(row, links);
                }
                if is_stored.next().unwrap() {
                    slab[id].list = list;
                }
                slab.repair_lists();
                slab.check();
                assert_eq!(slab.entry_count(), ENTRIES as u32);
            }
        }
    }

    #[test]
    fn sound_lists_keep_their_order() {
        let mut slab = filled();
        slab.repair_lists();
        assert_eq!(LISTS.map(|list| order_of(&slab, list)), LISTS.map(|list| order_of(&filled(), list)));
    }

    #[test]
    fn a_node_with_two_table_indexes_takes_half_a_cache_line() {
        assert_eq!(size_of::<Row<Node<[i32; 2]>>>(), 32);
    }
}
