//! A cache of cells: what the C functions and the FFI entry points share. It makes no call to Lua.

use mlua::RegistryKey;

use super::cells::{Batch, Cell, Cells, NEEDS_CLOCK};
use crate::runtime::clock::{self, CoarseClock};
use lru_core::storage::allocator::CacheVec;
use lru_core::{Cache, Entry, Error, Features, Key, LookupKey, Now, Removal, WriteOptions};

/// Which of the user's functions a cache has.
#[derive(Clone, Copy, Default)]
pub struct Hooks {
    pub on_evict: bool,
    pub size_of: bool,
    pub clock: bool,
}

/// The contents of the userdata. It starts with the header, so one pointer serves as both.
#[repr(C)]
pub struct Store {
    pub cells: Cells,
    pub hooks: Hooks,
    pub awaits_finalizer: bool,
    /// The secret by which `handle.rs` recognises a cache. It is zero until the cache has its first cell, and
    /// again once the cache has been finalized.
    pub seal: u64,
    pub coarse_clock: CoarseClock,
    /// The time for which the last prediction of a `put` was made, or NaN; see `jit/put.rs`.
    pub predicted_at: f64,
    pub cache: Cache<Cell>,
    /// One for each cell. `None` where values are anchored in the cache's own table.
    pub registry_keys: Option<CacheVec<RegistryKey>>,
    /// Strings shorter than this are identified by their address.
    pub interned_below: usize,
    /// The last serial number given to a key, and the one past which their table is swept.
    pub serial: i64,
    pub sweep_after: i64,
}

/// All that it takes to find an entry's Lua key and value.
pub type Pair = (Key, Cell);

/// An entry that was written with the staging cell.
pub struct Written {
    pub entry: Entry,
    /// A cell that the write freed and that nobody needs to hear about.
    pub freed: Option<Cell>,
    pub batch: Batch,
}

impl Store {
    /// What is known of the time at little cost. It is enough for most reads.
    pub fn coarse_time(&mut self) -> Now {
        if !self.cache.has_deadlines() || self.hooks.clock {
            Now::UNKNOWN
        } else {
            Now::Before(self.coarse_clock.bound())
        }
    }

    /// The plain read, with the default clock if it is the cache's.
    #[inline(always)]
    pub fn try_get_fast(&mut self, probe: &impl LookupKey<Cell>) -> Option<Option<Cell>> {
        let reads_clock = !self.hooks.clock && self.cache.has_deadlines();
        let latest = || if reads_clock { self.coarse_clock.bound() } else { f64::INFINITY };
        self.cache.try_get_fast(probe, latest)
    }

    /// The time of a write, unless it is the user's clock that must tell it.
    pub fn time_of_write(&self, terms: WriteOptions) -> Now {
        let is_wanted = !self.hooks.clock && self.cache.write_needs_clock(terms);
        if is_wanted { Now::At(clock::seconds()) } else { Now::UNKNOWN }
    }

    /// Must follow whatever may have set or ended a deadline.
    pub fn note_deadlines(&mut self) {
        if self.hooks.clock {
            let needs = &mut self.cells.header.read_needs;
            *needs = if self.cache.has_deadlines() { *needs | NEEDS_CLOCK } else { *needs & !NEEDS_CLOCK };
        }
    }

    pub fn next_serial(&mut self) -> f64 {
        self.serial += 1;
        self.serial as f64
    }

    pub fn is_sweep_due(&self) -> bool {
        self.serial > self.sweep_after
    }

    /// Whether a `set` has nothing to measure, time or tell.
    pub fn has_plain_writes(&self) -> bool {
        !self.cache.uses(Features::AFFECTING_WRITES.and(Features::POLICY)) && !self.hooks.on_evict
    }

    /// Whether some entry has a deadline, and a write has nothing else to measure or tell.
    pub fn has_timed_writes(&self) -> bool {
        !self.cache.uses(Features::BEYOND_TIMED_LRU) && !self.hooks.on_evict && self.cache.has_deadlines()
    }

    /// Whether a C function must add a cell before it writes, even if it needs none itself.
    ///
    /// The LuaJIT methods cannot write without a staging cell. If every cell holds an entry and writes only replace
    /// values, nothing else would ever add one, and all those writes would take the slower C functions.
    pub fn lacks_staging(&self) -> bool {
        cfg!(feature = "lua51") && self.cells.staging().is_none()
    }

    /// The fast write of the C functions, for a cache without `on_evict`. It returns what was replaced or evicted.
    /// The cell of that departure now belongs to the new entry, and the caller must fill it.
    #[inline(always)]
    pub fn try_insert_fast(
        &mut self,
        probe: &impl LookupKey<Cell>,
        terms: WriteOptions,
        now: Now,
    ) -> Option<Removal<Cell>> {
        if self.lacks_staging() {
            return None;
        }
        let (departure, _) = self.cache.try_insert_fast_if(probe, terms, now, |_| true)?;
        self.cells.expect_filling(probe.key());
        Some(departure)
    }

    /// A write, which does nothing without a staging cell. The caller must settle the cells.
    #[inline(always)]
    pub fn write(
        &mut self,
        probe: &impl LookupKey<Cell>,
        terms: WriteOptions,
        now: Now,
        wants_report: bool,
    ) -> Result<Option<Written>, Error> {
        let (cells, is_heard) = (&mut self.cells, wants_report || self.hooks.on_evict);
        let Some(staging) = cells.staging() else { return Ok(None) };
        let (first, mut freed) = (cells.open_batch(&self.cache)?, None);
        let entry = self.cache.insert(probe, staging, terms, now, &mut |departure| {
            if is_heard || freed.is_some() {
                cells.postpone(departure);
            } else {
                freed = Some(departure.value);
            }
        })?;
        Ok(Some(Written { entry, freed, batch: cells.close_batch(first) }))
    }

    /// Runs an operation that removes entries, and leaves them pending.
    pub fn remove(
        &mut self,
        operation: impl FnOnce(&mut Cache<Cell>, &mut dyn FnMut(Removal<Cell>)) -> Result<(), Error>,
    ) -> Result<Batch, Error> {
        let first = self.cells.open_batch(&self.cache)?;
        operation(&mut self.cache, &mut |departure| self.cells.postpone(departure))?;
        Ok(self.cells.close_batch(first))
    }

    pub fn delete(&mut self, probe: &impl LookupKey<Cell>, now: Now) -> Result<Batch, Error> {
        self.remove(|cache, sink| cache.remove(probe, now).map(|held| held.into_iter().for_each(sink)))
    }

    pub fn peek(&self, probe: &impl LookupKey<Cell>, now: Now) -> Result<Option<Cell>, Error> {
        Ok(self.cache.find_live(probe, now)?.map(|entry| self.cache.value(entry)))
    }

    pub fn pair(&self, entry: Entry) -> Pair {
        (self.cache.key(entry), self.cache.value(entry))
    }

    /// Follows the taking of an entry. The caller must clear its cell.
    pub fn vacate_taken(&mut self, taken: Option<Pair>) -> Option<Pair> {
        taken.inspect(|&(_, cell)| self.cells.vacate(cell))
    }
}
