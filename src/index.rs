//! Finds a node by its key: a hashbrown table of slots.

use hashbrown::HashTable;

use crate::slab::{Slab, Slot};
use crate::{Error, KeyHasher};

/// Steady eviction leaves tombstones in a crowded table, and they lengthen every miss. So a table
/// keeps this many free places an entry, up to `MAX_SLACK`, past which slack costs more than it saves.
const SLACK_PER_ENTRY: usize = 3;
const MAX_SLACK: usize = 1 << 15;
/// A write may add its own key and a ghost's.
const ADDED_BY_A_WRITE: usize = 2;

pub struct Index {
    slots: HashTable<Slot>,
    pub hasher: KeyHasher,
}

impl Index {
    pub fn new(hasher: KeyHasher) -> Self {
        Self { slots: HashTable::new(), hasher }
    }

    #[inline(always)]
    pub fn find(&self, bits: u64, mut matches: impl FnMut(Slot) -> bool) -> Option<Slot> {
        self.slots.find(self.hasher.hash(bits), |&slot| matches(slot)).copied()
    }

    #[inline(always)]
    pub fn has_room(&self) -> bool {
        self.slots.capacity() - self.slots.len() >= ADDED_BY_A_WRITE
    }

    pub fn reserve<V>(&mut self, slab: &Slab<V>) -> Result<(), Error> {
        let room = (self.slots.len() * SLACK_PER_ENTRY).min(MAX_SLACK) + ADDED_BY_A_WRITE;
        Ok(self.slots.try_reserve(room, |&slot| self.hasher.hash(slab[slot].bits()))?)
    }

    /// Adds a node whose key has these bits, in room that was reserved.
    #[inline(always)]
    pub fn insert<V>(&mut self, slab: &Slab<V>, bits: u64, slot: Slot) {
        let hasher = &self.hasher;
        self.slots.insert_unique(hasher.hash(bits), slot, move |&slot| hasher.hash(slab[slot].bits()));
    }

    #[inline(always)]
    pub fn remove(&mut self, bits: u64, slot: Slot) {
        if let Ok(entry) = self.slots.find_entry(self.hasher.hash(bits), move |&other| other == slot) {
            entry.remove();
        }
    }

    /// An empty index with the same seed and just enough room for the same nodes.
    pub fn sized_alike(&self) -> Result<Self, Error> {
        let mut index = Self::new(self.hasher.clone());
        index.slots.try_reserve(self.slots.len(), |_| unreachable!("the table is empty"))?;
        Ok(index)
    }
}
