//! Finding and reading entries.
//!
//! `get` handles every policy and option. Most caches use few of those, and on LuaJIT a whole hit takes fewer than a
//! hundred instructions, so each test for an unused feature shows. The binding therefore tries `try_get_fast` or
//! `get_without_clock` first. They give the same results, and are compiled without the code that they do not need.

use super::ghosts::stable_key;
use super::{Cache, Entry, Features, Storage};
use crate::policy::{EvictionPolicy, with_policy};
use crate::storage::history::tag_of;
use crate::storage::index::Placed;
use crate::storage::slab::Node;
use crate::storage::slot::NodeId;
use crate::{Error, Key, KeyKind, LookupKey, Now, Size};

/// For a digest it is never a ghost, which cannot be confirmed and might hide the entry.
#[inline(always)]
pub(super) fn is_node_of<V: Copy>(probe: &impl LookupKey<V>, node: &Node<V>) -> bool {
    let key = probe.key();
    node.has_key(key)
        && (key.kind != KeyKind::Digest || (!node.list.holds_ghosts() && probe.matches_entry(node.value)))
}

impl<V: Copy + Default> Storage<V> {
    /// The node with this key: an entry or a ghost.
    #[inline(always)]
    pub(super) fn find_node(&self, probe: &impl LookupKey<V>) -> Option<NodeId> {
        if let Some(found) = probe.found() {
            return found;
        }
        self.index.find(
            &self.slab,
            probe.key(),
            #[inline(always)]
            |node| is_node_of(probe, node),
        )
    }

    #[inline(always)]
    fn hit(&mut self, order: &mut impl EvictionPolicy, slot: NodeId) -> Option<V> {
        let value = self.slab[slot].value;
        self.counters.hits += 1;
        order.on_hit(&mut self.slab, slot);
        Some(value)
    }

    fn miss(&mut self) -> Option<V> {
        self.counters.misses += 1;
        None
    }
}

impl<V: Copy + Default> Cache<V> {
    /// The value of a live entry. A hit is a use, and both hits and misses are counted.
    #[inline(always)]
    pub fn get(&mut self, probe: &impl LookupKey<V>, now: Now) -> Result<Option<V>, Error> {
        let Some(Entry(slot)) = self.find_live(probe, now)? else {
            self.count_miss(probe);
            return Ok(None);
        };
        if self.storage.config.sliding {
            self.storage.renew(slot, None, now)?;
        }
        Ok(self.count_hit(Entry(slot)))
    }

    /// `get` for a cache in which no entry has a deadline and hits do not start one. It has no use for the time.
    #[inline(always)]
    pub fn get_without_clock(&mut self, probe: &impl LookupKey<V>) -> Option<V> {
        let Some(entry) = self.find(probe) else {
            self.count_miss(probe);
            return None;
        };
        self.count_hit(entry)
    }

    #[inline(always)]
    pub fn count_hit(&mut self, entry: Entry) -> Option<V> {
        with_policy!(&mut self.order, order => self.storage.hit(order, entry.0))
    }

    #[inline(always)]
    pub fn count_miss(&mut self, probe: &impl LookupKey<V>) {
        let Storage { slab, index, .. } = &mut self.storage;
        with_policy!(&mut self.order, order => order.on_miss(slab, || stable_key(&index.hasher, probe)));
        self.storage.miss();
    }

    /// The fast path of `get`, for LRU. It calls no other function and cannot panic.
    ///
    /// `latest` gives an upper bound on the time. The outer `None` means that nothing was done, and that the caller
    /// must use `get`: the cache has one of [`Features::AFFECTING_READS`], the key is in the overflow table, or the entry
    /// may have expired.
    #[inline(always)]
    pub fn try_get_fast(
        &mut self,
        probe: &impl LookupKey<V>,
        latest: impl FnOnce() -> f64,
    ) -> Option<Option<V>> {
        let storage = Some(&mut self.storage).filter(|it| !it.features.has_any(Features::AFFECTING_READS))?;
        match storage.index.find_in_place(&storage.slab, probe.key(), |node| is_node_of(probe, node)) {
            Placed::Elsewhere => None,
            Placed::Absent => Some(storage.miss()),
            Placed::Here(slot) => {
                let is_live = !storage.features.has_any(Features::DEADLINES)
                    || storage.expiry.is_live_at(slot, latest());
                let value = storage.slab.get(slot).filter(|_| is_live)?.value;
                storage.counters.hits += 1;
                storage.slab.rings.promote(slot);
                Some(Some(value))
            }
        }
    }

    /// The entry with this key, expired or not.
    #[inline(always)]
    pub fn find(&self, probe: &impl LookupKey<V>) -> Option<Entry> {
        self.storage.find_node(probe).filter(|&slot| !self.storage.slab[slot].list.holds_ghosts()).map(Entry)
    }

    #[inline(always)]
    pub fn find_live(&self, probe: &impl LookupKey<V>, now: Now) -> Result<Option<Entry>, Error> {
        match self.find(probe) {
            Some(entry) if !self.is_expired(entry, now)? => Ok(Some(entry)),
            _ => Ok(None),
        }
    }

    /// Whether an entry, a ghost or a load has this key.
    pub fn knows_key(&self, probe: &impl LookupKey<V>) -> bool {
        self.storage.find_node(probe).is_some()
            || self.load_state(probe).is_some()
            || self.storage.slab.history.find(tag_of(self.storage.stable_key(probe))).is_some()
    }

    pub fn key(&self, entry: Entry) -> Key {
        self.storage.slab[entry.0].key()
    }

    pub fn value(&self, entry: Entry) -> V {
        self.storage.slab[entry.0].value
    }

    pub fn value_mut(&mut self, entry: Entry) -> &mut V {
        &mut self.storage.slab[entry.0].value
    }

    /// The [`WriteOptions::tag`](super::Terms::tag) that the entry was written with.
    pub fn tag(&self, entry: Entry) -> u64 {
        self.storage.tags.get(entry.0)
    }

    pub fn is_expired(&self, entry: Entry, now: Now) -> Result<bool, Error> {
        self.storage.is_due(entry.0, now)
    }

    pub fn size(&self, entry: Entry) -> Size {
        self.storage.sizes.as_ref().map_or_else(Size::default, |sizes| sizes.of(entry.0))
    }

    /// Infinite where there is none.
    pub fn deadline(&self, entry: Entry) -> f64 {
        self.storage.expiry.deadline(entry.0)
    }

    /// Infinite without a deadline, and `None` once expired.
    pub fn seconds_left(&self, entry: Entry, now: Now) -> Result<Option<f64>, Error> {
        let (expiry, now) = (&self.storage.expiry, self.storage.time_for(entry.0, now)?);
        Ok((!expiry.is_due(entry.0, now)).then(|| expiry.deadline(entry.0) - now))
    }

    /// Tells the policy that an entry was used.
    pub fn promote(&mut self, entry: Entry) {
        with_policy!(&mut self.order, order => order.on_use(&mut self.storage.slab, entry.0));
    }
}
