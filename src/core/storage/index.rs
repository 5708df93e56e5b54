//! Finds a node by its key: in its place, or else in a hashbrown table of the slots that overflowed.
//!
//! Places are not seeded, so keys can be chosen to share one. The hash table is, and has room for every
//! key. So such keys cost one comparison more than they would there alone.

use hashbrown::HashTable;

use super::allocator::{CacheAllocator, bytes_of_table};
use super::places::Places;
use super::slab::{Node, Slab};
use super::slot::NodeId;
use crate::{Error, Key, KeyHasher};

/// A write may add its own key and a ghost's.
const ADDED_BY_A_WRITE: usize = 2;

/// What a key's place says of its node.
pub enum Placed {
    Here(NodeId),
    Absent,
    /// Only the hash table knows.
    Elsewhere,
}

pub struct Index {
    pub places: Places,
    overflow: HashTable<NodeId, CacheAllocator>,
    pub hasher: KeyHasher,
    /// The longest slab that both tables are sized for.
    span: usize,
    most_room: usize,
}

impl Index {
    pub fn new(hasher: KeyHasher, heap: CacheAllocator) -> Self {
        let overflow = HashTable::new_in(heap);
        Self { places: Places::none(heap), overflow, hasher, span: 0, most_room: usize::MAX }
    }

    /// The slack spreads the cost of clearing tombstones.
    fn room_for(span: usize) -> usize {
        span + span / 8 + ADDED_BY_A_WRITE
    }

    pub fn bytes_for(span: usize) -> usize {
        bytes_of_table::<NodeId>(Self::room_for(span))
    }

    /// The table will grow in place, so nothing more may be taken from its arena. It gets no places.
    pub fn set_aside<V: Copy + Default>(&mut self, span: usize, slab: &Slab<V>) -> Result<(), Error> {
        self.most_room = Self::room_for(span);
        self.reserve(slab)
    }

    /// The first step of `find`. It calls nothing, and cannot panic.
    #[inline(always)]
    pub fn find_in_place<V>(&self, slab: &Slab<V>, key: Key, matches: impl Fn(&Node<V>) -> bool) -> Placed {
        let Some(place) = self.places.get(key) else { return Placed::Elsewhere };
        if place.is_empty() {
            return Placed::Absent;
        }
        match slab.get(place.slot()) {
            Some(node) if matches(node) => Placed::Here(place.slot()),
            Some(_) if !place.overflows() => Placed::Absent,
            _ => Placed::Elsewhere,
        }
    }

    #[inline(always)]
    pub fn find<V>(&self, slab: &Slab<V>, key: Key, matches: impl Fn(&Node<V>) -> bool) -> Option<NodeId> {
        match self.find_in_place(
            slab,
            key,
            #[inline(always)]
            |node| matches(node),
        ) {
            Placed::Here(slot) => Some(slot),
            Placed::Absent => None,
            Placed::Elsewhere => {
                let hash = self.hasher.hash(key.bits);
                // Starts loading the likeliest slot now, rather than once its control byte has come.
                let likeliest = hash as usize & (self.overflow.num_buckets() - 1);
                std::hint::black_box(self.overflow.get_bucket(likeliest).copied());
                #[allow(clippy::manual_find, reason = "`find` does not inline a long `matches`")]
                for &slot in self.overflow.iter_hash(hash) {
                    if matches(&slab[slot]) {
                        return Some(slot);
                    }
                }
                None
            }
        }
    }

    pub fn has_room(&self) -> bool {
        self.overflow.capacity() - self.overflow.len() >= ADDED_BY_A_WRITE
    }

    /// Makes sure that it `has_room`, and suits the slab. hashbrown would grow and clear its tombstones by
    /// itself, but read the nodes in random order, and so pause for longer.
    pub fn reserve<V: Copy + Default>(&mut self, slab: &Slab<V>) -> Result<(), Error> {
        if slab.span() > self.span {
            let heap = *self.overflow.allocator();
            if heap.is_arena() {
                self.overflow = HashTable::new_in(heap);
            }
            *self = self.empty_for(slab.span())?;
            self.fill(slab);
        } else if !self.has_room() {
            self.places.clear();
            self.overflow.clear();
            self.fill(slab);
        }
        Ok(())
    }

    /// An index with the same seed, for a slab that is so long.
    pub fn empty_for(&self, span: usize) -> Result<Self, Error> {
        let heap = *self.overflow.allocator();
        let mut index = Self { most_room: self.most_room, ..Self::new(self.hasher.clone(), heap) };
        if span > 0 {
            index.span = span.next_power_of_two();
            let room = Self::room_for(index.span).min(self.most_room);
            index.overflow.try_reserve(room, |_| unreachable!("the table is empty"))?;
            if !heap.is_arena() {
                index.places = Places::new(index.span, heap)?;
            }
        }
        Ok(index)
    }

    pub fn fill<V: Copy + Default>(&mut self, slab: &Slab<V>) {
        slab.keyed_slots().for_each(|slot| self.insert(slab, slab[slot].key(), slot));
    }

    /// Adds a node, in room that was reserved.
    #[inline(always)]
    pub fn insert<V>(&mut self, slab: &Slab<V>, key: Key, slot: NodeId) {
        if !self.places.add(key, slot) {
            let hasher = &self.hasher;
            self.overflow.insert_unique(hasher.hash(key.bits), slot, |&slot| hasher.hash(slab[slot].bits()));
        }
    }

    #[inline(always)]
    pub fn remove(&mut self, key: Key, slot: NodeId) {
        if !self.places.remove(key, slot)
            && let Ok(entry) = self.overflow.find_entry(self.hasher.hash(key.bits), |&other| other == slot)
        {
            entry.remove();
        }
    }

    /// Panics unless it holds every keyed node once, and nothing else.
    pub fn check<V: Copy + Default>(&self, slab: &Slab<V>) {
        let placed = self.places.check(self.overflow.iter().map(|&slot| slab[slot].key()));
        assert_eq!(placed + self.overflow.len(), slab.keyed_slots().count());
        for slot in slab.keyed_slots() {
            assert_eq!(self.find(slab, slab[slot].key(), |node| std::ptr::eq(node, &slab[slot])), Some(slot));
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
        let (mut slab, mut index) = (
            Slab::<()>::new(false, CacheAllocator::default()),
            Index::new(KeyHasher::seeded(seed), CacheAllocator::default()),
        );
        for &key in keys {
            slab.reserve().and_then(|()| index.reserve(&slab)).unwrap();
            let slot = slab.occupy();
            slab[slot].set_key(key);
            index.insert(&slab, key, slot);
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
    fn keys_that_share_a_place_take_one_comparison_more() {
        const KEYS: usize = 400;
        let patterns: [fn(u64) -> Key; 4] = [
            |number| Key::integer(number as i64),
            |number| Key::float(number as f64),
            |number| Key::new(KeyKind::Address, 16 * number),
            |number| Key::float(number as f64 * f64::MIN_POSITIVE),
        ];
        let mut places = Places::new(KEYS.next_power_of_two(), CacheAllocator::default()).unwrap();
        for (seed, pattern) in (0..).zip(patterns) {
            places.clear();
            places.add(pattern(0), 1);
            let is_rival = |&key: &Key| places.get(key).is_some_and(|place| !place.is_empty());
            let keys: Vec<_> = (0..).map(pattern).filter(is_rival).take(KEYS).collect();
            assert!((1.9..2.1).contains(&comparisons(seed, &keys)));
        }
    }

    #[test]
    fn keys_in_unkind_patterns_take_no_more() {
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
