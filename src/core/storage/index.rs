//! The index, which finds a node by its key.
//!
//! Hashing a key and probing a table is work that every hit would pay for. So most keys are found in a
//! [`DirectIndex`], where a key has exactly one bucket. A key whose bucket is taken goes to the *overflow table*, a
//! hashbrown table of node ids.
//!
//! ```text
//!   key --> its bucket --+-- has the key's node ----------------> found
//!                        +-- has not, and no key overflowed ----> absent
//!                        +-- has not, and some key overflowed --> search the overflow table
//! ```
//!
//! The direct-mapped index is not seeded, so keys can be chosen to share a bucket. The overflow table is seeded,
//! and has room for every key. Such keys therefore cost only one comparison more than they would in a hash table
//! alone. The price is the memory of two tables, and a cache in an arena has only the overflow table.
//!
//! Neither table stores keys. Both hold node ids, and compare the keys in the slab.

use hashbrown::HashTable;

use super::allocator::{CacheAllocator, bytes_of_table};
use super::direct_index::DirectIndex;
use super::list::NodeId;
use super::slab::{Node, Slab};
use crate::{Error, Key, KeyHasher};

/// The most keys that one write is expected to add: its own, and that of a ghost.
const MAX_KEYS_PER_WRITE: usize = 2;

/// What the direct-mapped index alone can say about a key.
pub(crate) enum DirectLookup {
    Found(NodeId),
    Absent,
    /// The key may be in the overflow table.
    Unknown,
}

/// Maps the key of every entry and ghost node to its node id.
pub(crate) struct Index {
    pub(crate) direct: DirectIndex,
    overflow: HashTable<NodeId, CacheAllocator>,
    pub(crate) hasher: KeyHasher,
    /// The largest number of nodes that both tables are sized for.
    max_nodes: usize,
    /// Upper bound on the capacity of the overflow table, which keeps it within its arena.
    max_overflow_capacity: usize,
}

impl Index {
    pub(crate) fn new(hasher: KeyHasher, allocator: CacheAllocator) -> Self {
        let overflow = HashTable::new_in(allocator);
        Self {
            direct: DirectIndex::without_buckets(allocator),
            overflow,
            hasher,
            max_nodes: 0,
            max_overflow_capacity: usize::MAX,
        }
    }

    /// Returns the capacity of the overflow table for so many nodes. The extra eighth spreads the cost of clearing
    /// tombstones over many writes.
    fn overflow_capacity_for(node_count: usize) -> usize {
        node_count + node_count / 8 + MAX_KEYS_PER_WRITE
    }

    /// Returns the bytes that an index for so many nodes takes in an arena.
    pub(crate) fn bytes_for(node_count: usize) -> usize {
        bytes_of_table::<NodeId>(Self::overflow_capacity_for(node_count))
    }

    /// Builds the index in an arena, for at most so many nodes. The overflow table will grow in place, so nothing
    /// more may be allocated from that arena.
    pub(crate) fn reserve_in_arena<V: Copy + Default>(
        &mut self,
        node_count: usize,
        slab: &Slab<V>,
    ) -> Result<(), Error> {
        self.max_overflow_capacity = Self::overflow_capacity_for(node_count);
        self.reserve(slab)
    }

    /// Does the first step of [`Self::find`]. It calls no other function, and cannot panic.
    #[inline(always)]
    pub(crate) fn find_direct<V>(
        &self,
        slab: &Slab<V>,
        key: Key,
        matches: impl Fn(&Node<V>) -> bool,
    ) -> DirectLookup {
        let Some(bucket) = self.direct.get(key) else { return DirectLookup::Unknown };
        if bucket.is_empty() {
            return DirectLookup::Absent;
        }
        match slab.get(bucket.node_id()) {
            Some(node) if matches(node) => DirectLookup::Found(bucket.node_id()),
            Some(_) if !bucket.has_overflow() => DirectLookup::Absent,
            _ => DirectLookup::Unknown,
        }
    }

    /// Finds the node with this key for which `matches` returns true.
    #[inline(always)]
    pub(crate) fn find<V>(
        &self,
        slab: &Slab<V>,
        key: Key,
        matches: impl Fn(&Node<V>) -> bool,
    ) -> Option<NodeId> {
        match self.find_direct(
            slab,
            key,
            #[inline(always)]
            |node| matches(node),
        ) {
            DirectLookup::Found(id) => Some(id),
            DirectLookup::Absent => None,
            DirectLookup::Unknown => {
                let hash = self.hasher.hash(key.bits);
                // This starts loading the likeliest node id now, rather than once its control byte has arrived.
                let likeliest = hash as usize & (self.overflow.num_buckets() - 1);
                std::hint::black_box(self.overflow.get_bucket(likeliest).copied());
                #[allow(clippy::manual_find, reason = "`find` does not inline a long `matches`")]
                for &id in self.overflow.iter_hash(hash) {
                    if matches(&slab[id]) {
                        return Some(id);
                    }
                }
                None
            }
        }
    }

    /// Whether one more write can be indexed without allocating.
    pub(crate) fn has_room(&self) -> bool {
        self.overflow.capacity() - self.overflow.len() >= MAX_KEYS_PER_WRITE
    }

    /// Makes sure that the index is sized for the slab, and that [`Self::has_room`] holds, by rebuilding it if
    /// necessary. hashbrown could grow and clear its tombstones by itself, but it would read the nodes in random
    /// order, and so pause for longer.
    pub(crate) fn reserve<V: Copy + Default>(&mut self, slab: &Slab<V>) -> Result<(), Error> {
        if slab.node_count() > self.max_nodes {
            let allocator = *self.overflow.allocator();
            if allocator.is_arena() {
                // An arena can reuse only its last block, so the old table is freed before the new one is made.
                self.overflow = HashTable::new_in(allocator);
            }
            *self = self.empty_for(slab.node_count())?;
            self.fill(slab);
        } else if !self.has_room() {
            self.direct.clear();
            self.overflow.clear();
            self.fill(slab);
        }
        Ok(())
    }

    /// Returns an empty index with the same seed, sized for so many nodes.
    pub(crate) fn empty_for(&self, node_count: usize) -> Result<Self, Error> {
        let allocator = *self.overflow.allocator();
        let mut index = Self {
            max_overflow_capacity: self.max_overflow_capacity,
            ..Self::new(self.hasher.clone(), allocator)
        };
        if node_count > 0 {
            index.max_nodes = node_count.next_power_of_two();
            let room = Self::overflow_capacity_for(index.max_nodes).min(self.max_overflow_capacity);
            index.overflow.try_reserve(room, |_| unreachable!("the table is empty"))?;
            if !allocator.is_arena() {
                index.direct = DirectIndex::new(index.max_nodes, allocator)?;
            }
        }
        Ok(index)
    }

    /// Adds every entry and ghost of the slab to an empty index.
    pub(crate) fn fill<V: Copy + Default>(&mut self, slab: &Slab<V>) {
        slab.keyed_ids().for_each(|id| self.insert(slab, slab[id].key(), id));
    }

    /// Adds a node. Room for it must have been reserved.
    #[inline(always)]
    pub(crate) fn insert<V>(&mut self, slab: &Slab<V>, key: Key, id: NodeId) {
        if !self.direct.add(key, id) {
            let hasher = &self.hasher;
            self.overflow.insert_unique(hasher.hash(key.bits), id, |&id| hasher.hash(slab[id].bits()));
        }
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, key: Key, id: NodeId) {
        if !self.direct.remove(key, id)
            && let Ok(entry) = self.overflow.find_entry(self.hasher.hash(key.bits), |&other| other == id)
        {
            entry.remove();
        }
    }

    /// Panics unless the index holds every entry and ghost node once, and nothing else.
    pub(crate) fn check<V: Copy + Default>(&self, slab: &Slab<V>) {
        let in_buckets = self.direct.check(self.overflow.iter().map(|&id| slab[id].key()));
        assert_eq!(in_buckets + self.overflow.len(), slab.keyed_ids().count());
        for id in slab.keyed_ids() {
            assert_eq!(self.find(slab, slab[id].key(), |node| std::ptr::eq(node, &slab[id])), Some(id));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::KeyKind;

    /// The mean number of nodes that the index looks at to find a key.
    fn comparisons(seed: u64, keys: &[Key]) -> f64 {
        let mut slab = Slab::<()>::new(false, CacheAllocator::default());
        let mut index = Index::new(KeyHasher::seeded(seed), CacheAllocator::default());
        for &key in keys {
            slab.reserve().and_then(|()| index.reserve(&slab)).unwrap();
            let id = slab.allocate();
            slab[id].set_key(key);
            index.insert(&slab, key, id);
        }
        index.check(&slab);
        let count = Cell::new(0.0);
        for &key in keys {
            index.find(&slab, key, |node| {
                count.set(count.get() + 1.0);
                node.has_key(key)
            });
        }
        count.get() / keys.len() as f64
    }

    #[test]
    fn keys_that_share_a_bucket_take_one_comparison_more() {
        const KEYS: usize = 400;
        let patterns: [fn(u64) -> Key; 4] = [
            |number| Key::integer(number as i64),
            |number| Key::float(number as f64),
            |number| Key::new(KeyKind::Address, 16 * number),
            |number| Key::float(number as f64 * f64::MIN_POSITIVE),
        ];
        let mut direct = DirectIndex::new(KEYS.next_power_of_two(), CacheAllocator::default()).unwrap();
        for (seed, pattern) in (0..).zip(patterns) {
            direct.clear();
            direct.add(pattern(0), 1);
            let collides = |&key: &Key| direct.get(key).is_some_and(|bucket| !bucket.is_empty());
            let keys: Vec<_> = (0..).map(pattern).filter(collides).take(KEYS).collect();
            assert!((1.9..2.1).contains(&comparisons(seed, &keys)));
        }
    }

    #[test]
    fn keys_in_adversarial_patterns_take_about_two_comparisons_at_most() {
        let patterns: [fn(u64) -> Key; 5] = [
            |number| Key::integer((number << 32) as i64),
            |number| Key::integer((number << 48) as i64),
            |number| Key::float((number << 32) as f64),
            |number| Key::float(1.0 + number as f64 * f64::EPSILON),
            |number| KeyHasher::seeded(0).digest(format!("{number:/>200}").as_bytes()),
        ];
        for (seed, pattern) in (0..20).zip(patterns.into_iter().cycle()) {
            assert!(comparisons(seed, &(1..=20_000).map(pattern).collect::<Vec<_>>()) < 2.1);
        }
    }
}
