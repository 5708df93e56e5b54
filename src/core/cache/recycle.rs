//! The fast path of `insert`, for an LRU cache without a byte limit.
//!
//! Such a cache spends its life replacing values and evicting one entry for each new key. The general write frees
//! the victim's node and then takes it again, which is a large share of a request on LuaJIT. Here the new key takes
//! over the victim's node directly.
//!
//! The result is the same as that of `insert`. In any case that it does not cover, the fast path does nothing, and
//! the caller uses `insert`: when the cache is not full, when either key is in the overflow table, or when the two
//! keys are of different kinds.

use super::read::is_node_of;
use super::{Cache, FULL, Features, PLAIN, Removal, Storage, TIMELESS, WriteOptions};
use crate::storage::index::Placed;
use crate::storage::slot::{List, NodeId};
use crate::{Key, LookupKey, Now, Reason, Ttl};

impl<V: Copy + Default> Cache<V> {
    /// Writes a key by the fast path. Returns the value that leaves, for the caller to overwrite with the new one.
    #[inline(always)]
    pub fn try_insert_fast(
        &mut self,
        probe: &impl LookupKey<V>,
        terms: WriteOptions,
        now: Now,
    ) -> Option<&mut V> {
        self.try_insert_fast_if(probe, terms, now, |_| true).map(|(_, value)| value)
    }

    /// Like `recycle`, but it does nothing unless `accept` agrees to the value that would leave. It also says what
    /// left, and why.
    #[inline(always)]
    pub fn try_insert_fast_if(
        &mut self,
        probe: &impl LookupKey<V>,
        terms: WriteOptions,
        now: Now,
        accept: impl FnOnce(V) -> bool,
    ) -> Option<(Removal<V>, &mut V)> {
        if !self.can_recycle() {
            None
        } else if self.storage.stays_plain(terms) {
            self.storage.recycle::<PLAIN>(probe, terms, now, accept)
        } else {
            self.storage.recycle::<FULL>(probe, terms, now, accept)
        }
    }

    /// `try_insert_fast_if` for the usual write with a TTL: what leaves has a deadline in the queue, and the new deadline is
    /// the latest there. Such a write needs no memory, so this calls no other function and has no registers to save.
    #[inline(always)]
    pub fn try_insert_fast_with_ttl(
        &mut self,
        probe: &impl LookupKey<V>,
        ttl: Option<Ttl>,
        now: f64,
        accept: impl FnOnce(V) -> bool,
    ) -> Option<&mut V> {
        let storage = &mut self.storage;
        let deadline = storage.config.expiry.deadline(now, ttl.unwrap_or(storage.config.ttl));
        if storage.features.has_any(Features::BEYOND_TIMED_LRU) || !storage.expiry.is_in_order(deadline) {
            return None;
        }
        let held = storage.find_for_recycling(probe)?;
        let (slot, departure) = storage.node_to_recycle::<FULL>(probe.key(), held, now)?;
        if !(accept(departure.value) && storage.expiry.is_queued(slot)) {
            return None;
        }
        storage.take_over(probe.key(), slot, departure)?;
        storage.expiry.move_to_back(slot, deadline);
        Some(storage.make_newest(probe.key(), slot))
    }

    /// What `recycle` would remove for this key at this time, if it applied. It changes nothing.
    #[inline(always)]
    pub fn predict_fast_insert(&mut self, probe: &impl LookupKey<V>, now: Now) -> Option<Removal<V>> {
        if !self.can_recycle() {
            return None;
        }
        let held = self.storage.find_for_recycling(probe)?;
        let (_, departure) = if self.has_deadlines() {
            self.storage.node_to_recycle::<FULL>(probe.key(), held, now.seconds().ok()?)?
        } else {
            self.storage.node_to_recycle::<PLAIN>(probe.key(), held, TIMELESS)?
        };
        Some(departure)
    }

    /// Whether removing one entry always makes room for another, and LRU chooses which.
    fn can_recycle(&self) -> bool {
        !self.uses(Features::POLICY.and(Features::SIZES))
    }
}

impl<V: Copy + Default> Storage<V> {
    /// The node of the key, or `Some(None)` if the key is absent from a full cache.
    #[inline(always)]
    fn find_for_recycling(&self, probe: &impl LookupKey<V>) -> Option<Option<NodeId>> {
        match self.index.find_in_place(&self.slab, probe.key(), |node| is_node_of(probe, node)) {
            Placed::Here(slot) => Some(Some(slot)),
            Placed::Absent if self.slab.len(List::Recent) == self.max_entries => Some(None),
            _ => None,
        }
    }

    /// The node that the key would have, which is `held` or else the victim's, and what would leave it.
    #[inline(always)]
    fn node_to_recycle<const EXTRAS: bool>(
        &mut self,
        key: Key,
        held: Option<NodeId>,
        now: f64,
    ) -> Option<(NodeId, Removal<V>)> {
        let (slot, cause) = if let Some(slot) = held {
            (slot, Reason::Replaced)
        } else if let Some(slot) = self.expired_victim::<EXTRAS>(now) {
            (slot, Reason::Evicted)
        } else {
            (self.slab.last(List::Recent)?, Reason::Evicted)
        };
        // With one kind for both keys, the code for other kinds is compiled away. This also rules out the mark of a
        // cursor, which has no kind.
        let node = self.slab.get(slot).filter(|node| node.kind() == Some(key.kind))?;
        let departure = Removal {
            key: Key::new(key.kind, node.bits()),
            value: node.value,
            reason: self.reason_for::<EXTRAS>(slot, cause, now),
            is_target_key: held.is_some(),
        };
        Some((slot, departure))
    }

    #[inline(always)]
    fn recycle<const EXTRAS: bool>(
        &mut self,
        probe: &impl LookupKey<V>,
        terms: WriteOptions,
        now: Now,
        accept: impl FnOnce(V) -> bool,
    ) -> Option<(Removal<V>, &mut V)> {
        let key = probe.key();
        let held = self.find_for_recycling(probe)?;
        let (now, deadline) = self.prepare::<EXTRAS>(terms, now).ok()?;
        let (slot, departure) = self.node_to_recycle::<EXTRAS>(key, held, now)?;
        if !accept(departure.value) {
            return None;
        }
        self.take_over(key, slot, departure)?;
        if EXTRAS {
            self.invalidate_loads(probe);
            self.expiry.restart(slot, deadline);
            self.tags.set(slot, terms.tag);
        }
        Some((departure, self.make_newest(key, slot)))
    }

    /// Points the index at the node for the new key, and counts the departure. This is the first change that a
    /// write makes, and its last chance to give up.
    #[inline(always)]
    fn take_over(&mut self, key: Key, slot: NodeId, departure: Removal<V>) -> Option<()> {
        if !departure.is_target_key {
            self.index.places.exchange(departure.key, key, slot)?;
        }
        self.count_departure(departure.reason);
        Some(())
    }

    /// Gives the node its new key, and moves it to the front. Returns its old value, to be overwritten.
    #[inline(always)]
    fn make_newest(&mut self, key: Key, slot: NodeId) -> &mut V {
        let node = self.slab.relink(List::Recent, slot);
        node.set_bits(key.bits);
        &mut node.value
    }
}
