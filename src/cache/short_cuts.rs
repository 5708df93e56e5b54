//! Shorter ways through the commonest reads and writes, with the same results as `get` and `insert`.
//!
//! On LuaJIT a whole request is a few hundred instructions, so every test for a feature that is not
//! in use shows in the benchmark.

use super::{Cache, Departure, Entry, FULL, PLAIN, Storage, Terms};
use crate::policy::lru::Lru;
use crate::policy::{AnyOrder, Order, with_order};
use crate::slab::List;
use crate::{Error, Now, Probe, Reason, unlikely};

impl<V: Copy + Default> Cache<V> {
    /// Whether the cache has never had a size, a deadline or a tag.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.storage.is_plain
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

    /// Whether the cache is an LRU with no byte limit, where one entry always makes room for another.
    #[inline(always)]
    pub fn can_recycle(&self) -> bool {
        matches!(self.order, AnyOrder::Lru(_)) && (self.is_plain() || self.storage.sizes.is_none())
    }

    /// The writes that a full cache spends its life on, for one that `can_recycle`: the value takes
    /// over the node of its key, or of the victim. Returns the value that left, or does nothing.
    #[inline(always)]
    pub fn recycle(&mut self, probe: &impl Probe<V>, value: V, terms: Terms, now: Now) -> Option<(Entry, V)> {
        debug_assert!(self.can_recycle());
        self.storage.recycle::<FULL>(probe, value, terms, now)
    }

    /// `recycle` with default terms, for a plain cache.
    #[inline(always)]
    pub fn recycle_plain(&mut self, probe: &impl Probe<V>, value: V) -> Option<(Entry, V)> {
        debug_assert!(self.can_recycle() && self.is_plain());
        self.storage.recycle::<PLAIN>(probe, value, Terms::default(), Now::Unknown)
    }
}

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

    #[inline(always)]
    fn recycle<const EXTRAS: bool>(
        &mut self,
        probe: &impl Probe<V>,
        value: V,
        terms: Terms,
        now: Now,
    ) -> Option<(Entry, V)> {
        let held = self.find_for_write(probe);
        let applies =
            held.is_some() || (self.slab.len(List::Recent) == self.max_entries && self.index.has_room());
        let Some(Ok((now, deadline))) = applies.then(|| self.prepare::<EXTRAS>(terms, now)) else {
            unlikely();
            return None;
        };
        let (slot, left) = match held {
            Some(slot) => (slot, self.depart::<EXTRAS>(slot, Reason::Replaced, now)),
            None => {
                let (key, (slot, _)) = (probe.key(), self.choose_victim::<_, EXTRAS>(&mut Lru, None, now));
                let left = self.depart::<EXTRAS>(slot, Reason::Evicted, now);
                self.slab[slot].set_key(key);
                self.index.remove(left.key.bits, slot);
                self.index.insert(&self.slab, key.bits, slot);
                (slot, left)
            }
        };
        self.fill::<EXTRAS>(slot, value, terms, deadline);
        Lru.on_use(&mut self.slab, slot);
        Some((Entry(slot), left.value))
    }
}
