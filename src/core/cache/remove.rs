//! Removing entries: by deletion, expiry, eviction, `clear` and `resize`.
//!
//! All of these go through `settle`, which updates the counters and releases the entry's deadline and size. The
//! value is then handed to the caller as a [`Removal`]. The fast write in `recycle.rs` is the one exception.

use super::{Cache, Entry, FULL, Storage, TIMELESS};
use crate::policy::{AnyPolicy, EvictionPolicy, history_capacity, with_policy};
use crate::storage::sizes::Sizes;
use crate::storage::slot::{List, NodeId};
use crate::{Error, ExpiryRule, Key, Limit, LookupKey, Now};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Evicted,
    Expired,
    Replaced,
    Deleted,
    Cleared,
}

impl Reason {
    pub const ALL: [Self; 5] = [Self::Evicted, Self::Expired, Self::Replaced, Self::Deleted, Self::Cleared];

    pub fn name(self) -> &'static str {
        match self {
            Self::Evicted => "evicted",
            Self::Expired => "expired",
            Self::Replaced => "replaced",
            Self::Deleted => "deleted",
            Self::Cleared => "cleared",
        }
    }
}

/// A value that has left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Removal<V> {
    pub key: Key,
    pub value: V,
    pub reason: Reason,
    /// It was held under the key being written or deleted, rather than pushed out.
    pub is_target_key: bool,
}

impl<V: Copy + Default> Cache<V> {
    /// Deletes a key, from the history too.
    pub fn remove(&mut self, probe: &impl LookupKey<V>, now: Now) -> Result<Option<Removal<V>>, Error> {
        let Some(Entry(slot)) = self.find(probe) else {
            with_policy!(&mut self.order, order => self.storage.forget(order, probe));
            self.storage.invalidate_loads(probe);
            return Ok(None);
        };
        let departure = self.remove_slot(slot, Reason::Deleted, self.storage.time_for(slot, now)?);
        self.storage.invalidate_loads(probe);
        Ok(Some(Removal { is_target_key: true, ..departure }))
    }

    /// Removes the live entry of a key and hands it over.
    pub fn take(&mut self, probe: &impl LookupKey<V>, now: Now) -> Result<Option<(Key, V)>, Error> {
        let entry = self.find_live(probe, now)?;
        self.storage.invalidate_loads(probe);
        Ok(entry.map(|entry| self.take_entry(entry)))
    }

    /// The same for the last entry of a walk. It is live, so no current load of it is under way.
    pub fn take_last(&mut self, now: Now) -> Result<Option<(Key, V)>, Error> {
        Ok(self.last_live(now)?.map(|entry| self.take_entry(entry)))
    }

    fn take_entry(&mut self, entry: Entry) -> (Key, V) {
        let departure = self.remove_slot(entry.0, Reason::Deleted, TIMELESS);
        (departure.key, departure.value)
    }

    fn remove_slot(&mut self, slot: NodeId, cause: Reason, now: f64) -> Removal<V> {
        with_policy!(&mut self.order, order => order.on_removal(&self.storage.slab, slot));
        self.storage.remove(slot, cause, now)
    }

    /// Deletes every entry, expired or not, whose key and value `matches` accepts. It leaves loads alone.
    pub fn remove_matching(
        &mut self,
        mut matches: impl FnMut(Key, V) -> bool,
        now: Now,
        sink: &mut impl FnMut(Removal<V>),
    ) -> Result<(), Error> {
        let now = self.storage.time(now)?;
        for slot in 0..self.storage.slab.span() as NodeId {
            let node = &self.storage.slab[slot];
            if node.kind().is_some() && !node.list.holds_ghosts() && matches(node.key(), node.value) {
                sink(self.remove_slot(slot, Reason::Deleted, now));
            }
        }
        Ok(())
    }

    /// Removes up to `limit` expired entries, earliest deadline first.
    pub fn purge(&mut self, limit: usize, now: Now, sink: &mut impl FnMut(Removal<V>)) -> Result<(), Error> {
        let now = self.storage.time(now)?;
        for _ in 0..limit {
            let Some(slot) = self.storage.expiry.first_due(now) else { break };
            sink(self.remove_slot(slot, Reason::Expired, now));
        }
        Ok(())
    }

    /// Removes every entry, in the reverse of iteration order, and all that the policy has learnt.
    pub fn clear(&mut self, now: Now, sink: &mut impl FnMut(Removal<V>)) -> Result<(), Error> {
        let storage = &mut self.storage;
        let now = storage.time(now)?;
        for list in List::HELD.into_iter().rev().chain(List::GHOSTS) {
            while storage.slab.len(list) > 0 {
                let slot = storage.slab.oldest(list);
                if list.holds_ghosts() {
                    storage.discard(slot);
                } else {
                    sink(storage.remove(slot, Reason::Cleared, now));
                }
            }
        }
        storage.slab.history.trim(0);
        storage.invalidate_all_loads();
        storage.capacity = storage.max_entries.min(storage.config.ceiling);
        self.order = AnyPolicy::new(storage.config.policy, storage.capacity);
        Ok(())
    }

    /// Changes the limits that are given, and removes what no longer fits.
    pub fn resize(
        &mut self,
        max_size: Option<Limit>,
        max_bytes: Option<Limit>,
        now: Now,
        sink: &mut impl FnMut(Removal<V>),
    ) -> Result<(), Error> {
        let storage = &mut self.storage;
        if max_bytes.is_some() && storage.sizes.is_none() {
            return Err(Error::NoByteLimit);
        }
        let now = storage.time(now)?;
        if let Some(limit) = max_size {
            storage.config.max_size = limit;
            storage.max_entries = limit.entries();
        }
        if let (Some(limit), Some(sizes)) = (max_bytes, &mut storage.sizes) {
            storage.config.max_bytes = max_bytes;
            sizes.limit = limit;
        }
        // Under a byte limit, only filling up again shows how many more entries fit.
        let most = if storage.sizes.is_some() { storage.capacity } else { storage.config.ceiling };
        with_policy!(&mut self.order, order => {
            storage.set_capacity(order, storage.max_entries.min(most));
            storage.make_room::<_, FULL>(order, 0, None, |_| false, now, sink);
            storage.trim_ghost_lists(order);
        });
        storage.slab.history.trim(history_capacity(storage.config.policy, storage.capacity));
        Ok(())
    }
}

impl<V: Copy + Default> Storage<V> {
    /// Settles the accounts of a value that leaves, and says why it does.
    #[inline(always)]
    pub(super) fn settle<const EXTRAS: bool>(&mut self, slot: NodeId, cause: Reason, now: f64) -> Reason {
        let reason = self.reason_for::<EXTRAS>(slot, cause, now);
        self.count_departure(reason);
        if EXTRAS {
            self.expiry.cancel(slot);
            if let Some(sizes) = &mut self.sizes {
                sizes.refund(slot);
            }
        }
        reason
    }

    /// Why a value leaves: because it has expired if it has, and otherwise for `cause`.
    #[inline(always)]
    pub(super) fn reason_for<const EXTRAS: bool>(&self, slot: NodeId, cause: Reason, now: f64) -> Reason {
        if EXTRAS && self.expiry.is_due(slot, now) { Reason::Expired } else { cause }
    }

    #[inline(always)]
    pub(super) fn count_departure(&mut self, reason: Reason) {
        match reason {
            Reason::Evicted => self.counters.evictions += 1,
            Reason::Expired => self.counters.expirations += 1,
            _ => {}
        }
    }

    /// Settles a value, to be handed to a sink. Its node stays where it is.
    #[inline(always)]
    pub(super) fn depart<const EXTRAS: bool>(&mut self, slot: NodeId, cause: Reason, now: f64) -> Removal<V> {
        let (reason, node) = (self.settle::<EXTRAS>(slot, cause, now), &self.slab[slot]);
        Removal { key: node.key(), value: node.value, reason, is_target_key: false }
    }

    /// Frees the node of a ghost, or of a value that has departed.
    #[inline(always)]
    pub(super) fn discard(&mut self, slot: NodeId) {
        self.index.remove(self.slab[slot].key(), slot);
        self.slab.pull(slot);
        self.slab.vacate(slot);
    }

    fn remove(&mut self, slot: NodeId, cause: Reason, now: f64) -> Removal<V> {
        let departure = self.depart::<FULL>(slot, cause, now);
        self.discard(slot);
        departure
    }

    pub(super) fn is_over_bytes(&self) -> bool {
        self.sizes.as_ref().is_some_and(Sizes::over_limit)
    }

    /// An entry that can no longer be served, even as stale.
    #[inline(always)]
    pub(super) fn expired_victim<const EXTRAS: bool>(&self, now: f64) -> Option<NodeId> {
        let is_eager = EXTRAS && self.config.expiry == ExpiryRule::Eager;
        if is_eager { self.expiry.first_due(now - self.config.load_rules.stale) } else { None }
    }

    /// The next entry to give up its room, and the ghost list that it joins, if any.
    #[inline(always)]
    fn choose_victim<O: EvictionPolicy, const EXTRAS: bool>(
        &mut self,
        order: &mut O,
        returning: Option<List>,
        now: f64,
    ) -> (NodeId, Option<List>) {
        if let Some(slot) = self.expired_victim::<EXTRAS>(now) {
            order.on_removal(&self.slab, slot);
            return (slot, None);
        }
        if EXTRAS && O::USES_CAPACITY {
            self.set_capacity(order, O::held(&self.slab).min(self.max_entries));
        }
        order.victim(&mut self.slab, returning)
    }

    /// Removes entries until both limits hold with `incoming` more, whose bytes are already charged,
    /// and while there are any and `is_over` holds of their number.
    #[inline(always)]
    pub(super) fn make_room<O: EvictionPolicy, const EXTRAS: bool>(
        &mut self,
        order: &mut O,
        incoming: u32,
        returning: Option<List>,
        is_over: impl Fn(u32) -> bool,
        now: f64,
        sink: &mut impl FnMut(Removal<V>),
    ) {
        while O::held(&self.slab) + incoming > self.max_entries
            || (EXTRAS && (self.is_over_bytes() || (O::held(&self.slab) > 0 && is_over(O::held(&self.slab)))))
        {
            let (slot, ghosts) = self.choose_victim::<O, EXTRAS>(order, returning, now);
            sink(self.depart::<EXTRAS>(slot, Reason::Evicted, now));
            match ghosts {
                Some(ghosts) => self.remember(slot, ghosts),
                None => self.discard(slot),
            }
            if !EXTRAS {
                break;
            }
        }
    }
}
