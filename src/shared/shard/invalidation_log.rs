//! A log of recent changes to keys, which tells whether a load may still store when its load state cannot.
//!
//! That happens in two cases:
//!
//! - **The load is untracked**, because the table of load states was full. If the key has an entry, the entry's
//!   version shows when it was written. Otherwise this log shows whether it has been removed.
//! - **`delete_prefix` was called.** A load state has only a hash of its key, so the prefix is logged, and the
//!   load's own caller compares it with the key.
//!
//! The log has a fixed size. When it must forget a change, it errs on the safe side: a load may then be refused
//! although its key is unchanged, but a load whose key has changed is never allowed to store.

use std::hash::BuildHasher;

use crate::records::keys::SharedKey;
use lru_core::Error;
use lru_core::storage::allocator::{CacheAllocator, CacheVec, bytes_of_vec};

/// The value of [`InvalidationLog::watched_from`] while every load has been tracked.
const NOT_WATCHING: u64 = u64::MAX;

/// One slot of the ring of removals, and one slot of the summary. The two are unrelated, and share a vector only
/// because they have the same length.
#[derive(Clone, Copy, Default)]
struct Row {
    /// A ring buffer of the latest removals: the hash of the key, and the serial number of the removal.
    digest: u64,
    serial: u64,
    /// A summary of the removals that the ring has dropped: the latest serial number among those whose key
    /// hashes to this row.
    latest_dropped: u64,
}

/// One call of `delete_prefix`. Keeping a hash in place of the prefix gives it a fixed size.
#[derive(Clone, Copy)]
struct PrefixDeletion {
    digest: u64,
    length: usize,
    serial: u64,
}

/// The hash is the same in every shard, because shards merge. It needs no secret seed: a collision can only stop
/// a load from storing.
fn hash_prefix(prefix: &[u8]) -> u64 {
    foldhash::quality::FixedState::default().hash_one(prefix)
}

/// The recent removals and prefix deletions of one shard.
pub struct InvalidationLog {
    rows: CacheVec<Row>,
    /// The row that the next removal overwrites.
    next: usize,
    /// The oldest comes first. There are at most as many as there are rows.
    prefix_deletions: CacheVec<PrefixDeletion>,
    /// The serial number of the latest prefix deletion that has been dropped, which may have matched any key.
    latest_dropped_prefix: u64,
    /// The serial number at which every key last changed, as in `clear`.
    all_changed: u64,
    /// The id of the first load that may be untracked. Earlier removals need not be logged.
    watched_from: u64,
}

impl InvalidationLog {
    /// The memory that a log with this many rows takes.
    pub fn bytes_for(rows: usize) -> usize {
        bytes_of_vec::<Row>(rows) + bytes_of_vec::<PrefixDeletion>(rows)
    }

    /// Makes a log that has no rows yet, in which every key has changed at this serial number.
    pub fn new(serial: u64, allocator: CacheAllocator) -> Self {
        Self {
            rows: allocator.new_vec(),
            next: 0,
            prefix_deletions: allocator.new_vec(),
            latest_dropped_prefix: 0,
            all_changed: serial,
            watched_from: NOT_WATCHING,
        }
    }

    /// Returns a copy that uses another allocator, and has at least `count` rows.
    pub fn copy_in(&self, count: usize, allocator: CacheAllocator) -> Result<Self, Error> {
        let mut rows = allocator.copy_of(&self.rows, count)?;
        rows.resize(count.max(rows.len()), Row::default());
        let prefix_deletions = allocator.copy_of(&self.prefix_deletions, count)?;
        Ok(Self { rows, prefix_deletions, ..*self })
    }

    /// Whether removals need to be logged at all.
    #[inline]
    pub fn is_watching(&self) -> bool {
        self.watched_from != NOT_WATCHING
    }

    /// Starts to log the removals that matter to the loads from this id on.
    pub fn watch(&mut self, id: u64) {
        self.watched_from = self.watched_from.min(id);
    }

    /// Logs that the key with this hash was removed, and had last changed at this serial number.
    #[inline]
    pub fn log_removal(&mut self, digest: u64, serial: u64) {
        if serial > self.watched_from {
            let dropped = self.rows[self.next];
            self.rows[self.next] = Row { digest, serial, ..dropped };
            self.next = (self.next + 1) % self.rows.len();
            let summary = self.summary_row(dropped.digest);
            self.rows[summary].latest_dropped = self.rows[summary].latest_dropped.max(dropped.serial);
        }
    }

    /// Logs that every key has changed.
    pub fn log_clear(&mut self, serial: u64) {
        self.all_changed = serial;
    }

    fn summary_row(&self, digest: u64) -> usize {
        digest as u32 as usize % self.rows.len()
    }

    /// Whether the key with this hash may have been removed since the untracked load `id` began.
    pub fn has_removal_since(&self, digest: u64, id: u64) -> bool {
        id < self.watched_from.max(self.all_changed)
            || id < self.rows[self.summary_row(digest)].latest_dropped
            || self.rows.iter().any(|row| row.digest == digest && row.serial > id)
    }

    /// Logs a call of `delete_prefix`.
    pub fn log_prefix_deletion(&mut self, prefix: &[u8], serial: u64) {
        self.add_prefix_deletion(PrefixDeletion {
            digest: hash_prefix(prefix),
            length: prefix.len(),
            serial,
        });
    }

    fn add_prefix_deletion(&mut self, mut new: PrefixDeletion) {
        // A shard gets its rows when its first load begins, so without them no load can be affected.
        if self.rows.is_empty() {
            return;
        }
        let is_repeated = |old: &PrefixDeletion| old.digest == new.digest && old.length == new.length;
        if let Some(position) = self.prefix_deletions.iter().position(is_repeated) {
            new.serial = new.serial.max(self.prefix_deletions.remove(position).serial);
        } else if self.prefix_deletions.len() == self.rows.len() {
            self.latest_dropped_prefix =
                self.latest_dropped_prefix.max(self.prefix_deletions.remove(0).serial);
        }
        let position = self.prefix_deletions.partition_point(|old| old.serial < new.serial);
        self.prefix_deletions.insert(position, new);
    }

    /// Takes over the prefix deletions of a shard that has merged into this one. Its removals need not be kept,
    /// because a new log counts every key as changed for the untracked loads that began before it.
    pub fn absorb_prefix_deletions(&mut self, other: &Self) {
        self.latest_dropped_prefix = self.latest_dropped_prefix.max(other.latest_dropped_prefix);
        for &deletion in &other.prefix_deletions {
            self.add_prefix_deletion(deletion);
        }
    }

    /// Whether `delete_prefix` may have matched this key since the load `id` began.
    pub fn has_prefix_deletion_since(&self, key: &SharedKey, id: u64) -> bool {
        let Some(text) = key.encoded.text() else { return false };
        let matches = |deletion: &PrefixDeletion| {
            text.get(..deletion.length).is_some_and(|start| hash_prefix(start) == deletion.digest)
        };
        id < self.latest_dropped_prefix
            || self.prefix_deletions.iter().rev().take_while(|deletion| deletion.serial > id).any(matches)
    }
}
