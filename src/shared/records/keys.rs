//! The key of a shared cache, and the adapters with which the core looks it up.
//!
//! The core's index holds only a 64-bit hash of each key, its *digest*. The key itself is in the entry's record. Two
//! keys may have the same digest, so a lookup confirms each match by comparing the record's key.

use std::cell::{Cell, RefCell};

use crate::codec::Encoded;
use crate::records::store::{RecordSlice, RecordStore};
use lru_core::{Entry, Key, LookupKey};

/// The value that the core stores for an entry.
#[derive(Clone, Copy, Default)]
pub struct RecordRef {
    /// The position of the entry's record.
    pub position: u32,
}

/// A key that has been encoded and hashed. Both are done before the lock is taken.
#[derive(Clone, Copy)]
pub struct SharedKey<'a> {
    pub encoded: Encoded<'a>,
    pub digest: Key,
}

/// A key to look up, with the records against which a match is confirmed.
pub struct Lookup<'a> {
    key: &'a SharedKey<'a>,
    records: &'a RefCell<RecordStore>,
    /// The value of the last record that was compared, if it had this key. This saves locating it again.
    pub value: Cell<Option<RecordSlice>>,
}

impl<'a> Lookup<'a> {
    #[inline]
    pub fn new(key: &'a SharedKey<'a>, records: &'a RefCell<RecordStore>) -> Self {
        Self { key, records, value: Cell::new(None) }
    }
}

impl LookupKey<RecordRef> for Lookup<'_> {
    #[inline]
    fn key(&self) -> Key {
        Key::new(lru_core::KeyKind::Digest, self.key.digest.bits)
    }

    #[inline(always)]
    fn matches_entry(&self, record: RecordRef) -> bool {
        self.value.set(self.records.borrow().value_if_key_matches(record.position, &self.key.encoded));
        self.value.get().is_some()
    }
}

/// A key whose lookup has just been done, with the entry that was found. The core then skips its own lookup.
pub struct ResolvedKey<'a> {
    pub key: &'a SharedKey<'a>,
    pub entry: Option<Entry>,
}

impl LookupKey<RecordRef> for ResolvedKey<'_> {
    #[inline]
    fn key(&self) -> Key {
        Key::new(lru_core::KeyKind::Digest, self.key.digest.bits)
    }

    #[inline]
    fn known_node(&self) -> Option<Option<u32>> {
        Some(self.entry.map(|entry| entry.0))
    }
}
