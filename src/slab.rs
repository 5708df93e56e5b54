//! Nodes in one vector, threaded on circular lists.

use crate::column::Renumbering;
use crate::{Error, Key, Kind};

/// A node's position in the slab. The first slots are the heads of the lists.
pub type Slot = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum List {
    Recent,
    Frequent,
    RecentGhosts,
    FrequentGhosts,
}

impl List {
    pub const ALL: [Self; 4] = [Self::Recent, Self::Frequent, Self::RecentGhosts, Self::FrequentGhosts];
    /// The lists that hold entries, in the order of iteration.
    pub const HELD: [Self; 2] = [Self::Frequent, Self::Recent];
    pub const GHOSTS: [Self; 2] = [Self::RecentGhosts, Self::FrequentGhosts];

    #[inline]
    pub fn head(self) -> Slot {
        self as Slot
    }

    #[inline]
    pub fn holds_ghosts(self) -> bool {
        matches!(self, Self::RecentGhosts | Self::FrequentGhosts)
    }
}

const HEADS: usize = List::ALL.len();
/// Ends the chain of vacant nodes; a head is never vacant.
const NO_VACANCY: Slot = 0;

#[inline]
pub fn is_head(slot: Slot) -> bool {
    (slot as usize) < HEADS
}

/// Aligned to four bytes, which saves four in every node.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Bits(u64);

#[derive(Clone, Copy)]
pub struct Node<V> {
    bits: Bits,
    pub newer: Slot,
    pub older: Slot,
    pub value: V,
    /// `None` in a head, a cursor's mark and a vacant node.
    kind: Option<Kind>,
    pub list: List,
    /// For the policy to count with.
    pub uses: u8,
    vacant: bool,
}

impl<V> Node<V> {
    #[inline]
    pub fn has_key(&self, key: Key) -> bool {
        self.bits() == key.bits && self.kind == Some(key.kind)
    }

    #[inline]
    pub fn kind(&self) -> Option<Kind> {
        self.kind
    }

    /// The bits of the key; a mark counts its references here.
    #[inline]
    pub fn bits(&self) -> u64 {
        self.bits.0
    }

    #[inline]
    pub fn set_bits(&mut self, bits: u64) {
        self.bits = Bits(bits);
    }

    #[inline]
    pub fn set_key(&mut self, key: Key) {
        self.set_bits(key.bits);
        self.kind = Some(key.kind);
    }
}

pub struct Slab<V> {
    nodes: Vec<Node<V>>,
    lengths: [u32; HEADS],
    first_vacant: Slot,
}

impl<V: Copy + Default> Slab<V> {
    pub fn new() -> Self {
        Self { nodes: Vec::new(), lengths: [0; HEADS], first_vacant: NO_VACANCY }
    }

    fn blank(slot: Slot) -> Node<V> {
        Node {
            bits: Bits(0),
            newer: slot,
            older: slot,
            value: V::default(),
            kind: None,
            list: List::Recent,
            uses: 0,
            vacant: false,
        }
    }

    /// One more than the highest slot.
    #[inline]
    pub fn span(&self) -> usize {
        self.nodes.len()
    }

    /// Entries or ghosts on a list; marks do not count.
    #[inline]
    pub fn len(&self, list: List) -> u32 {
        self.lengths[list as usize]
    }

    /// Entries on all lists.
    #[inline]
    pub fn held(&self) -> u32 {
        self.len(List::Recent) + self.len(List::Frequent)
    }

    /// Makes sure of one vacant node, for `occupy` to take.
    #[inline]
    pub fn reserve(&mut self) -> Result<(), Error> {
        if self.first_vacant == NO_VACANCY { self.grow() } else { Ok(()) }
    }

    #[cold]
    fn grow(&mut self) -> Result<(), Error> {
        if self.nodes.is_empty() {
            self.nodes.try_reserve(2 * HEADS)?;
            self.nodes.extend(List::ALL.map(|list| Self::blank(list.head())));
        }
        let slot = i32::try_from(self.nodes.len()).map_err(|_| Error::OutOfMemory)? as Slot;
        self.nodes.try_reserve(1)?;
        self.nodes.push(Self::blank(slot));
        self.vacate(slot);
        Ok(())
    }

    /// Takes a reserved node. It has no key and is on no list.
    #[inline]
    pub fn occupy(&mut self) -> Slot {
        let slot = self.first_vacant;
        debug_assert_ne!(slot, NO_VACANCY, "no node was reserved");
        let node = &mut self.nodes[slot as usize];
        self.first_vacant = node.older;
        node.vacant = false;
        slot
    }

    /// Gives back a node that is on no list.
    #[inline]
    pub fn vacate(&mut self, slot: Slot) {
        let node = &mut self.nodes[slot as usize];
        node.kind = None;
        node.vacant = true;
        node.older = self.first_vacant;
        self.first_vacant = slot;
    }

    /// Links a node in as the next older than `newer`, without counting it.
    #[inline]
    pub fn link_after(&mut self, newer: Slot, slot: Slot) {
        let nodes = self.nodes.as_mut_slice();
        let older = std::mem::replace(&mut nodes[newer as usize].older, slot);
        nodes[older as usize].newer = slot;
        let node = &mut nodes[slot as usize];
        (node.newer, node.older) = (newer, older);
    }

    /// Joins a node's neighbours to each other, without counting it.
    #[inline]
    pub fn unlink(&mut self, slot: Slot) {
        let nodes = self.nodes.as_mut_slice();
        let Node { newer, older, .. } = nodes[slot as usize];
        nodes[newer as usize].older = older;
        nodes[older as usize].newer = newer;
    }

    /// Adds a node as the newest of a list.
    #[inline]
    pub fn push(&mut self, list: List, slot: Slot) {
        self.link_after(list.head(), slot);
        self[slot].list = list;
        self.lengths[list as usize] += 1;
    }

    /// Takes a node off its list.
    #[inline]
    pub fn pull(&mut self, slot: Slot) {
        self.unlink(slot);
        let list = self[slot].list;
        self.lengths[list as usize] -= 1;
    }

    /// Makes a node the newest of a list, its own or another.
    #[inline]
    pub fn move_to(&mut self, list: List, slot: Slot) {
        self.pull(slot);
        self.push(list, slot);
    }

    /// The oldest node of a list that is not empty.
    #[inline]
    pub fn oldest(&mut self, list: List) -> Slot {
        debug_assert!(self.len(list) > 0);
        loop {
            let slot = self[list.head()].newer;
            if self[slot].kind.is_some() {
                return slot;
            }
            self.redirect_mark(slot, list.head());
        }
    }

    /// Every node with a key, entries and ghosts alike, in no useful order.
    pub fn keyed(&self) -> impl Iterator<Item = Slot> {
        (0..).zip(&self.nodes).filter_map(|(slot, node)| node.kind.map(|_| slot))
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        let nodes = self.nodes.iter_mut();
        nodes.filter(|node| node.kind.is_some() && !node.list.holds_ghosts()).map(|node| &mut node.value)
    }

    /// The slots that nodes would have with no vacancies between them.
    pub fn renumbering(&self) -> Result<Renumbering, Error> {
        Renumbering::new(self.nodes.iter().map(|node| !node.vacant))
    }

    pub fn compact(&mut self, slots: &Renumbering) {
        slots.pack(&mut self.nodes);
        for node in &mut self.nodes {
            (node.newer, node.older) = (slots.of(node.newer), slots.of(node.older));
        }
        self.first_vacant = NO_VACANCY;
    }
}

impl<V> std::ops::Index<Slot> for Slab<V> {
    type Output = Node<V>;

    #[inline]
    fn index(&self, slot: Slot) -> &Node<V> {
        &self.nodes[slot as usize]
    }
}

impl<V> std::ops::IndexMut<Slot> for Slab<V> {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut Node<V> {
        &mut self.nodes[slot as usize]
    }
}

#[test]
fn a_node_with_two_table_indexes_takes_28_bytes() {
    assert_eq!(size_of::<Node<[i32; 2]>>(), 28);
}
