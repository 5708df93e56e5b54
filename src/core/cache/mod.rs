//! The operations of a cache: reading, writing, removing and iterating.
//!
//! A [`Cache`] is an eviction policy and a [`Storage`], which is everything else. Its methods are the public
//! interface. They select the code for the cache's policy and features, and leave the steps to `Storage`.
//!
//! [`Cache::get`] and [`Cache::insert`] handle every policy and option. Most caches use few of those, and on LuaJIT a
//! whole hit takes fewer than a hundred instructions, so each test for an unused feature shows. The binding therefore
//! first tries a *fast path*, such as [`Cache::try_get_fast`] or [`Cache::try_insert_fast`]. A fast path either gives
//! the same result as the general method or does nothing. The price is that a new feature must be added to
//! [`Features`], so that the fast paths can decline a cache that uses it.
//!
//! Three jobs that stand alone add methods in files of their own: [`loads`] for `fetch`, and [`fixed`] and
//! [`snapshot`] for the shards of a shared cache.

mod counters;
mod features;
pub mod fixed;
mod loads;
mod removal;
mod snapshot;
mod storage;

use crate::loading::LoadTable;
use crate::policy::{AnyPolicy, EvictionPolicy, history_capacity, is_extended, with_policy};
use crate::storage::allocator::CacheAllocator;
use crate::storage::circular_lists::Links;
use crate::storage::column::Column;
use crate::storage::cursor::Cursors;
use crate::storage::expiry::Expiry;
use crate::storage::history::tag_of;
use crate::storage::index::{DirectLookup, Index};
use crate::storage::list::{List, NodeId};
use crate::storage::sizes::Sizes;
use crate::storage::slab::Slab;
use crate::{Config, Cursor, Error, Key, KeyHasher, Limit, LookupKey, Now, Size, Ttl};
use storage::{NO_FEATURES, Storage, TIME_NOT_NEEDED, WITH_FEATURES, node_matches, stable_key};

pub use counters::Counters;
pub use features::Features;
pub use fixed::FixedCapacity;
pub use loads::Poll;
pub use removal::{Reason, Removal};
pub use storage::WriteOptions;

/// The node id of an entry that was found. It is valid until the next write or removal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry(pub NodeId);

/// A bounded map from keys to small values.
///
/// An expired entry stays in the cache until it is evicted, overwritten or removed. A *live* entry is one that has
/// not expired. A method with an `on_removal` parameter calls it with each value that it removes.
pub struct Cache<V> {
    policy: AnyPolicy,
    storage: Storage<V>,
}

/// Construction, settings and statistics.
impl<V: Copy + Default> Cache<V> {
    /// Makes an empty cache. It allocates nothing until the first write.
    pub fn new(config: Config) -> Self {
        Self::new_in(config, CacheAllocator::default())
    }

    /// Makes an empty cache that takes its memory from the given allocator.
    fn new_in(config: Config, allocator: CacheAllocator) -> Self {
        let max_entries = config.max_size.entries();
        let capacity = max_entries.min(config.hard_limit);
        let storage = Storage {
            index: Index::new(KeyHasher::random(), allocator),
            slab: Slab::new(is_extended(config.policy), allocator),
            counters: Counters::default(),
            expiry: Expiry::new(allocator),
            sizes: config.max_bytes.map(|limit| Sizes::new(limit, allocator)),
            digests: Column::new(allocator),
            tags: Column::new(allocator),
            cursors: Cursors::default(),
            loads: LoadTable::new(allocator),
            config,
            max_entries,
            capacity,
            features: Features::of(&config),
        };
        Self { policy: AnyPolicy::new(config.policy, capacity), storage }
    }

    pub fn config(&self) -> &Config {
        &self.storage.config
    }

    /// Applies [`Config::enforce_deadlines`] to this cache, and returns the default TTL.
    pub fn enforce_deadlines(&mut self) -> Ttl {
        self.storage.config.enforce_deadlines()
    }

    /// Lets an expired entry keep its position in the policy's order for at least this long, so that it can be
    /// served as a stale value.
    pub fn retain_stale_for(&mut self, seconds: f64) {
        let stale = &mut self.storage.config.load_rules.stale;
        *stale = stale.max(seconds);
    }

    pub fn hasher(&self) -> &KeyHasher {
        &self.storage.index.hasher
    }

    /// Returns the number of entries, including expired ones.
    pub fn len(&self) -> usize {
        self.storage.slab.entry_count() as usize
    }

    /// Whether the cache has ever used at least one of these features. So `uses(a.and(b))` means "a or b".
    pub fn uses(&self, features: Features) -> bool {
        self.storage.features.has_any(features)
    }

    /// Whether any entry has a deadline. If none has, no read depends on the time.
    pub fn has_deadlines(&self) -> bool {
        !self.storage.expiry.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns the total size of the entries, or zero if there is no byte limit.
    pub fn bytes(&self) -> f64 {
        self.storage.sizes.as_ref().map_or(0.0, Sizes::total)
    }

    pub fn counters(&mut self) -> &mut Counters {
        &mut self.storage.counters
    }

    /// Calls `emit` with the name and value of each field of `stats()`: the counters, how full the cache is, and
    /// the policy's own figures.
    pub fn report(&self, mut emit: impl FnMut(&'static str, f64)) {
        let counters = self.storage.counters;
        emit("hits", counters.hits as f64);
        emit("misses", counters.misses as f64);
        emit("evictions", counters.evictions as f64);
        emit("expirations", counters.expirations as f64);
        emit("loads", counters.loads as f64);
        emit("load_errors", counters.load_errors as f64);
        emit("load_seconds", counters.load_seconds);
        emit("waits", counters.waits as f64);
        emit("stale_hits", counters.stale_hits as f64);
        emit("timeouts", counters.timeouts as f64);
        emit("unstored", counters.unstored as f64);
        emit("count", self.len() as f64);
        emit("bytes", self.bytes());
        with_policy!(&self.policy, policy => policy.report(&self.storage.slab, &mut emit));
    }

    /// Returns the value of every entry, in no particular order.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.storage.slab.values_mut()
    }

    /// Gives back the memory of removed entries. It takes O(n) time, and changes node ids.
    pub fn shrink(&mut self) -> Result<(), Error> {
        let storage = &mut self.storage;
        let renumbering = storage.slab.renumbering()?;
        storage.index = storage.index.empty_for(renumbering.kept_count())?;
        storage.slab.compact(&renumbering);
        storage.index.fill(&storage.slab);
        storage.expiry.compact(&renumbering);
        storage.digests.compact(&renumbering);
        storage.tags.compact(&renumbering);
        storage.cursors.compact(&renumbering);
        if let Some(sizes) = &mut storage.sizes {
            sizes.compact(&renumbering);
        }
        Ok(())
    }

    /// Panics unless the index and the lists agree with the nodes. It takes O(n) time, and is meant for tests.
    pub fn check_invariants(&self) {
        self.storage.index.check(&self.storage.slab);
        self.storage.slab.check();
    }

    /// Replays one request of a trace: it reads a key, and writes it on a miss. Returns whether it hit. The cache
    /// must have no deadlines.
    pub fn request(&mut self, key: Key, value: V, size: Size) -> Result<bool, Error> {
        let options = WriteOptions { size, ..WriteOptions::default() };
        let now = Now::UNKNOWN;
        let is_hit = self.get(&key, now)?.is_some();
        if !is_hit {
            match self.try_insert_fast(&key, options, now) {
                Some(old_value) => *old_value = value,
                None => {
                    self.insert(&key, value, options, now, &mut |_| ())?;
                }
            }
        }
        Ok(is_hit)
    }
}

/// Reading.
impl<V: Copy + Default> Cache<V> {
    /// Returns the value of a live entry. It counts the hit or miss, and tells the policy.
    #[inline(always)]
    pub fn get(&mut self, lookup: &impl LookupKey<V>, now: Now) -> Result<Option<V>, Error> {
        let Some(Entry(id)) = self.find_live(lookup, now)? else {
            self.count_miss(lookup);
            return Ok(None);
        };
        if self.storage.config.sliding {
            self.storage.renew(id, None, now)?;
        }
        Ok(self.count_hit(Entry(id)))
    }

    /// Does what [`Self::get`] does, in a cache that has no deadlines and no sliding expiry.
    #[inline(always)]
    pub fn get_without_clock(&mut self, lookup: &impl LookupKey<V>) -> Option<V> {
        let Some(entry) = self.find(lookup) else {
            self.count_miss(lookup);
            return None;
        };
        self.count_hit(entry)
    }

    /// Does the second half of [`Self::get`] for an entry that the caller has found: it counts the hit, tells the
    /// policy, and returns the value.
    #[inline(always)]
    pub fn count_hit(&mut self, entry: Entry) -> Option<V> {
        with_policy!(&mut self.policy, policy => self.storage.hit(policy, entry.0))
    }

    /// Counts a miss, and tells the policy.
    #[inline(always)]
    pub fn count_miss(&mut self, lookup: &impl LookupKey<V>) {
        let Storage { slab, index, .. } = &mut self.storage;
        with_policy!(&mut self.policy, policy => policy.on_miss(slab, || stable_key(&index.hasher, lookup)));
        self.storage.miss();
    }

    /// The fast path of `get`, for LRU. It calls no other function and cannot panic.
    ///
    /// `latest` gives an upper bound on the time. The outer `None` means that nothing was done, and that the caller
    /// must use `get`: the cache has one of [`Features::AFFECTING_READS`], the key is in the overflow table, or the
    /// entry may have expired.
    #[inline(always)]
    pub fn try_get_fast(
        &mut self,
        lookup: &impl LookupKey<V>,
        latest: impl FnOnce() -> f64,
    ) -> Option<Option<V>> {
        let storage = &mut self.storage;
        if storage.features.has_any(Features::AFFECTING_READS) {
            return None;
        }
        match storage.index.find_direct(&storage.slab, lookup.key(), |node| node_matches(lookup, node)) {
            DirectLookup::Unknown => None,
            DirectLookup::Absent => Some(storage.miss()),
            DirectLookup::Found(id) => {
                let is_live =
                    !storage.features.has_any(Features::DEADLINES) || storage.expiry.is_live_at(id, latest());
                let node = storage.slab.get(id)?;
                if !is_live {
                    return None;
                }
                let value = node.value;
                storage.counters.hits += 1;
                storage.slab.lists.promote(id);
                Some(Some(value))
            }
        }
    }

    /// Finds the entry with this key, even if it has expired. This counts as neither a hit nor a use.
    #[inline(always)]
    pub fn find(&self, lookup: &impl LookupKey<V>) -> Option<Entry> {
        self.storage.find_node(lookup).filter(|&id| !self.storage.slab[id].list.holds_ghosts()).map(Entry)
    }

    /// Does what [`Self::find`] does, but ignores an expired entry.
    #[inline(always)]
    pub fn find_live(&self, lookup: &impl LookupKey<V>, now: Now) -> Result<Option<Entry>, Error> {
        match self.find(lookup) {
            Some(entry) if !self.is_expired(entry, now)? => Ok(Some(entry)),
            _ => Ok(None),
        }
    }

    /// Whether an entry, a ghost or a load has this key.
    pub fn knows_key(&self, lookup: &impl LookupKey<V>) -> bool {
        self.storage.find_node(lookup).is_some()
            || self.load_state(lookup).is_some()
            || self.storage.slab.history.find(tag_of(self.storage.stable_key(lookup))).is_some()
    }

    pub fn key(&self, entry: Entry) -> Key {
        self.storage.slab[entry.0].key()
    }

    pub fn value(&self, entry: Entry) -> V {
        self.storage.slab[entry.0].value
    }

    /// Lets the caller change a value in place. That is not a write: it reports no removal, and tells neither the
    /// policy nor the key's loads.
    pub fn value_mut(&mut self, entry: Entry) -> &mut V {
        &mut self.storage.slab[entry.0].value
    }

    /// Returns the [`WriteOptions::tag`] that the entry was written with.
    pub fn tag(&self, entry: Entry) -> u64 {
        self.storage.tags.get(entry.0)
    }

    pub fn is_expired(&self, entry: Entry, now: Now) -> Result<bool, Error> {
        self.storage.is_expired(entry.0, now)
    }

    /// Returns the size that the entry was written with, or zero if there is no byte limit.
    pub fn size(&self, entry: Entry) -> Size {
        self.storage.sizes.as_ref().map_or_else(Size::default, |sizes| sizes.of(entry.0))
    }

    /// Returns the time at which the entry expires, which is infinite if it has no TTL.
    pub fn deadline(&self, entry: Entry) -> f64 {
        self.storage.expiry.deadline(entry.0)
    }

    /// Returns the remaining TTL. It is infinite if the entry has no deadline, and `None` if it has expired.
    pub fn seconds_left(&self, entry: Entry, now: Now) -> Result<Option<f64>, Error> {
        let expiry = &self.storage.expiry;
        let now = self.storage.time_if_needed_for(entry.0, now)?;
        if expiry.is_expired(entry.0, now) { Ok(None) } else { Ok(Some(expiry.deadline(entry.0) - now)) }
    }

    /// Tells the policy that an entry was used.
    #[inline(always)]
    pub fn promote(&mut self, entry: Entry) {
        match &mut self.policy {
            AnyPolicy::Lru(policy) => policy.on_use(&mut self.storage.slab, entry.0),
            _ => self.promote_under_any_policy(entry),
        }
    }

    /// The general form of `promote`. Keeping it out of line leaves `promote` small enough to inline.
    #[inline(never)]
    fn promote_under_any_policy(&mut self, entry: Entry) {
        with_policy!(&mut self.policy, policy => policy.on_use(&mut self.storage.slab, entry.0));
    }
}

/// Writing.
impl<V: Copy + Default> Cache<V> {
    /// Adds or overwrites an entry, and evicts others until it fits. An overwritten value is the first that
    /// `on_removal` receives.
    #[inline(always)]
    pub fn insert(
        &mut self,
        lookup: &impl LookupKey<V>,
        value: V,
        options: WriteOptions,
        now: Now,
        on_removal: &mut impl FnMut(Removal<V>),
    ) -> Result<Entry, Error> {
        let storage = &mut self.storage;
        with_policy!(&mut self.policy, policy => if storage.needs_no_features(options) {
            storage.insert::<_, NO_FEATURES>(policy, lookup, value, options, now, on_removal)
        } else {
            storage.insert::<_, WITH_FEATURES>(policy, lookup, value, options, now, on_removal)
        })
        .map(Entry)
    }

    /// Whether a write with these options needs the exact time.
    pub fn write_needs_clock(&self, options: WriteOptions) -> bool {
        !self.storage.needs_no_features(options)
            && self.storage.time_and_deadline(options.ttl, Now::UNKNOWN).is_err()
    }

    /// Restarts an entry's TTL, and tells the policy that the entry was used.
    pub fn touch(&mut self, entry: Entry, ttl: Option<Ttl>, now: Now) -> Result<(), Error> {
        self.renew(entry, ttl, now)?;
        self.promote(entry);
        Ok(())
    }

    /// Restarts an entry's TTL without counting a use. `None` means the cache's default TTL.
    pub fn renew(&mut self, entry: Entry, ttl: Option<Ttl>, now: Now) -> Result<(), Error> {
        self.storage.renew(entry.0, ttl, now)
    }

    /// Sets the time at which an entry expires. Infinity means never.
    pub fn set_deadline(&mut self, entry: Entry, deadline: f64) -> Result<(), Error> {
        self.storage.set_deadline(entry.0, deadline)
    }

    /// Gives all entries the same deadline. That counts as a change of every key, so all loads become outdated.
    pub fn set_all_deadlines(&mut self, deadline: f64) -> Result<(), Error> {
        let storage = &mut self.storage;
        storage.reserve_deadline()?;
        let slab = &storage.slab;
        let entries = slab.keyed_ids().filter(move |&id| !slab[id].list.holds_ghosts());
        // Once all the old deadlines are cancelled, the new ones are in order, and each joins the queue in O(1).
        entries.clone().for_each(|id| storage.expiry.cancel(id));
        entries.for_each(|id| storage.expiry.start(id, deadline));
        storage.invalidate_all_loads();
        Ok(())
    }
}

/// The fast path of writing.
impl<V: Copy + Default> Cache<V> {
    /// The fast path of [`Self::insert`], for an LRU cache without a byte limit.
    ///
    /// Such a cache mostly overwrites values, or evicts one entry for each new key. The general write frees the
    /// victim's node and then allocates it again, which is a large share of a request on LuaJIT. Here the new key
    /// takes over the victim's node directly, with the same result.
    ///
    /// It returns the removed value, which the caller must overwrite with the new one. `None` means that nothing
    /// was done, and that the caller must use `insert`. That happens when the key is new and the cache is not full,
    /// when either key is in the overflow table, or when the two keys are of different kinds.
    #[inline(always)]
    pub fn try_insert_fast(
        &mut self,
        lookup: &impl LookupKey<V>,
        options: WriteOptions,
        now: Now,
    ) -> Option<&mut V> {
        self.try_insert_fast_if(lookup, options, now, |_| true).map(|(_, value)| value)
    }

    /// Does what [`Self::try_insert_fast`] does, but only if `accept` returns true for the value that would be
    /// removed. It also describes the removal.
    #[inline(always)]
    pub fn try_insert_fast_if(
        &mut self,
        lookup: &impl LookupKey<V>,
        options: WriteOptions,
        now: Now,
        accept: impl FnOnce(V) -> bool,
    ) -> Option<(Removal<V>, &mut V)> {
        if !self.allows_fast_insert() {
            None
        } else if self.storage.needs_no_features(options) {
            self.storage.insert_fast::<NO_FEATURES>(lookup, options, now, accept)
        } else {
            self.storage.insert_fast::<WITH_FEATURES>(lookup, options, now, accept)
        }
    }

    /// Does what [`Self::try_insert_fast_if`] does, for the usual write with a TTL: the removed entry has a
    /// deadline in the expiry queue, and the new deadline is the latest there. Such a write needs no memory, so
    /// this calls no other function and has no registers to save.
    #[inline(always)]
    pub fn try_insert_fast_with_ttl(
        &mut self,
        lookup: &impl LookupKey<V>,
        ttl: Option<Ttl>,
        now: f64,
        accept: impl FnOnce(V) -> bool,
    ) -> Option<&mut V> {
        let storage = &mut self.storage;
        let deadline = storage.config.expiry.deadline(now, ttl.unwrap_or(storage.config.ttl));
        if storage.features.has_any(Features::AFFECTING_TTL_WRITES) || !storage.expiry.is_in_order(deadline) {
            return None;
        }
        let existing = storage.find_for_fast_insert(lookup)?;
        let (id, removal) = storage.node_to_reuse::<WITH_FEATURES>(lookup.key(), existing, now)?;
        if !(accept(removal.value) && storage.expiry.is_queued(id)) {
            return None;
        }
        storage.reindex_reused_node(lookup.key(), id, removal)?;
        storage.expiry.move_to_back(id, deadline);
        Some(storage.make_newest(lookup.key(), id))
    }

    /// Returns what [`Self::try_insert_fast`] would remove for this key at this time, if it applied. It changes
    /// nothing that a caller can see.
    #[inline(always)]
    pub fn predict_fast_insert(&mut self, lookup: &impl LookupKey<V>, now: Now) -> Option<Removal<V>> {
        if !self.allows_fast_insert() {
            return None;
        }
        let existing = self.storage.find_for_fast_insert(lookup)?;
        let (_, removal) = if self.has_deadlines() {
            self.storage.node_to_reuse::<WITH_FEATURES>(lookup.key(), existing, now.seconds().ok()?)?
        } else {
            self.storage.node_to_reuse::<NO_FEATURES>(lookup.key(), existing, TIME_NOT_NEEDED)?
        };
        Some(removal)
    }

    /// Whether removing one entry always makes room for another, and LRU chooses which.
    fn allows_fast_insert(&self) -> bool {
        !self.uses(Features::POLICY.union(Features::SIZES))
    }
}

/// Removing.
impl<V: Copy + Default> Cache<V> {
    /// Deletes a key. If the key has no entry, this drops its ghost.
    pub fn remove(&mut self, lookup: &impl LookupKey<V>, now: Now) -> Result<Option<Removal<V>>, Error> {
        let Some(Entry(id)) = self.find(lookup) else {
            with_policy!(&mut self.policy, policy => self.storage.forget_ghost(policy, lookup));
            self.storage.invalidate_loads(lookup);
            return Ok(None);
        };
        let removal = self.remove_entry(id, Reason::Deleted, self.storage.time_if_needed_for(id, now)?);
        self.storage.invalidate_loads(lookup);
        Ok(Some(Removal { is_target_key: true, ..removal }))
    }

    /// Removes the live entry of a key, and returns its key and value.
    pub fn take(&mut self, lookup: &impl LookupKey<V>, now: Now) -> Result<Option<(Key, V)>, Error> {
        let entry = self.find_live(lookup, now)?;
        self.storage.invalidate_loads(lookup);
        Ok(entry.map(|entry| self.take_entry(entry)))
    }

    /// Removes and returns the last live entry in iteration order. Since it is live, no current load of its key is
    /// in progress, and none needs to be invalidated.
    pub fn take_last(&mut self, now: Now) -> Result<Option<(Key, V)>, Error> {
        Ok(self.last_live(now)?.map(|entry| self.take_entry(entry)))
    }

    /// Removes an entry that is known to be live.
    fn take_entry(&mut self, entry: Entry) -> (Key, V) {
        let removal = self.remove_entry(entry.0, Reason::Deleted, TIME_NOT_NEEDED);
        (removal.key, removal.value)
    }

    /// Removes an entry that the policy did not choose, and tells the policy.
    fn remove_entry(&mut self, id: NodeId, cause: Reason, now: f64) -> Removal<V> {
        with_policy!(&mut self.policy, policy => policy.on_removal(&self.storage.slab, id));
        self.storage.remove(id, cause, now)
    }

    /// Deletes every entry, expired or not, for which `matches` returns true. It does not invalidate loads.
    pub fn remove_matching(
        &mut self,
        mut matches: impl FnMut(Key, V) -> bool,
        now: Now,
        on_removal: &mut impl FnMut(Removal<V>),
    ) -> Result<(), Error> {
        let now = self.storage.time_if_needed(now)?;
        for id in 0..self.storage.slab.node_count() as NodeId {
            let node = &self.storage.slab[id];
            if node.kind().is_some() && !node.list.holds_ghosts() && matches(node.key(), node.value) {
                on_removal(self.remove_entry(id, Reason::Deleted, now));
            }
        }
        Ok(())
    }

    /// Removes up to `limit` expired entries, earliest deadline first.
    pub fn purge(
        &mut self,
        limit: usize,
        now: Now,
        on_removal: &mut impl FnMut(Removal<V>),
    ) -> Result<(), Error> {
        let now = self.storage.time_if_needed(now)?;
        for _ in 0..limit {
            let Some(id) = self.storage.expiry.first_expired(now) else { break };
            on_removal(self.remove_entry(id, Reason::Expired, now));
        }
        Ok(())
    }

    /// Removes every entry, in the reverse of iteration order, and resets the policy.
    pub fn clear(&mut self, now: Now, on_removal: &mut impl FnMut(Removal<V>)) -> Result<(), Error> {
        let storage = &mut self.storage;
        let now = storage.time_if_needed(now)?;
        for list in List::ENTRY_LISTS.into_iter().rev().chain(List::GHOST_LISTS) {
            while storage.slab.len(list) > 0 {
                let id = storage.slab.oldest(list);
                if list.holds_ghosts() {
                    storage.free_node(id);
                } else {
                    on_removal(storage.remove(id, Reason::Cleared, now));
                }
            }
        }
        storage.slab.history.trim(0);
        storage.invalidate_all_loads();
        storage.capacity = storage.max_entries.min(storage.config.hard_limit);
        self.policy = AnyPolicy::new(storage.config.policy, storage.capacity);
        Ok(())
    }

    /// Changes the limits that are given, and removes what no longer fits.
    pub fn resize(
        &mut self,
        max_size: Option<Limit>,
        max_bytes: Option<Limit>,
        now: Now,
        on_removal: &mut impl FnMut(Removal<V>),
    ) -> Result<(), Error> {
        let storage = &mut self.storage;
        if max_bytes.is_some() && storage.sizes.is_none() {
            return Err(Error::NoByteLimit);
        }
        let now = storage.time_if_needed(now)?;
        if let Some(limit) = max_size {
            storage.config.max_size = limit;
            storage.max_entries = limit.entries();
        }
        if let (Some(limit), Some(sizes)) = (max_bytes, &mut storage.sizes) {
            storage.config.max_bytes = max_bytes;
            sizes.limit = limit;
        }
        // Under a byte limit, only filling up again shows how many more entries fit.
        let max_capacity = if storage.sizes.is_some() { storage.capacity } else { storage.config.hard_limit };
        with_policy!(&mut self.policy, policy => {
            storage.set_capacity(policy, storage.max_entries.min(max_capacity));
            storage.make_room::<_, WITH_FEATURES>(policy, 0, None, |_| false, now, on_removal);
            storage.trim_ghost_lists(policy);
        });
        storage.slab.history.trim(history_capacity(storage.config.policy, storage.capacity));
        Ok(())
    }
}

/// Iterating.
impl<V: Copy + Default> Cache<V> {
    /// Returns a time that stays the same for a whole iteration. It needs the exact time only if some entry has a
    /// deadline.
    pub fn read_time_once(&self, now: Now) -> Result<Now, Error> {
        self.storage.time_if_needed(now).map(Now::At)
    }

    /// Returns the live entry that follows `after`, or the first if that is `None`. The order is list by list, and
    /// newest first within each. The cache must not change between calls; if it may, use a cursor.
    pub fn next_live(&self, after: Option<Entry>, now: Now) -> Result<Option<Entry>, Error> {
        self.find_next_live(List::ENTRY_LISTS, after, |links| links.older, now)
    }

    /// Returns the last live entry in iteration order.
    pub fn last_live(&mut self, now: Now) -> Result<Option<Entry>, Error> {
        for list in List::ENTRY_LISTS {
            if self.storage.slab.len(list) > 0 {
                // This clears the markers of finished iterations off the old end, so that they are crossed only once.
                self.storage.slab.oldest(list);
            }
        }
        self.previous_live(None, now)
    }

    /// Does what [`Self::next_live`] does, in the opposite direction.
    pub fn previous_live(&self, before: Option<Entry>, now: Now) -> Result<Option<Entry>, Error> {
        self.find_next_live(List::ENTRY_LISTS.into_iter().rev(), before, |links| links.newer, now)
    }

    /// Searches the lists in the given order for a live entry, starting past `after`. `step` chooses the link to
    /// follow.
    fn find_next_live(
        &self,
        lists: impl IntoIterator<Item = List>,
        mut after: Option<Entry>,
        step: impl Fn(Links) -> NodeId,
        now: Now,
    ) -> Result<Option<Entry>, Error> {
        let slab = &self.storage.slab;
        let now = self.storage.time_if_needed(now)?;
        for list in lists {
            if slab.len(list) == 0 || after.is_some_and(|entry| slab[entry.0].list != list) {
                continue;
            }
            let start = after.take().map_or(list.head(), |entry| entry.0);
            let mut id = step(slab.links(start));
            while !slab.is_head(id) {
                if slab[id].kind().is_some() && !self.storage.expiry.is_expired(id, now) {
                    return Ok(Some(Entry(id)));
                }
                id = step(slab.links(id));
            }
        }
        Ok(None)
    }

    /// Starts an iteration during which the cache may change. It begins past `after`, if that is given. The cursor
    /// must be closed.
    pub fn open_cursor(&mut self, after: Option<Entry>) -> Result<Cursor, Error> {
        self.storage.cursors.open(&mut self.storage.slab, after.map(|entry| entry.0))
    }

    /// Moves a cursor past the next live entry, and returns that entry.
    pub fn advance(&mut self, cursor: Cursor, now: Now) -> Result<Option<Entry>, Error> {
        let storage = &mut self.storage;
        let now = storage.time_if_needed(now)?;
        loop {
            match storage.cursors.advance(&mut storage.slab, cursor)? {
                Some(id) if storage.expiry.is_expired(id, now) => {}
                id => return Ok(id.map(Entry)),
            }
        }
    }

    /// Whether so many cursors are open that the caller should look for abandoned ones.
    pub fn has_many_cursors(&self) -> bool {
        self.storage.cursors.should_sweep()
    }

    /// Closes every cursor for which `keep` returns false.
    pub fn retain_cursors(&mut self, keep: impl FnMut(Cursor) -> bool) {
        self.storage.cursors.retain(&mut self.storage.slab, keep);
    }

    pub fn close_cursor(&mut self, cursor: Cursor) {
        self.storage.cursors.close(&mut self.storage.slab, cursor);
    }
}

#[test]
fn auto_makes_the_same_choices_when_its_clock_wraps() {
    let hits_from = |count| {
        let mut cache =
            Cache::new(Config { policy: crate::Policy::Auto, ..Config::new(Limit::new(50.0).unwrap()) });
        let AnyPolicy::Auto(policy) = &mut cache.policy else { unreachable!() };
        policy.set_clock(count);
        let mut random = fastrand::Rng::with_seed(1);
        let keys = std::iter::repeat_with(|| Key::integer(random.i64(0..300).min(random.i64(0..300))));
        keys.take(20_000).map(|key| cache.request(key, (), Size::default()).unwrap()).collect::<Vec<_>>()
    };
    assert!(hits_from(0) == hits_from(u32::MAX - 3000));
}
