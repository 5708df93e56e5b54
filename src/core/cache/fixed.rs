//! A cache of fixed capacity, which is what each shard of a shared cache contains.
//!
//! Shared memory has no heap to grow into. A fixed cache therefore reserves all the memory that it can ever need
//! from an [`Arena`](crate::storage::allocator::Arena) when it is made, and cannot run out afterwards.
//!
//! The price is that it supports less. Its keys must be digests, and it must not be given a size or a tag, or be
//! asked for a cursor, `resize` or `shrink`. To change its capacity, the shard moves it to the process's heap with
//! [`Cache::leave_arena`], and back with [`Cache::enter_arena`].

use super::storage::WITH_FEATURES;
use super::{Cache, Entry, Removal};
use crate::loading::LoadTable;
use crate::policy::{AnyPolicy, is_extended, max_nodes, with_policy};
use crate::storage::allocator::CacheAllocator;
use crate::storage::expiry::Expiry;
use crate::storage::history::History;
use crate::storage::index::Index;
use crate::storage::list::List;
use crate::storage::slab::Slab;
use crate::{Config, Error, ExpiryRule, Limit, Now, Policy};

pub use super::snapshot::Snapshot;

/// How much a fixed cache can hold.
#[derive(Clone, Copy)]
pub struct FixedCapacity {
    pub entries: u32,
    /// The number of ghosts in the history of `"auto"`. The number of ghost nodes follows from `entries` and the
    /// policy.
    pub ghosts: u32,
    /// The number of load states.
    pub loads: usize,
}

impl<V: Copy + Default> Cache<V> {
    /// Returns an upper bound on the bytes that a fixed cache takes from its arena.
    pub fn fixed_bytes(policy: Policy, FixedCapacity { entries, ghosts, loads }: FixedCapacity) -> usize {
        let node_count = max_nodes(policy, entries);
        let parts = [
            Slab::<V>::bytes_for(is_extended(policy), node_count),
            Expiry::bytes_for(node_count, entries as usize),
            History::bytes_for(ghosts as usize),
            LoadTable::bytes_for(loads),
            Index::bytes_for(node_count),
        ];
        parts.into_iter().fold(0, usize::saturating_add)
    }

    /// Makes a fixed cache. It uses only the policy and the expiry rule of the config. Nothing else may be
    /// allocated from the arena afterwards.
    pub fn fixed(
        Config { policy, expiry, .. }: Config,
        limits: FixedCapacity,
        allocator: CacheAllocator,
    ) -> Result<Self, Error> {
        let max_size = Limit::new(limits.entries.into()).unwrap_or(Limit::NONE);
        let mut cache = Self::new_in(Config { policy, expiry, ..Config::new(max_size) }, allocator);
        cache.enter_arena(limits, allocator)?;
        Ok(cache)
    }

    /// Moves the cache to the process's heap, which changes its node ids. It cannot be used until
    /// [`Self::enter_arena`] has been called with the same limits.
    pub fn leave_arena(&mut self, limits: FixedCapacity) -> Result<(), Error> {
        let storage = &mut self.storage;
        let allocator = CacheAllocator::default();
        with_policy!(&mut self.policy, policy => {
            storage.set_capacity(policy, storage.capacity.min(limits.entries));
            storage.trim_ghost_lists(policy);
        });
        storage.slab.history.trim(limits.ghosts);
        let mut slab = storage.slab.copy_in(0, 0, allocator)?;
        let mut expiry = storage.expiry.copy_in(0, 0, allocator)?;
        let renumbering = slab.renumbering()?;
        let loads = storage.loads.copy_in(0, &storage.index.hasher, allocator)?;
        slab.compact(&renumbering);
        expiry.compact(&renumbering);
        storage.index = Index::new(storage.index.hasher.clone(), allocator);
        storage.slab = slab;
        storage.expiry = expiry;
        storage.loads = loads;
        Ok(())
    }

    /// Moves the cache into an arena. It reserves all the memory that it will need, but writes only to what it uses
    /// now, so the rest need not be resident.
    pub fn enter_arena(&mut self, limits: FixedCapacity, allocator: CacheAllocator) -> Result<(), Error> {
        let storage = &mut self.storage;
        let node_count = max_nodes(storage.config.policy, limits.entries);
        storage.max_entries = limits.entries;
        storage.slab = storage.slab.copy_in(node_count, limits.ghosts as usize, allocator)?;
        storage.expiry = storage.expiry.copy_in(node_count, limits.entries as usize, allocator)?;
        storage.loads = storage.loads.copy_in(limits.loads, &storage.index.hasher, allocator)?;
        storage.index = Index::new(storage.index.hasher.clone(), allocator);
        storage.index.reserve_in_arena(node_count, &storage.slab)
    }

    /// Returns how many more entries the cache has nodes for.
    pub fn free_entries(&self) -> u32 {
        self.storage.max_entries - self.storage.slab.entry_count()
    }

    /// Returns the latest time of use of any entry, on the policy's clock, which wraps. It is zero under a policy
    /// that keeps no such times.
    pub(super) fn latest_use(&self) -> u32 {
        let slab = &self.storage.slab;
        let lists = List::ENTRY_LISTS.into_iter().filter(|&list| slab.len(list) > 0);
        let newest = lists.map(|list| slab.last_used.get(slab.links(list.head()).older));
        newest.reduce(|one, other| if other.wrapping_sub(one) as i32 > 0 { other } else { one }).unwrap_or(0)
    }

    /// Calls `visit` with each expired entry until it returns false. The time taken does not depend on the number
    /// of live entries.
    pub fn visit_expired(&self, now: Now, mut visit: impl FnMut(Entry) -> bool) -> Result<(), Error> {
        self.storage.expiry.visit_expired(self.storage.time_if_needed(now)?, |id| visit(Entry(id)));
        Ok(())
    }

    /// Whether any entry has expired.
    #[inline]
    pub fn has_expired(&self, now: Now) -> Result<bool, Error> {
        Ok(self.storage.expiry.first_expired(self.storage.time_if_needed(now)?).is_some())
    }

    /// Changes whether expired entries are evicted ahead of the policy's choice.
    pub fn set_expiry_rule(&mut self, rule: ExpiryRule) {
        self.storage.config.expiry = rule;
    }

    /// Evicts entries while `is_over` returns true and the cache is not empty. It is given the number of entries.
    pub fn evict_while(
        &mut self,
        is_over: impl Fn(u32) -> bool,
        now: Now,
        on_removal: &mut impl FnMut(Removal<V>),
    ) -> Result<(), Error> {
        let now = self.storage.time_if_needed(now)?;
        let storage = &mut self.storage;
        with_policy!(&mut self.policy, policy => {
            storage.make_room::<_, WITH_FEATURES>(policy, 0, None, is_over, now, on_removal);
            storage.trim_ghost_lists(policy);
        });
        Ok(())
    }

    /// Repairs the cache after a process died while it was reading from it, and keeps every entry.
    ///
    /// A read may move an entry, give it a new deadline, and update what the policy has learnt. It adds and removes
    /// nothing, so the nodes and the index are sound, and all the rest can be derived from them. The repair needs
    /// no memory, and can be run again if it is interrupted.
    pub fn repair_after_read(&mut self) {
        let storage = &mut self.storage;
        storage.slab.repair_lists();
        let slab = &storage.slab;
        storage.expiry.rebuild(slab.keyed_ids().filter(|&id| slab.is_entry(id)));

        // Only this policy keeps statistics that a read changes, and they may now disagree with each other.
        // A new one counts time from zero, so the entries' times of use are shifted to end there.
        if is_extended(storage.config.policy) {
            let latest = self.latest_use();
            let storage = &mut self.storage;
            self.policy = AnyPolicy::new(storage.config.policy, storage.capacity);
            for id in 0..storage.slab.node_count() as u32 {
                let last_used = storage.slab.last_used.get(id);
                storage.slab.last_used.set(id, last_used.wrapping_sub(latest));
            }
        }
    }
}
