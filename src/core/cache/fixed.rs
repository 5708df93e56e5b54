//! A cache that has all its memory from the start, in an arena, and so can never run out.

mod repair;
mod snapshot;

use super::{Cache, Entry, FULL, Removal};
use crate::loading::LoadTable;
use crate::policy::{is_extended, max_nodes, with_policy};
use crate::storage::allocator::CacheAllocator;
use crate::storage::expiry::Expiry;
use crate::storage::history::History;
use crate::storage::index::Index;
use crate::storage::slab::Slab;
use crate::storage::slot::List;
use crate::{Config, Error, ExpiryRule, Limit, Now, Policy};

pub use snapshot::Snapshot;

/// How many of each it has room for. The ghosts are those of its history.
#[derive(Clone, Copy)]
pub struct FixedCapacity {
    pub entries: u32,
    pub ghosts: u32,
    pub loads: usize,
}

impl<V: Copy + Default> Cache<V> {
    /// How much of its arena it may use.
    pub fn fixed_bytes(policy: Policy, FixedCapacity { entries, ghosts, loads }: FixedCapacity) -> usize {
        let span = max_nodes(policy, entries);
        let parts = [
            Slab::<V>::bytes_for(is_extended(policy), span),
            Expiry::bytes_for(span, entries as usize),
            History::bytes_for(ghosts as usize),
            LoadTable::bytes_for(loads),
            Index::bytes_for(span),
        ];
        parts.into_iter().fold(0, usize::saturating_add)
    }

    /// It takes the rest of the arena, and of the config the policy and the expiry. Its keys must be digests, and
    /// it must be given no size, tag, cursor, `resize` or `shrink`.
    pub fn fixed(
        Config { policy, expiry, .. }: Config,
        room: FixedCapacity,
        heap: CacheAllocator,
    ) -> Result<Self, Error> {
        let max_size = Limit::new(room.entries.into()).unwrap_or(Limit::NONE);
        let mut cache = Self::new_in(Config { policy, expiry, ..Config::new(max_size) }, heap);
        cache.enter_arena(room, heap).map(|()| cache)
    }

    /// Moves to the process's heap, and is of no use until it enters this room. Entries get new slots.
    pub fn leave_arena(&mut self, room: FixedCapacity) -> Result<(), Error> {
        let (storage, heap) = (&mut self.storage, CacheAllocator::default());
        with_policy!(&mut self.order, order => {
            storage.set_capacity(order, storage.capacity.min(room.entries));
            storage.trim_ghost_lists(order);
        });
        storage.slab.history.trim(room.ghosts);
        let (mut slab, mut expiry) = (storage.slab.copy_in(0, 0, heap)?, storage.expiry.copy_in(0, 0, heap)?);
        let (slots, loads) = (slab.renumbering()?, storage.loads.copy_in(0, &storage.index.hasher, heap)?);
        slab.compact(&slots);
        expiry.compact(&slots);
        storage.index = Index::new(storage.index.hasher.clone(), heap);
        (storage.slab, storage.expiry, storage.loads) = (slab, expiry, loads);
        Ok(())
    }

    /// Takes all the memory that it will need, and touches only what it uses.
    pub fn enter_arena(&mut self, room: FixedCapacity, heap: CacheAllocator) -> Result<(), Error> {
        let storage = &mut self.storage;
        let span = max_nodes(storage.config.policy, room.entries);
        storage.max_entries = room.entries;
        storage.slab = storage.slab.copy_in(span, room.ghosts as usize, heap)?;
        storage.expiry = storage.expiry.copy_in(span, room.entries as usize, heap)?;
        storage.loads = storage.loads.copy_in(room.loads, &storage.index.hasher, heap)?;
        storage.index = Index::new(storage.index.hasher.clone(), heap);
        storage.index.set_aside(span, &storage.slab)
    }

    /// How many more entries it has bookkeeping for.
    pub fn free_entries(&self) -> u32 {
        self.storage.max_entries - self.storage.slab.held()
    }

    /// The latest time of use of any entry, by the count of a policy that keeps such times. The count wraps.
    fn latest_use(&self) -> u32 {
        let slab = &self.storage.slab;
        let lists = List::HELD.into_iter().filter(|&list| slab.len(list) > 0);
        let newest = lists.map(|list| slab.used.get(slab.links(list.head()).older));
        newest.reduce(|one, other| if other.wrapping_sub(one) as i32 > 0 { other } else { one }).unwrap_or(0)
    }

    /// Gives `visit` each expired entry until it returns false. It takes time only for those.
    pub fn visit_expired(&self, now: Now, mut visit: impl FnMut(Entry) -> bool) -> Result<(), Error> {
        self.storage.expiry.visit_due(self.storage.time(now)?, |slot| visit(Entry(slot)));
        Ok(())
    }

    /// Whether any entry has expired.
    #[inline]
    pub fn has_expired(&self, now: Now) -> Result<bool, Error> {
        Ok(self.storage.expiry.first_due(self.storage.time(now)?).is_some())
    }

    /// Changes whether expired entries are evicted ahead of the policy's choice.
    pub fn set_expiry_rule(&mut self, rule: ExpiryRule) {
        self.storage.config.expiry = rule;
    }

    /// `is_over` is given the number of entries.
    pub fn evict_while(
        &mut self,
        is_over: impl Fn(u32) -> bool,
        now: Now,
        sink: &mut impl FnMut(Removal<V>),
    ) -> Result<(), Error> {
        let (now, storage) = (self.storage.time(now)?, &mut self.storage);
        with_policy!(&mut self.order, order => {
            storage.make_room::<_, FULL>(order, 0, None, is_over, now, sink);
            storage.trim_ghost_lists(order);
        });
        Ok(())
    }
}
