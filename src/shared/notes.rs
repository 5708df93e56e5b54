//! How loads ended, for waiters in other Lua states and for `error_ttl`.
//!
//! A note's key and content are a record, whose room it borrows from the entries for as long as it is
//! needed. Together notes have at most a share of the shard, and the oldest give way.

use std::cell::RefCell;

use crate::codec::Encoded;
use crate::keys::SharedKey;
use crate::records::{Lengths, Records, Span};
use lru_core::storage::allocator::{CacheAllocator, CacheVec, bytes_of_vec};
use lru_core::{Error, Now, Ticket};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoadOutcome {
    /// Perhaps nil.
    Value,
    Failure,
    /// A value that cannot be passed on.
    Unshareable,
}

#[derive(Clone, Copy)]
pub struct Note {
    pub outcome: LoadOutcome,
    pub load: u64,
    /// A serial number.
    pub ended: u64,
    pub kept_until: f64,
}

impl Note {
    /// Whether the waiter with this ticket may take this result.
    pub fn is_accepted_by(self, ticket: Ticket) -> bool {
        self.load >= ticket.first_load && self.ended > ticket.issued
    }
}

#[derive(Clone, Copy)]
struct Posted {
    note: Note,
    digest: u64,
    first: u32,
    bytes: u32,
}

pub struct Notes {
    /// Oldest first.
    posted: CacheVec<Posted>,
    bytes: usize,
    next_expiry: f64,
}

impl Notes {
    pub fn bytes_for(most: usize) -> usize {
        bytes_of_vec::<Posted>(most)
    }

    /// It has no room until it is copied.
    pub fn new(heap: CacheAllocator) -> Self {
        Self { posted: heap.new_vec(), bytes: 0, next_expiry: f64::INFINITY }
    }

    pub fn copy_in(&self, most: usize, heap: CacheAllocator) -> Result<Self, Error> {
        Ok(Self { posted: heap.copy_of(&self.posted, most)?, ..*self })
    }

    /// Takes over the notes of a shard that has merged into this one.
    pub fn absorb(&mut self, other: &Self) {
        self.posted.extend_from_slice(&other.posted);
        self.bytes += other.bytes;
        self.next_expiry = self.next_expiry.min(other.next_expiry);
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn records_mut(&mut self) -> impl Iterator<Item = &mut u32> {
        self.posted.iter_mut().map(|posted| &mut posted.first)
    }

    /// Drops the oldest while they are in the way.
    #[inline]
    pub fn give_way(&mut self, records: &RefCell<Records>, are_in_the_way: impl Fn() -> bool) {
        while self.bytes > 0 && are_in_the_way() {
            let oldest = self.posted.remove(0);
            self.bytes -= oldest.bytes as usize;
            records.borrow_mut().free(oldest.first);
        }
    }

    /// The first note on a key that is wanted, and its content.
    pub fn find(
        &self,
        records: &Records,
        key: &SharedKey,
        is_wanted: impl Fn(Note) -> bool,
    ) -> Option<(Note, Span)> {
        let mut wanted = self.posted.iter().filter(|it| it.digest == key.digest.bits && is_wanted(it.note));
        wanted.find_map(|it| Some((it.note, records.value_under(it.first, &key.encoded)?)))
    }

    /// Drops the oldest until there is a row for one more, and the rest take no more than so many bytes.
    pub fn cut_to(&mut self, records: &mut Records, bytes: usize) {
        let mut is_full = self.posted.len() == self.posted.capacity();
        self.retain(records, |_, all| !std::mem::take(&mut is_full) && all <= bytes);
    }

    /// There must be a row for it, and room in the records.
    pub fn add(&mut self, records: &mut Records, key: &SharedKey, note: Note, content: &Encoded) {
        let bytes = Lengths(key.encoded.length(), content.length()).bytes();
        let first = records.add(&key.encoded, content, 0);
        (self.bytes, self.next_expiry) = (self.bytes + bytes, self.next_expiry.min(note.kept_until));
        self.posted.push(Posted { note, digest: key.digest.bits, first, bytes: bytes as u32 });
    }

    /// Drops the notes on a key, but for that of one load.
    pub fn drop_on(&mut self, records: &mut Records, key: &SharedKey, kept: u64) {
        self.retain(records, |it, _| it.digest != key.digest.bits || it.note.load == kept);
    }

    /// Drops the notes that are out of date.
    #[inline]
    pub fn reclaim(&mut self, records: &RefCell<Records>, now: Now) -> Result<(), Error> {
        if self.bytes > 0 && now.has_reached(self.next_expiry)? {
            let time = now.seconds()?;
            self.retain(&mut records.borrow_mut(), |it, _| time < it.note.kept_until);
        }
        Ok(())
    }

    /// `keep` is asked of each, oldest first, with the bytes that all still take.
    fn retain(&mut self, records: &mut Records, mut keep: impl FnMut(&Posted, usize) -> bool) {
        self.next_expiry = f64::INFINITY;
        self.posted.retain(|posted| {
            let is_kept = keep(posted, self.bytes);
            if is_kept {
                self.next_expiry = self.next_expiry.min(posted.note.kept_until);
            } else {
                self.bytes -= posted.bytes as usize;
                records.free(posted.first);
            }
            is_kept
        });
    }
}
