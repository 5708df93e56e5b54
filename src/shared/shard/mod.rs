//! One shard: its data, the view of it that the holder of its lock has, and the helpers that all operations share.
//!
//! A shard is an ordinary core cache whose values are the positions of records, plus the tables in this folder. They
//! must all be kept in step: when an entry is removed, its record must be freed, its local copies invalidated, and
//! its removal logged for loads. [`Shard::with_removal_listener`] does that for the removals that the core makes.
//!
//! The methods that act on the whole shard are here. Those that act on keys are in [`crate::operations`].

pub mod generations;
pub mod invalidation_log;
pub mod layout;
pub mod load_results;
mod serials;
mod slide_journal;

use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::AtomicU64;

use crate::memory::mapping::{PersistentState, forget_borrows};
use crate::records::keys::{Lookup, RecordRef, SharedKey};
use crate::records::store::{RecordSlice, RecordStore};
use crate::shard::generations::Generations;
use crate::shard::invalidation_log::InvalidationLog;
use crate::shard::layout::{Layout, Requirements, TYPICAL_RECORD_BYTES};
use crate::shard::load_results::LoadResults;
use crate::shard::serials::SerialCounter;
use crate::shard::slide_journal::SlideJournal;
use lru_core::cache::FixedCapacity;
use lru_core::storage::allocator::CacheAllocator;
use lru_core::{Cache, Counters, Entry, Error, ExpiryRule, Now, Policy, Removal};

/// The state of the operations that manage a shard's memory.
pub struct MemoryState {
    /// Allocates from the shard's arena.
    pub allocator: CacheAllocator,
    pub requirements: Requirements,
    /// What the shard may spend on rebalancing. Writes earn it while memory is idle.
    pub credit: f64,
    /// Why the current operation has returned [`Error::NeedsMerge`].
    pub merge_request: MergeRequest,
    /// How many more bytes may be written before the expired entries are measured again.
    pub bytes_until_review: usize,
}

/// Describes a write that needs a larger shard.
#[derive(Clone, Copy, Default)]
pub struct MergeRequest {
    /// The bytes of the entry or list.
    pub bytes: usize,
    /// The merged shards should have at least this many bytes.
    pub min_shard_bytes: usize,
    /// Whether the write may evict live entries.
    pub may_evict: bool,
}

/// The data of a shard, in shared memory. All of it is created again when a writer dies.
pub struct ShardData {
    cache: Cache<RecordRef>,
    /// This is in a `RefCell` because one call of the core may both compare keys and free records through callbacks.
    records: RefCell<RecordStore>,
    load_results: LoadResults,
    invalidations: InvalidationLog,
    memory: MemoryState,
    generations: Generations,
    slide_journal: SlideJournal,
}

impl ShardData {
    /// The size of the bookkeeping, which is everything in the arena except the records.
    pub fn bytes_for(policy: Policy, capacity: FixedCapacity) -> usize {
        let load_bytes =
            LoadResults::bytes_for(capacity.loads / 2) + InvalidationLog::bytes_for(capacity.loads);
        Cache::<RecordRef>::fixed_bytes(policy, capacity).saturating_add(load_bytes)
    }

    /// Creates an empty shard that starts at the segment `index`.
    pub fn new(
        layout: &Layout,
        index: u32,
        persistent: PersistentState,
        words: &'static [AtomicU64],
        allocator: CacheAllocator,
    ) -> Result<Self, Error> {
        let requirements = Requirements { max_entries: layout.max_entries(index), has_loads: false };
        let entries = layout.entry_capacity(0, 0, TYPICAL_RECORD_BYTES, requirements);
        let records =
            RefCell::new(RecordStore::new(layout.record_capacity(entries, requirements), allocator)?);
        Self::with_records(records, entries, requirements, layout, persistent, words, allocator)
    }

    /// Creates empty bookkeeping next to existing records. The records must be the only allocation in the arena, and
    /// must leave room for this many entries.
    pub fn with_records(
        records: RefCell<RecordStore>,
        entries: u32,
        requirements: Requirements,
        layout: &Layout,
        persistent: PersistentState,
        words: &'static [AtomicU64],
        allocator: CacheAllocator,
    ) -> Result<Self, Error> {
        let capacity = layout.capacity(entries, requirements);
        // This is above the id of every load that began before the shard was reset or merged.
        let serial = (persistent.serials_issued + 1) * u64::from(layout.segments);
        let load_results = LoadResults::new(allocator).copy_in(capacity.loads / 2, allocator)?;
        let invalidations = InvalidationLog::new(serial, allocator).copy_in(capacity.loads, allocator)?;
        let mut cache = Cache::fixed(layout.config, capacity, allocator)?;
        cache.retain_stale_for(persistent.stale);
        let memory = MemoryState {
            allocator,
            requirements,
            credit: layout.initial_credit(),
            merge_request: MergeRequest::default(),
            bytes_until_review: 0,
        };
        Ok(Self {
            cache,
            records,
            load_results,
            invalidations,
            memory,
            generations: Generations::new(words),
            slide_journal: SlideJournal::default(),
        })
    }

    /// Restores all that a reader may have left half changed when it died.
    pub fn repair_after_read(&mut self) {
        forget_borrows(&mut self.records);
        self.cache.repair_after_read();
        self.slide_journal.undo_interrupted_slide(&mut self.cache);
    }
}

/// A locked shard. [`SharedCache::run`](crate::SharedCache::run) passes one to an operation.
pub struct Shard<'a> {
    pub(crate) cache: &'a mut Cache<RecordRef>,
    pub(crate) records: &'a RefCell<RecordStore>,
    pub(crate) load_results: &'a mut LoadResults,
    pub(crate) invalidations: &'a mut InvalidationLog,
    pub(crate) memory: &'a mut MemoryState,
    pub(crate) generations: &'a mut Generations,
    pub(crate) slide_journal: &'a mut SlideJournal,
    pub(crate) layout: &'a Layout,
    pub(crate) persistent: &'a mut PersistentState,
    /// The index of the shard's first segment.
    pub(crate) index: u32,
}

impl<'a> Shard<'a> {
    #[inline]
    pub(crate) fn new(
        data: &'a mut ShardData,
        persistent: &'a mut PersistentState,
        layout: &'a Layout,
        index: u32,
    ) -> Self {
        let ShardData { cache, records, load_results, invalidations, memory, generations, slide_journal } =
            data;
        Self {
            cache,
            records,
            load_results,
            invalidations,
            memory,
            generations,
            slide_journal,
            layout,
            persistent,
            index,
        }
    }

    /// Returns a copy of this view to pass to a function that is not inlined. The caller's own view then never has
    /// its address taken, and can stay in registers.
    #[inline(always)]
    pub(crate) fn reborrow(&mut self) -> Shard<'_> {
        let Self {
            cache, load_results, invalidations, memory, generations, slide_journal, persistent, ..
        } = self;
        Shard {
            cache,
            load_results,
            invalidations,
            memory,
            generations,
            slide_journal,
            persistent,
            records: self.records,
            layout: self.layout,
            index: self.index,
        }
    }

    #[inline]
    pub(crate) fn serials(&self) -> SerialCounter {
        SerialCounter {
            issued: self.persistent.serials_issued,
            segments: self.layout.segments,
            first_segment: self.index,
        }
    }

    /// Issues a serial number.
    #[inline]
    pub(crate) fn next_serial(&mut self) -> u64 {
        self.persistent.serials_issued += 1;
        self.serials().latest()
    }

    /// Issues a version for a record that is about to be written.
    #[inline]
    pub(crate) fn next_version(&mut self) -> u64 {
        self.persistent.serials_issued += 1;
        self.serials().latest_version()
    }

    /// The version in an entry's record.
    #[inline(always)]
    pub(crate) fn version_of(&self, entry: Entry) -> u64 {
        self.records.borrow().version(self.cache.value(entry).position)
    }

    /// An entry's version as callers see it. It is never zero, because they use zero for "no entry".
    #[inline(always)]
    pub(crate) fn public_version_of(&self, entry: Entry) -> u64 {
        self.version_of(entry) + 1
    }

    #[inline(always)]
    pub(crate) fn is_expired(&self, entry: Entry, now: Now) -> Result<bool, Error> {
        Ok(self.cache.has_deadlines() && self.cache.is_expired(entry, now)?)
    }

    /// Returns [`Error::NeedsClock`] if a later step might need the time and `now` does not have it. That error
    /// restarts the operation, so an operation with several steps must call this before it changes anything.
    #[inline(always)]
    pub(crate) fn require_time(&self, now: Now) -> Result<(), Error> {
        if self.cache.has_deadlines() { now.seconds().map(drop) } else { Ok(()) }
    }

    /// Handles an entry that a call has found but does not use. nginx's dict promotes it, so a dict here does too.
    #[inline]
    pub(crate) fn promote_if_dict(&mut self, found: Option<Entry>) {
        if let Some(entry) = found.filter(|_| self.layout.config.expiry == ExpiryRule::Lazy) {
            self.cache.promote(entry);
        }
    }

    /// Finds a key's entry, whether or not it has expired, and locates its value.
    #[inline(always)]
    pub(crate) fn find(&self, key: &SharedKey) -> Option<(Entry, RecordSlice)> {
        let lookup = Lookup::new(key, self.records);
        self.cache.find(&lookup).zip(lookup.value.get())
    }

    /// Returns the core, and the listener to pass to any of its methods that may remove entries.
    #[inline(always)]
    pub(crate) fn with_removal_listener(
        &mut self,
    ) -> (&mut Cache<RecordRef>, impl FnMut(Removal<RecordRef>)) {
        let serials = self.serials();
        let records = self.records;
        let invalidations = &mut *self.invalidations;
        let generations = &*self.generations;
        let listener = move |removal: Removal<RecordRef>| {
            let mut records = records.borrow_mut();
            let position = removal.value.position;
            if invalidations.is_watching() && !removal.is_target_key {
                invalidations.log_removal(removal.key.bits, serials.of_version(records.version(position)));
            }
            generations.invalidate(removal.key.bits);
            records.free_entry(position);
        };
        (self.cache, listener)
    }

    /// Evicts entries for as long as `needs_room`, which receives the number of entries, returns true.
    pub(crate) fn evict_while(&mut self, needs_room: impl Fn(u32) -> bool, now: Now) -> Result<(), Error> {
        let (cache, mut listener) = self.with_removal_listener();
        cache.evict_while(needs_room, now, &mut listener)
    }

    /// Evicts the policy's next victim, if there is any entry.
    pub(crate) fn evict_one(&mut self, now: Now) -> Result<(), Error> {
        let before = self.cache.len() as u32;
        self.evict_while(|count| count == before, now)
    }

    /// Removes up to `limit` expired entries, and returns how many it removed.
    pub fn purge(&mut self, limit: usize, now: Now) -> Result<usize, Error> {
        let (cache, mut listener) = self.with_removal_listener();
        let before = cache.len();
        cache.purge(limit, now, &mut listener)?;
        Ok(before - cache.len())
    }

    /// Invalidates a key's untracked loads and local copies. It must accompany every delete or take of a key, even if
    /// the key has no entry.
    pub(crate) fn invalidate_key(&mut self, key: &SharedKey) {
        let serial = self.next_serial();
        self.invalidations.log_removal(key.digest.bits, serial);
        self.generations.invalidate(key.digest.bits);
    }

    /// Keeps expired entries for at least this long, so that they can be served as stale values.
    pub fn retain_stale_for(&mut self, seconds: f64) {
        self.persistent.stale = self.persistent.stale.max(seconds);
        self.cache.retain_stale_for(seconds);
    }

    /// Removes every entry.
    pub fn clear(&mut self, now: Now) -> Result<(), Error> {
        let serial = self.next_serial();
        self.invalidations.log_clear(serial);
        self.memory.credit = self.layout.initial_credit();
        let (cache, mut listener) = self.with_removal_listener();
        cache.clear(now, &mut listener)
    }

    /// Gives every entry a deadline so far in the past that no `stale` option reaches back to it.
    pub fn expire_all(&mut self) -> Result<(), Error> {
        let serial = self.next_serial();
        self.invalidations.log_clear(serial);
        self.generations.invalidate_all();
        self.memory.bytes_until_review = 0;
        self.cache.set_all_deadlines(-1e9)
    }

    /// The indexes of the segments that make up this shard.
    pub fn segments(&self) -> Range<u32> {
        self.index..self.index + self.layout.segment_count
    }

    /// The number of entries, including expired ones that have not been removed yet.
    pub fn count(&self) -> usize {
        self.cache.len()
    }

    /// The bytes that the entries' records take.
    pub fn bytes(&self) -> usize {
        self.records.borrow().used() - self.load_results.bytes()
    }

    /// The bytes that neither a record nor an entry's bookkeeping takes.
    pub fn free_bytes(&self) -> usize {
        let records = self.records.borrow();
        records.capacity() - records.used() + self.cache.free_entries() as usize * self.layout.entry_bytes
    }

    pub fn counters(&mut self) -> &mut Counters {
        self.cache.counters()
    }

    pub fn reset_counters(&mut self) {
        *self.cache.counters() = Counters::default();
        self.persistent.recoveries = 0;
        self.generations.reset_hits();
    }

    /// Calls `figure` with the name and value of each statistic. The caller adds up the figures of all shards.
    pub fn report(&self, mut figure: impl FnMut(&'static str, f64)) {
        figure("shards", 1.0);
        figure("recoveries", self.persistent.recoveries as f64);
        self.cache.report(|name, value| match name {
            "bytes" => figure(name, self.bytes() as f64),
            "hits" => figure(name, value + self.generations.hits() as f64),
            _ => figure(name, value),
        });
    }
}
