//! Keeps the results of finished loads, for waiters in other Lua states and for `error_ttl`.
//!
//! A waiter in another worker cannot receive a Lua value directly, and the value may never be stored as an entry. So
//! the key and the encoded value or error go into a record, which borrows memory from the entries for as long as it
//! is needed. The results together have a limited share of the shard, and the oldest are evicted first. A shard holds
//! few results, so they are in a vector that is searched linearly.

use std::cell::RefCell;

use crate::codec::Encoded;
use crate::records::keys::SharedKey;
use crate::records::store::{RecordSize, RecordSlice, RecordStore};
use lru_core::storage::allocator::{CacheAllocator, CacheVec, bytes_of_vec};
use lru_core::{Error, Now, Ticket};

/// How a load ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoadOutcome {
    /// The loader returned a value, which may be nil.
    Value,
    /// The loader failed, and the result is its error.
    Failure,
    /// The loader returned a value that cannot be passed to another Lua state.
    Unshareable,
}

/// What is known about a finished load, apart from its key and content.
#[derive(Clone, Copy)]
pub struct LoadResult {
    pub outcome: LoadOutcome,
    /// The id of the load.
    pub load: u64,
    /// The serial number at which the load ended.
    pub ended: u64,
    /// The time after which the result is dropped, in seconds.
    pub kept_until: f64,
}

impl LoadResult {
    /// Whether the waiter with this ticket may take this result.
    pub fn is_accepted_by(self, ticket: Ticket) -> bool {
        self.load >= ticket.first_load && self.ended > ticket.issued
    }
}

/// A result, with its key's digest, and the position and size of the record that has its key and content.
#[derive(Clone, Copy)]
struct StoredResult {
    result: LoadResult,
    digest: u64,
    position: u32,
    bytes: u32,
}

/// The load results of one shard.
pub struct LoadResults {
    /// The oldest comes first. The vector never grows beyond the capacity that `copy_in` gave it.
    results: CacheVec<StoredResult>,
    /// The total size of their records.
    bytes: usize,
    /// No result expires before this time.
    next_expiry: f64,
}

impl LoadResults {
    /// The memory that a table for this many results takes, without their records.
    pub fn bytes_for(capacity: usize) -> usize {
        bytes_of_vec::<StoredResult>(capacity)
    }

    /// Creates a table with no capacity. `copy_in` gives it some.
    pub fn new(allocator: CacheAllocator) -> Self {
        Self { results: allocator.new_vec(), bytes: 0, next_expiry: f64::INFINITY }
    }

    /// Returns a copy that uses another allocator, and has room for at least `capacity` results.
    pub fn copy_in(&self, capacity: usize, allocator: CacheAllocator) -> Result<Self, Error> {
        Ok(Self { results: allocator.copy_of(&self.results, capacity)?, ..*self })
    }

    /// Takes over the results of a shard that has merged into this one.
    pub fn absorb(&mut self, other: &Self) {
        self.results.extend_from_slice(&other.results);
        self.bytes += other.bytes;
        self.next_expiry = self.next_expiry.min(other.next_expiry);
    }

    /// The total size of the results' records.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The positions of the results' records, to be updated when records move.
    pub fn records_mut(&mut self) -> impl Iterator<Item = &mut u32> {
        self.results.iter_mut().map(|stored| &mut stored.position)
    }

    /// Evicts the oldest results for as long as `needs_room` returns true.
    #[inline]
    pub fn evict_oldest_while(&mut self, records: &RefCell<RecordStore>, needs_room: impl Fn() -> bool) {
        while self.bytes > 0 && needs_room() {
            let oldest = self.results.remove(0);
            self.bytes -= oldest.bytes as usize;
            records.borrow_mut().free(oldest.position);
        }
    }

    /// Finds the oldest result for this key that `is_wanted` accepts, and locates its content.
    pub fn find(
        &self,
        records: &RecordStore,
        key: &SharedKey,
        is_wanted: impl Fn(LoadResult) -> bool,
    ) -> Option<(LoadResult, RecordSlice)> {
        let mut wanted =
            self.results.iter().filter(|stored| stored.digest == key.digest.bits && is_wanted(stored.result));
        wanted.find_map(|stored| {
            Some((stored.result, records.value_if_key_matches(stored.position, &key.encoded)?))
        })
    }

    /// Evicts the oldest results until the table has room for one more, and the rest take at most this many bytes.
    pub fn make_room(&mut self, records: &mut RecordStore, bytes: usize) {
        let mut is_full = self.results.len() == self.results.capacity();
        self.retain(records, |_, total_bytes| {
            let is_kept = !is_full && total_bytes <= bytes;
            is_full = false;
            is_kept
        });
    }

    /// Adds a result. There must be room for it both in the table and in the records.
    pub fn add(&mut self, records: &mut RecordStore, key: &SharedKey, result: LoadResult, content: &Encoded) {
        let bytes = RecordSize::new(key.encoded.length(), content.length()).bytes();
        let position = records.add(&key.encoded, content, 0);
        self.bytes += bytes;
        self.next_expiry = self.next_expiry.min(result.kept_until);
        self.results.push(StoredResult { result, digest: key.digest.bits, position, bytes: bytes as u32 });
    }

    /// Removes the results for a key, except for that of the load with the id `kept`.
    pub fn remove_for_key(&mut self, records: &mut RecordStore, key: &SharedKey, kept: u64) {
        self.retain(records, |stored, _| stored.digest != key.digest.bits || stored.result.load == kept);
    }

    /// Removes the results that have expired.
    #[inline]
    pub fn remove_expired(&mut self, records: &RefCell<RecordStore>, now: Now) -> Result<(), Error> {
        if self.bytes > 0 && now.has_reached(self.next_expiry)? {
            let time = now.seconds()?;
            self.retain(&mut records.borrow_mut(), |stored, _| time < stored.result.kept_until);
        }
        Ok(())
    }

    /// Removes the results that `keep` rejects. It is called for each, oldest first, with the current total size.
    fn retain(&mut self, records: &mut RecordStore, mut keep: impl FnMut(&StoredResult, usize) -> bool) {
        self.next_expiry = f64::INFINITY;
        self.results.retain(|stored| {
            let is_kept = keep(stored, self.bytes);
            if is_kept {
                self.next_expiry = self.next_expiry.min(stored.result.kept_until);
            } else {
                self.bytes -= stored.bytes as usize;
                records.free(stored.position);
            }
            is_kept
        });
    }
}
