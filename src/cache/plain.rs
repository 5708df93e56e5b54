//! Short cuts for a *plain* cache: one that has never had a size, a deadline or a tag.
//!
//! On LuaJIT a whole request is a few hundred instructions, so every test for a feature that is not
//! in use shows. These give the same results as `get` and `insert`.

use super::{Cache, Departure, Entry, PLAIN, Reason, Storage, TIMELESS, Terms};
use crate::policy::lru::Lru;
use crate::policy::{AnyOrder, Order, with_order};
use crate::slab::List;
use crate::{Error, Kind, Now, Probe};

impl<V: Copy + Default> Cache<V> {
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.storage.is_plain
    }

    #[inline(always)]
    pub fn is_plain_lru(&self) -> bool {
        self.is_plain() && matches!(self.order, AnyOrder::Lru(_))
    }

    /// `get`, for a plain cache.
    #[inline(always)]
    pub fn get_plain(&mut self, probe: &impl Probe<V>) -> Option<V> {
        debug_assert!(self.is_plain());
        with_order!(&mut self.order, order => self.storage.get::<_, PLAIN>(order, probe, Now::Unknown))
            .ok()?
    }

    /// `insert` with default terms, for a plain cache. At most one value leaves, and is returned.
    #[inline(always)]
    pub fn insert_plain(&mut self, probe: impl Probe<V>, value: V) -> Result<(Entry, Option<V>), Error> {
        debug_assert!(self.is_plain());
        with_order!(&mut self.order, order => self.storage.insert_plain(order, probe, value))
    }

    /// The write that a full plain LRU spends its life on: the key that just missed takes over the
    /// oldest entry's node. Returns the value evicted, or does nothing in any other case.
    #[inline(always)]
    pub fn recycle(&mut self, probe: &impl Probe<V>, value: V) -> Option<(Entry, V)> {
        debug_assert!(self.is_plain_lru());
        let (storage, key) = (&mut self.storage, probe.key());
        let applies = storage.last_absent == Some(key)
            && key.kind != Kind::Digest
            && storage.slab.len(List::Recent) == storage.max_entries
            && storage.index.has_room();
        if !applies {
            unlikely();
            return None;
        }
        storage.last_absent = None;
        let (slot, _) = Lru.victim(&mut storage.slab, None);
        let evicted = storage.depart::<PLAIN>(slot, Reason::Evicted, TIMELESS).value;
        let node = &mut storage.slab[slot];
        let old_bits = node.bits();
        node.set_key(key);
        node.value = value;
        Lru.on_use(&mut storage.slab, slot);
        storage.index.remove(old_bits, slot);
        storage.index.insert(&storage.slab, key.bits, slot);
        Some((Entry(slot), evicted))
    }
}

/// Without this the compiler takes the end of a run of tests for rare, and inlines nothing there.
#[cold]
#[inline(always)]
pub fn unlikely() {}

impl<V: Copy + Default> Storage<V> {
    #[inline(never)]
    fn insert_plain<O: Order>(
        &mut self,
        order: &mut O,
        probe: impl Probe<V>,
        value: V,
    ) -> Result<(Entry, Option<V>), Error> {
        let mut left = None;
        let sink = &mut |departure: Departure<V>| left = Some(departure.value);
        let slot = self.insert::<O, PLAIN>(order, &probe, value, Terms::default(), Now::Unknown, sink)?;
        Ok((Entry(slot), left))
    }
}
