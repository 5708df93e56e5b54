//! The Rust data of a cache, and the operations that the C functions and the FFI entry points share.
//!
//! Each operation here changes the core and the books of the value slots together. None calls Lua, because an
//! entry point must not. The caller is therefore left to store or clear the Lua keys and values.

use mlua::RegistryKey;

use super::header::{NEEDS_CLOCK, ValueSlot};
use super::slots::{Batch, ValueSlots};
use crate::runtime::clock::{self, CoarseClock};
use lru_core::storage::allocator::CacheVec;
use lru_core::{Cache, Entry, Error, Features, Key, LookupKey, Now, Removal, WriteOptions};

/// Which of the user's functions a cache has, so that reads and writes can tell without calling Lua. The
/// functions themselves are in its table of fields. Only `fetch` uses `sleep` and `background`, so they need
/// no flag.
#[derive(Clone, Copy, Default)]
pub struct Hooks {
    pub on_evict: bool,
    pub size_of: bool,
    pub clock: bool,
}

/// The contents of a cache's userdata. It starts with the header, so one pointer serves for both.
#[repr(C)]
pub struct Store {
    pub slots: ValueSlots,
    pub hooks: Hooks,
    /// Whether a finalizer is still due to run for this cache. The cache may allocate only while this is
    /// true.
    pub awaits_finalizer: bool,
    /// The number by which `handle.rs` recognises a cache. It is zero until the cache has its first value
    /// slot, and again once the cache has been finalized.
    pub seal: u64,
    /// A cheap upper bound on the time of the default clock.
    pub coarse_clock: CoarseClock,
    /// The time for which the last prediction of a `put` was made, or NaN; see `jit/put.rs`.
    pub predicted_at: f64,
    /// The core, which maps keys to value slots and decides what to evict.
    pub cache: Cache<ValueSlot>,
    /// The places in the registry that the cache owns, one for each value slot. This is `None` if the cache
    /// has its own table of values.
    pub registry_keys: Option<CacheVec<RegistryKey>>,
    /// Strings of fewer bytes than this are interned, so their address identifies them.
    pub interned_below: usize,
    /// The last serial number that was given to a key or a load.
    pub serial: i64,
    /// The table of serial numbers is swept once `serial` exceeds this.
    pub sweep_after: i64,
}

/// An entry's key in the core, and its value slot. Together they locate its Lua key and value.
pub type KeyedSlot = (Key, ValueSlot);

/// The result of [`Store::write`].
pub struct Written {
    /// The entry that was written. Its value slot is the one that the header still names as the staging slot.
    pub entry: Entry,
    /// A slot that the write freed, and whose removal need not be reported.
    pub freed: Option<ValueSlot>,
    /// The other removals, which are pending.
    pub batch: Batch,
}

impl Store {
    /// Returns what is known of the time without reading the exact clock. That is enough for most reads.
    pub fn coarse_time(&mut self) -> Now {
        if !self.cache.has_deadlines() || self.hooks.clock {
            Now::UNKNOWN
        } else {
            Now::Before(self.coarse_clock.bound())
        }
    }

    /// The fast path of a read. It returns `Some(None)` for a miss, and `None` if the general path is needed.
    #[inline(always)]
    pub fn try_get_fast(&mut self, key: &impl LookupKey<ValueSlot>) -> Option<Option<ValueSlot>> {
        let reads_clock = !self.hooks.clock && self.cache.has_deadlines();
        let latest = || if reads_clock { self.coarse_clock.bound() } else { f64::INFINITY };
        self.cache.try_get_fast(key, latest)
    }

    /// Reads the default clock if the write needs the time. The result is unknown if the cache has the user's
    /// clock, which only Lua can call.
    pub fn time_of_write(&self, options: WriteOptions) -> Now {
        let is_wanted = !self.hooks.clock && self.cache.write_needs_clock(options);
        if is_wanted { Now::At(clock::seconds()) } else { Now::UNKNOWN }
    }

    /// Tells the LuaJIT methods whether they must call the user's clock. This must follow every operation
    /// that may have set or removed a deadline.
    pub fn update_read_needs(&mut self) {
        if self.hooks.clock {
            let needs = &mut self.slots.header.read_needs;
            *needs = if self.cache.has_deadlines() { *needs | NEEDS_CLOCK } else { *needs & !NEEDS_CLOCK };
        }
    }

    /// Returns a number that this cache has never given out before.
    pub fn next_serial(&mut self) -> f64 {
        self.serial += 1;
        self.serial as f64
    }

    /// Whether it is time to forget the serial numbers of keys that have left the cache.
    pub fn is_sweep_due(&self) -> bool {
        self.serial > self.sweep_after
    }

    /// Whether a `set` can take the fast path: the policy is LRU, and there is no size, deadline or callback
    /// to handle.
    pub fn has_fast_writes(&self) -> bool {
        !self.cache.uses(Features::AFFECTING_WRITES.union(Features::POLICY)) && !self.hooks.on_evict
    }

    /// Whether a write can take the fast path for TTLs: some entry has a deadline, and nothing else needs
    /// handling.
    pub fn has_fast_ttl_writes(&self) -> bool {
        !self.cache.uses(Features::AFFECTING_TTL_WRITES) && !self.hooks.on_evict && self.cache.has_deadlines()
    }

    /// Whether a C function must add a slot before it writes, even if it needs none itself.
    ///
    /// The LuaJIT methods cannot write without a staging slot. If every slot holds an entry and writes only
    /// replace values, nothing else would ever add one, and all those writes would take the slower C
    /// functions.
    pub fn lacks_staging(&self) -> bool {
        cfg!(feature = "lua51") && self.slots.staging().is_none()
    }

    /// The fast path of a write by a C function, for a cache without `on_evict`. It returns what was replaced
    /// or evicted. That slot now belongs to the new entry, and the caller must fill it. `None` means that
    /// nothing has changed, and the general path is needed.
    #[inline(always)]
    pub fn try_insert_fast(
        &mut self,
        key: &impl LookupKey<ValueSlot>,
        options: WriteOptions,
        now: Now,
    ) -> Option<Removal<ValueSlot>> {
        if self.lacks_staging() {
            return None;
        }
        let (removal, _) = self.cache.try_insert_fast_if(key, options, now, |_| true)?;
        self.slots.prepare_to_fill(key.key());
        Some(removal)
    }

    /// The general path of a write, which gives the staging slot to the entry. If there is no staging slot,
    /// it does nothing and returns `None`. With `wants_report`, every removal stays pending.
    ///
    /// The caller must renew the staging slot, and finish the pending removals.
    #[inline(always)]
    pub fn write(
        &mut self,
        key: &impl LookupKey<ValueSlot>,
        options: WriteOptions,
        now: Now,
        wants_report: bool,
    ) -> Result<Option<Written>, Error> {
        let slots = &mut self.slots;
        let must_report = wants_report || self.hooks.on_evict;
        let Some(staging) = slots.staging() else { return Ok(None) };
        let first = slots.open_batch(&self.cache)?;
        let mut freed = None;
        let entry = self.cache.insert(key, staging, options, now, &mut |removal| {
            if must_report || freed.is_some() {
                slots.push_pending(removal);
            } else {
                freed = Some(removal.value);
            }
        })?;
        Ok(Some(Written { entry, freed, batch: slots.close_batch(first) }))
    }

    /// Runs an operation that removes entries, and leaves them pending.
    pub fn remove(
        &mut self,
        operation: impl FnOnce(&mut Cache<ValueSlot>, &mut dyn FnMut(Removal<ValueSlot>)) -> Result<(), Error>,
    ) -> Result<Batch, Error> {
        let first = self.slots.open_batch(&self.cache)?;
        operation(&mut self.cache, &mut |removal| self.slots.push_pending(removal))?;
        Ok(self.slots.close_batch(first))
    }

    /// Removes the entry of a key, if it has one, and leaves it pending.
    pub fn delete(&mut self, key: &impl LookupKey<ValueSlot>, now: Now) -> Result<Batch, Error> {
        self.remove(|cache, sink| {
            if let Some(removal) = cache.remove(key, now)? {
                sink(removal);
            }
            Ok(())
        })
    }

    /// Returns the slot of a live entry, without promoting the entry or counting the read.
    pub fn peek(&self, key: &impl LookupKey<ValueSlot>, now: Now) -> Result<Option<ValueSlot>, Error> {
        Ok(self.cache.find_live(key, now)?.map(|entry| self.cache.value(entry)))
    }

    pub fn keyed_slot(&self, entry: Entry) -> KeyedSlot {
        (self.cache.key(entry), self.cache.value(entry))
    }

    /// Vacates the slot of an entry that was taken from the core, and returns its argument. The caller must
    /// clear the slot.
    pub fn vacate_taken(&mut self, taken: Option<KeyedSlot>) -> Option<KeyedSlot> {
        if let Some((_, slot)) = taken {
            self.slots.vacate(slot);
        }
        taken
    }
}
