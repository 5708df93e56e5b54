//! The [`LoadState`] of every key that has one.
//!
//! The states are kept apart from the cache's entries, so they are never evicted, counted or visited by a loop.
//! In an ordinary cache the table grows as needed. In a shared cache it has a fixed capacity.

use hashbrown::HashTable;

use super::LoadState;
use crate::storage::allocator::{CacheAllocator, CacheVec, bytes_of_table, bytes_of_vec};
use crate::{Error, Key, KeyHasher};

/// A table that has grown past room for this many states gives its memory back once it is empty.
const MAX_IDLE_CAPACITY: usize = 64;

pub(crate) struct LoadTable {
    states: CacheVec<LoadState>,
    /// Maps a key to its position in `states`. A hash table needs spare slots, and those are cheaper
    /// when they are positions than when they are whole states.
    positions: HashTable<u32, CacheAllocator>,
    /// The largest number of states that it may hold.
    capacity: usize,
}

impl LoadTable {
    pub(crate) fn new(allocator: CacheAllocator) -> Self {
        Self { states: allocator.new_vec(), positions: HashTable::new_in(allocator), capacity: usize::MAX }
    }

    /// The memory that a table with this fixed capacity takes.
    pub(crate) fn bytes_for(capacity: usize) -> usize {
        bytes_of_vec::<LoadState>(capacity) + bytes_of_table::<u32>(2 * capacity)
    }

    /// Returns a copy with a fixed capacity, which will never allocate again.
    pub(crate) fn copy_in(
        &self,
        capacity: usize,
        hasher: &KeyHasher,
        allocator: CacheAllocator,
    ) -> Result<Self, Error> {
        let mut copy = Self { capacity, ..Self::new(allocator) };
        copy.states.try_reserve_exact(capacity)?;
        // hashbrown cleans up a table that is at most half full in place, without growing it.
        copy.positions.try_reserve(2 * capacity, |_| unreachable!("the table is empty"))?;
        for &state in &self.states {
            copy.push(hasher, state)?;
        }
        Ok(copy)
    }

    pub(crate) fn all(&self) -> &[LoadState] {
        &self.states
    }

    pub(crate) fn is_full(&self) -> bool {
        self.states.len() >= self.capacity
    }

    fn position(&self, hasher: &KeyHasher, key: Key) -> Option<usize> {
        let has_key = |&position: &u32| self.states[position as usize].key == key;
        self.positions.find(hasher.hash(key.bits), has_key).map(|&position| position as usize)
    }

    pub(crate) fn get(&self, hasher: &KeyHasher, key: Key) -> Option<&LoadState> {
        self.position(hasher, key).map(|position| &self.states[position])
    }

    /// Returns the state that has the key of `new`, and adds `new` if there is none.
    /// Returns `None` if it would have to add to a full table.
    pub(crate) fn get_or_add(
        &mut self,
        hasher: &KeyHasher,
        new: LoadState,
    ) -> Result<Option<&mut LoadState>, Error> {
        match self.position(hasher, new.key) {
            Some(position) => Ok(Some(&mut self.states[position])),
            None if self.is_full() => Ok(None),
            None => self.push(hasher, new).map(|()| self.states.last_mut()),
        }
    }

    fn push(&mut self, hasher: &KeyHasher, new: LoadState) -> Result<(), Error> {
        self.states.try_reserve(1)?;
        let hash_of = |&position: &u32| hasher.hash(self.states[position as usize].key.bits);
        self.positions.try_reserve(1, hash_of)?;
        self.positions.insert_unique(hasher.hash(new.key.bits), self.states.len() as u32, hash_of);
        self.states.push(new);
        Ok(())
    }

    /// Changes a key's state if it has one, and frees the state if that leaves it idle.
    pub(crate) fn update(&mut self, hasher: &KeyHasher, key: Key, change: impl FnOnce(&mut LoadState)) {
        let Some(position) = self.position(hasher, key) else { return };
        change(&mut self.states[position]);
        if self.states[position].is_idle() {
            self.remove(hasher, key);
        }
    }

    pub(crate) fn remove(&mut self, hasher: &KeyHasher, key: Key) {
        let has_key = |&position: &u32| self.states[position as usize].key == key;
        let Ok(entry) = self.positions.find_entry(hasher.hash(key.bits), has_key) else { return };
        let (position, _) = entry.remove();
        self.states.swap_remove(position as usize);

        let allocator = *self.states.allocator();
        if let Some(moved) = self.states.get(position as usize) {
            // The last state has moved into the gap.
            let was_last = |&old: &u32| old as usize == self.states.len();
            if let Some(old) = self.positions.find_mut(hasher.hash(moved.key.bits), was_last) {
                *old = position;
            }
        } else if self.states.is_empty()
            && self.states.capacity() > MAX_IDLE_CAPACITY
            && !allocator.is_arena()
        {
            *self = Self::new(allocator);
        }
    }

    /// Removes the states for which `keep` returns false.
    pub(crate) fn retain(&mut self, hasher: &KeyHasher, mut keep: impl FnMut(&mut LoadState) -> bool) {
        for position in (0..self.states.len()).rev() {
            if !keep(&mut self.states[position]) {
                self.remove(hasher, self.states[position].key);
            }
        }
    }
}
