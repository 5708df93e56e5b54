//! Gives each distinct key a number.
//!
//! A log may have millions of keys, so they share one buffer and the hash table holds only their numbers.
//! A key then costs its own length and about 14 bytes, and needs no allocation of its own.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

#[derive(Default)]
pub struct Interner {
    /// The distinct keys, one after another.
    text: Vec<u8>,
    /// The offset in `text` at which each key ends.
    ends: Vec<usize>,
    ids: HashTable<u32>,
    hasher: RandomState,
}

/// Returns the key with the given number. It is not a method, so that the hash table can be borrowed meanwhile.
fn key_at<'a>(text: &'a [u8], ends: &[usize], id: usize) -> &'a [u8] {
    let start = id.checked_sub(1).map_or(0, |previous| ends[previous]);
    &text[start..ends[id]]
}

impl Interner {
    /// Returns the number of a key. A new key gets the next number, counting from 0.
    pub fn intern(&mut self, key: &[u8]) -> u32 {
        let Self { text, ends, ids, hasher } = self;
        let key_of = |id: &u32| key_at(text, ends, *id as usize);
        match ids.entry(hasher.hash_one(key), |id| key_of(id) == key, |id| hasher.hash_one(key_of(id))) {
            Entry::Occupied(entry) => *entry.get(),
            Entry::Vacant(entry) => {
                let id = *entry.insert(ends.len() as u32).get();
                text.extend(key);
                ends.push(text.len());
                id
            }
        }
    }

    /// Returns the number of distinct keys.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Returns the keys in the order of their numbers.
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|id| key_at(&self.text, &self.ends, id))
    }
}
