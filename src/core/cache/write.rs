//! Adding and updating entries, under any policy and options.
//!
//! A write has two halves. The first reads the time and reserves all the memory that the write may need, and is the
//! only one that can fail. The second evicts and links, so an error always means that nothing has changed.
//!
//! The write is compiled twice for each policy. With `EXTRAS` false, it has no code for deadlines, sizes, tags or
//! loads. `recycle.rs` has a faster write for LRU.

use super::ghosts::stable_key;
use super::{Cache, Entry, FULL, Features, PLAIN, Reason, Removal, Storage, TIMELESS};
use crate::policy::{EvictionPolicy, with_policy};
use crate::storage::slot::NodeId;
use crate::{Error, KeyKind, LookupKey, Now, Size, Ttl};

/// What a write says about an entry besides its value.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteOptions {
    /// `None` for the cache's default.
    pub ttl: Option<Ttl>,
    pub size: Size,
    /// The caller's own note. It takes no memory while every tag is zero.
    pub tag: u64,
}

impl<V: Copy + Default> Cache<V> {
    /// Adds or updates an entry, and makes room for it. The value it overwrites departs first.
    #[inline(always)]
    pub fn insert(
        &mut self,
        probe: &impl LookupKey<V>,
        value: V,
        terms: WriteOptions,
        now: Now,
        sink: &mut impl FnMut(Removal<V>),
    ) -> Result<Entry, Error> {
        let storage = &mut self.storage;
        with_policy!(&mut self.order, order => if storage.stays_plain(terms) {
            storage.insert::<_, PLAIN>(order, probe, value, terms, now, sink)
        } else {
            storage.insert::<_, FULL>(order, probe, value, terms, now, sink)
        })
        .map(Entry)
    }

    /// Whether a write on these terms would read the clock.
    pub fn write_needs_clock(&self, terms: WriteOptions) -> bool {
        !self.storage.stays_plain(terms) && self.storage.schedule(terms.ttl, Now::UNKNOWN).is_err()
    }

    /// Promotes an entry and starts a new lifetime for it.
    pub fn touch(&mut self, entry: Entry, ttl: Option<Ttl>, now: Now) -> Result<(), Error> {
        self.renew(entry, ttl, now).map(|()| self.promote(entry))
    }

    pub fn renew(&mut self, entry: Entry, ttl: Option<Ttl>, now: Now) -> Result<(), Error> {
        self.storage.renew(entry.0, ttl, now)
    }

    pub fn set_deadline(&mut self, entry: Entry, deadline: f64) -> Result<(), Error> {
        self.storage.set_deadline(entry.0, deadline)
    }

    /// Gives all entries one deadline, which counts as a change of every key.
    pub fn set_deadlines(&mut self, deadline: f64) -> Result<(), Error> {
        let storage = &mut self.storage;
        storage.reserve_deadline()?;
        let slab = &storage.slab;
        let entries = slab.keyed_slots().filter(move |&slot| !slab[slot].list.holds_ghosts());
        // With none left running, they all join the queue, in O(1) each.
        entries.clone().for_each(|slot| storage.expiry.cancel(slot));
        entries.for_each(|slot| storage.expiry.start(slot, deadline));
        storage.invalidate_all_loads();
        Ok(())
    }
}

impl<V: Copy + Default> Storage<V> {
    #[inline(never)]
    pub(super) fn renew(&mut self, slot: NodeId, ttl: Option<Ttl>, now: Now) -> Result<(), Error> {
        self.set_deadline(slot, self.schedule(ttl, now)?.1)
    }

    #[inline]
    fn set_deadline(&mut self, slot: NodeId, deadline: f64) -> Result<(), Error> {
        if deadline != f64::INFINITY {
            self.reserve_deadline()?;
        }
        self.expiry.restart(slot, deadline);
        Ok(())
    }

    /// The time of a write, and the deadline that it sets.
    #[inline(always)]
    fn schedule(&self, ttl: Option<Ttl>, now: Now) -> Result<(f64, f64), Error> {
        let ttl = ttl.unwrap_or(self.config.ttl);
        let now = if ttl.expires() { now.seconds()? } else { self.time(now)? };
        Ok((now, self.config.expiry.deadline(now, ttl)))
    }

    /// Whether a write on these terms has nothing to record but its key and value.
    pub(super) fn stays_plain(&self, terms: WriteOptions) -> bool {
        !self.features.has_any(Features::AFFECTING_WRITES) && terms.ttl.is_none() && terms.tag == 0
    }

    /// One function for each policy: together they would run out of registers.
    #[inline(never)]
    fn insert<O: EvictionPolicy, const EXTRAS: bool>(
        &mut self,
        order: &mut O,
        probe: &impl LookupKey<V>,
        value: V,
        terms: WriteOptions,
        now: Now,
        sink: &mut impl FnMut(Removal<V>),
    ) -> Result<NodeId, Error> {
        let node = self.find_node(probe);
        let held = node.filter(|&slot| !(O::KEEPS_GHOST_NODES && self.slab[slot].list.holds_ghosts()));
        if held.is_none() {
            self.reserve_node::<O>(probe.key().kind)?;
        }
        let (now, deadline) = self.prepare::<EXTRAS>(terms, now)?;

        // Nothing fails from here on.
        if EXTRAS && let Some(sizes) = &mut self.sizes {
            sizes.charge(terms.size);
        }
        let slot = match held {
            Some(slot) => self.overwrite::<O, EXTRAS>(order, probe, slot, now, sink),
            None => self.admit::<O, EXTRAS>(order, probe, node, now, sink),
        };
        self.slab[slot].value = value;
        self.record::<EXTRAS>(probe, slot, terms, deadline);
        Ok(slot)
    }

    #[inline(always)]
    fn record<const EXTRAS: bool>(
        &mut self,
        probe: &impl LookupKey<V>,
        slot: NodeId,
        terms: WriteOptions,
        deadline: f64,
    ) {
        if EXTRAS {
            self.invalidate_loads(probe);
            self.expiry.start(slot, deadline);
            self.tags.set(slot, terms.tag);
            if let Some(sizes) = &mut self.sizes {
                sizes.record(slot, terms.size);
            }
        }
    }

    fn reserve_node<O: EvictionPolicy>(&mut self, kind: KeyKind) -> Result<(), Error> {
        if !(self.slab.has_vacancy() && self.index.has_room()) || O::held(&self.slab) >= self.config.ceiling {
            self.grow()?;
        }
        if O::KEEPS_GHOST_NODES && kind == KeyKind::Address {
            self.digests.cover(self.slab.span())?;
        }
        Ok(())
    }

    #[cold]
    fn grow(&mut self) -> Result<(), Error> {
        if self.slab.held() >= self.config.ceiling && self.max_entries > self.config.ceiling {
            return Err(Error::TooManyEntries);
        }
        self.slab.reserve()?;
        self.index.reserve(&self.slab)
    }

    /// Checks the terms and makes room to record them. Returns the `schedule`.
    #[inline(always)]
    pub(super) fn prepare<const EXTRAS: bool>(
        &mut self,
        terms: WriteOptions,
        now: Now,
    ) -> Result<(f64, f64), Error> {
        if !EXTRAS {
            return Ok((TIMELESS, f64::INFINITY));
        }
        let (now, deadline) = self.schedule(terms.ttl, now)?;
        if let Some(sizes) = &mut self.sizes {
            sizes.reserve(terms.size, self.slab.span())?;
        }
        if deadline != f64::INFINITY {
            self.reserve_deadline()?;
        }
        if terms.tag != 0 {
            self.features.add(Features::TAGS);
            self.tags.cover(self.slab.span())?;
        }
        Ok((now, deadline))
    }

    #[inline(always)]
    fn reserve_deadline(&mut self) -> Result<(), Error> {
        self.features.add(Features::DEADLINES);
        self.expiry.reserve(self.slab.span())
    }

    fn overwrite<O: EvictionPolicy, const EXTRAS: bool>(
        &mut self,
        order: &mut O,
        probe: &impl LookupKey<V>,
        slot: NodeId,
        now: f64,
        sink: &mut impl FnMut(Removal<V>),
    ) -> NodeId {
        sink(Removal { is_target_key: true, ..self.depart::<EXTRAS>(slot, Reason::Replaced, now) });
        order.on_use(&mut self.slab, slot);
        if EXTRAS && (self.is_over_bytes() || probe.lacks_room()) {
            // Off its list, the entry cannot be chosen to make room for itself.
            let list = self.slab[slot].list;
            self.slab.pull(slot);
            self.make_room::<O, EXTRAS>(order, 1, None, |_| probe.lacks_room(), now, sink);
            self.slab.push(list, slot);
            self.trim_ghost_lists(order);
        }
        slot
    }

    /// Gives a node to a key that is not held. `ghost` is the node that has the same key, if any.
    fn admit<O: EvictionPolicy, const EXTRAS: bool>(
        &mut self,
        order: &mut O,
        probe: &impl LookupKey<V>,
        ghost: Option<NodeId>,
        now: f64,
        sink: &mut impl FnMut(Removal<V>),
    ) -> NodeId {
        let key = probe.key();
        let digest = if O::KEEPS_GHOST_NODES { self.digest_of(probe) } else { None };
        let ghost = digest.map_or(ghost, |digest| self.find_ghost(digest)).filter(|_| O::KEEPS_GHOST_NODES);
        let returning = ghost.map(|slot| self.slab[slot].list);
        order.before_insert(&mut self.slab, ghost, || stable_key(&self.index.hasher, probe));

        self.make_room::<O, EXTRAS>(order, 1, returning, |_| probe.lacks_room(), now, sink);
        if O::TRIMS_BEFORE_ADMISSION {
            self.trim_ghost_lists(order);
        }

        // Trimming may just have dropped the ghost itself.
        let slot = match ghost.filter(|&slot| self.slab[slot].kind().is_some()) {
            Some(slot) if digest.is_none() => {
                self.slab.pull(slot);
                slot
            }
            ghost => {
                ghost.into_iter().for_each(|slot| self.discard(slot));
                let slot = self.slab.occupy();
                self.slab[slot].set_key(key);
                self.index.insert(&self.slab, key, slot);
                slot
            }
        };
        let list = order.admit(&mut self.slab, returning);
        self.slab.push(list, slot);
        if O::USES_CAPACITY {
            order.after_insert(&mut self.slab, slot);
            if let Some(digest) = digest.filter(|_| key.kind == KeyKind::Address) {
                self.digests.set(slot, digest.bits);
            }
            if EXTRAS {
                self.set_capacity(order, self.capacity.max(O::held(&self.slab)));
            }
            if !O::TRIMS_BEFORE_ADMISSION {
                self.trim_ghost_lists(order);
            }
        }
        slot
    }
}
