//! A key of a shared cache, in the forms that the core looks up.

use std::cell::{Cell, RefCell};

use crate::codec::Encoded;
use crate::records::{Records, Span};
use lru_core::{Entry, Key, LookupKey};

/// What the core holds for an entry.
#[derive(Clone, Copy, Default)]
pub struct Record {
    pub first: u32,
}

#[derive(Clone, Copy)]
pub struct SharedKey<'a> {
    pub encoded: Encoded<'a>,
    pub digest: Key,
}

/// A key, with the records that can confirm it.
pub struct Lookup<'a> {
    key: &'a SharedKey<'a>,
    records: &'a RefCell<Records>,
    /// The value of the record that it was last compared with, if that had the key.
    pub value: Cell<Option<Span>>,
}

impl<'a> Lookup<'a> {
    #[inline]
    pub fn new(key: &'a SharedKey<'a>, records: &'a RefCell<Records>) -> Self {
        Self { key, records, value: Cell::new(None) }
    }
}

impl LookupKey<Record> for Lookup<'_> {
    #[inline]
    fn key(&self) -> Key {
        Key::new(lru_core::KeyKind::Digest, self.key.digest.bits)
    }

    #[inline(always)]
    fn matches_entry(&self, record: Record) -> bool {
        self.value.set(self.records.borrow().value_under(record.first, &self.key.encoded));
        self.value.get().is_some()
    }
}

/// A key that has just been looked up.
pub struct Settled<'a>(pub &'a SharedKey<'a>, pub Option<Entry>);

impl LookupKey<Record> for Settled<'_> {
    #[inline]
    fn key(&self) -> Key {
        Key::new(lru_core::KeyKind::Digest, self.0.digest.bits)
    }

    #[inline]
    fn found(&self) -> Option<Option<u32>> {
        Some(self.1.map(|entry| entry.0))
    }
}
