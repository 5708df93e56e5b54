//! A cache of cells: what the C functions and the FFI entry points share. It makes no call to Lua.

mod cells;
pub mod resty;

use mlua::RegistryKey;

pub use cells::{Batch, Cell, Cells, PORT_DECLARATION, Port};

use crate::{Cache, Departure, Entry, Error, Key, Now, Probe, Terms, unlikely};

/// Which of the user's functions a cache has.
#[derive(Clone, Copy, Default)]
pub struct Hooks {
    pub on_evict: bool,
    pub size_of: bool,
    pub clock: bool,
}

/// The contents of the userdata. It starts with the port, so one pointer serves as both.
#[repr(C)]
pub struct Store {
    pub cells: Cells,
    pub cache: Cache<Cell>,
    /// One for each cell. `None` where values are anchored in the cache's own table.
    pub registry_keys: Option<Vec<RegistryKey>>,
    pub hooks: Hooks,
    /// Strings shorter than this are identified by their address.
    pub interned_below: usize,
    /// The serial number past which the table of serials is swept.
    pub sweep_after: f64,
    pub awaits_finalizer: bool,
}

/// All that it takes to find an entry's Lua key and value.
pub type Pair = (Key, Cell);

pub enum Refusal {
    NoSpareCell,
    Core(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Core(error)
    }
}

pub struct Written {
    entry: Entry,
    /// A cell that the write freed and that nobody needs to hear about.
    freed: Option<Cell>,
    pub batch: Batch,
}

impl Store {
    /// The time, before anything has been read.
    #[inline(always)]
    pub fn clock(&self) -> Now {
        if self.hooks.clock { Now::Unknown } else { Now::Monotonic }
    }

    #[inline(always)]
    pub fn is_sweep_due(&self) -> bool {
        self.cells.port.serial > self.sweep_after
    }

    #[inline(always)]
    fn note_key(&mut self, key: Key) {
        if !key.is_number() {
            self.cells.port.values_only = 0;
        }
    }

    /// Writes an entry with the spare cell. One of the two `settle` methods must follow.
    #[inline(always)]
    pub fn write(
        &mut self,
        probe: impl Probe<Cell>,
        terms: Terms,
        now: Now,
        wants_report: bool,
    ) -> Result<Written, Refusal> {
        self.note_key(probe.key());
        let observed = wants_report || self.hooks.on_evict;
        let spare = self.cells.spare().ok_or(Refusal::NoSpareCell)?;
        if self.cache.is_plain() && !observed && terms.is_bare() {
            let (entry, freed) = self.cache.insert_plain(probe, spare)?;
            self.cells.mark_changed();
            return Ok(Written { entry, freed, batch: 0..0 });
        }
        let cells = &mut self.cells;
        let first = cells.open_batch(self.cache.len())?;
        let mut freed = None;
        let entry = self.cache.insert(&probe, spare, terms, now, &mut |departure| {
            if observed || freed.is_some() {
                cells.park(departure);
            } else {
                freed = Some(departure.value);
            }
        })?;
        Ok(Written { entry, freed, batch: cells.close_batch(first) })
    }

    #[inline(always)]
    pub fn can_recycle(&self) -> bool {
        self.cache.can_recycle() && !self.hooks.on_evict
    }

    /// `write` with no report, for a store that `can_recycle`. Does nothing unless [`Cache::recycle`]
    /// applies. No terms stand for the default ones in a plain cache.
    #[inline(always)]
    pub fn recycle(&mut self, probe: &impl Probe<Cell>, terms: Option<(Terms, Now)>) -> Option<Written> {
        self.note_key(probe.key());
        let Some(spare) = self.cells.spare() else {
            unlikely();
            return None;
        };
        let (entry, freed) = match terms {
            Some((terms, now)) => self.cache.recycle(probe, spare, terms, now)?,
            None => self.cache.recycle_plain(probe, spare)?,
        };
        self.cells.mark_changed();
        Some(Written { entry, freed: Some(freed), batch: 0..0 })
    }

    #[inline(always)]
    pub fn get(&mut self, probe: &impl Probe<Cell>, now: Now) -> Result<Option<Cell>, Error> {
        if self.cache.is_plain() { Ok(self.cache.get_plain(probe)) } else { self.cache.get(probe, now) }
    }

    /// For a caller that put the key and value in the spare cell before writing.
    #[inline(always)]
    pub fn settle_staged(&mut self, written: &Written) {
        self.cells.renew_spare(written.freed);
    }

    /// For a caller that has yet to store them: returns the cell to fill. Overwriting the freed
    /// cell saves clearing it.
    #[inline(always)]
    pub fn settle_in_place(&mut self, written: &Written) -> Cell {
        let cell = self.cache.value_mut(written.entry);
        match written.freed {
            Some(freed) => *cell = freed,
            None => self.cells.renew_spare(None),
        }
        *cell
    }

    /// Runs an operation that removes entries, and parks them.
    #[inline(always)]
    pub fn remove(
        &mut self,
        operation: impl FnOnce(&mut Cache<Cell>, &mut dyn FnMut(Departure<Cell>)) -> Result<(), Error>,
    ) -> Result<Batch, Error> {
        let first = self.cells.open_batch(self.cache.len())?;
        operation(&mut self.cache, &mut |departure| self.cells.park(departure))?;
        Ok(self.cells.close_batch(first))
    }

    #[inline(always)]
    pub fn delete(&mut self, probe: &impl Probe<Cell>, now: Now) -> Result<Batch, Error> {
        self.remove(|cache, sink| cache.remove(probe, now).map(|held| held.into_iter().for_each(sink)))
    }

    #[inline(always)]
    pub fn peek(&self, probe: &impl Probe<Cell>, now: Now) -> Result<Option<Cell>, Error> {
        Ok(self.cache.find_live(probe, now)?.map(|entry| self.cache.value(entry)))
    }

    pub fn pair(&self, entry: Entry) -> Pair {
        (self.cache.key(entry), self.cache.value(entry))
    }

    /// Removes a live entry. The caller must clear its cell.
    pub fn take(&mut self, entry: Entry) -> Pair {
        let pair = self.pair(entry);
        self.cells.vacate(self.cache.take(entry));
        self.cells.mark_changed();
        pair
    }

    /// Ends a parked departure. The caller must clear its cell.
    pub fn release(&mut self, ticket: usize) -> Option<Departure<Cell>> {
        let departure = self.cells.unpark(ticket)?.departure;
        self.cells.vacate(departure.value);
        Some(departure)
    }

    /// Empties the cache without a word, and frees all memory but the registry keys.
    pub fn reset(&mut self) {
        self.cache = Cache::new(*self.cache.config());
        self.cells.reset();
        self.awaits_finalizer = false;
    }
}
