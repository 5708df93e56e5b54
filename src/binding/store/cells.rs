//! The bookkeeping of cells: the places where Lua keeps one key and one value.
//!
//! A cell belongs to an entry, or is *parked* while its departure waits to be reported, or is
//! vacant. One vacant cell is the *spare*, which the next write takes. Vacant cells keep
//! nothing alive. A key that is a number need not be in its cell, since the core has it.

use crate::{Departure, Error};

/// Indexes into the table of keys and the table of values.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Cell {
    pub key: i32,
    pub value: i32,
}

/// What the LuaJIT methods read and write directly. `lua/lru/port.lua` explains how.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Port {
    /// Counts every change to a cell's meaning, and to the results below.
    pub epoch: i32,
    pub stale: i32,
    /// The last serial number given to a key.
    pub serial: f64,
    pub spare: Cell,
    pub parked: Cell,
    /// The parked key, if it is a number; else NaN.
    pub parked_number: f64,
    pub parked_is_of_given_key: i32,
    pub flags: u32,
    pub values_in_registry: u8,
    /// A write has only its value to store, in the registry: every key so far has been a number, and
    /// there is no size to measure or clock to call.
    pub values_only: u8,
    pub keeps_history: u8,
}

pub const PORT_DECLARATION: &str = "struct {
    int32_t epoch, stale;
    double serial;
    int32_t spare_key, spare_value, parked_key, parked_value;
    double parked_number;
    int32_t parked_is_of_given_key;
    uint32_t flags;
    uint8_t values_in_registry, values_only, keeps_history;
} *";

/// The departures of one operation, by ticket.
pub type Batch = std::ops::Range<usize>;

#[derive(Clone, Copy)]
pub struct Parked {
    pub departure: Departure<Cell>,
    pub ends_batch: bool,
}

#[repr(C)]
pub struct Cells {
    pub port: Port,
    /// Stands in for a missing spare: storing there is harmless.
    scratch: Cell,
    vacant: Vec<Cell>,
    /// By ticket. Callbacks may nest or yield, so batches can finish in any order.
    parked: Vec<Option<Parked>>,
    count: usize,
}

impl Cells {
    pub fn new(scratch_value: i32, port: Port) -> Self {
        let scratch = Cell { key: 0, value: scratch_value };
        let port = Port { spare: scratch, ..port };
        Self { port, scratch, vacant: Vec::new(), parked: Vec::new(), count: 0 }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn in_use(&self) -> usize {
        self.count - self.vacant.len() - usize::from(self.spare().is_some())
    }

    #[inline(always)]
    pub fn mark_changed(&mut self) {
        self.port.epoch = self.port.epoch.wrapping_add(1);
    }

    #[inline(always)]
    pub fn spare(&self) -> Option<Cell> {
        (self.port.spare.key != self.scratch.key).then_some(self.port.spare)
    }

    /// Follows a spare that has become an entry with `freed`, or else with any vacant cell.
    #[inline(always)]
    pub fn renew_spare(&mut self, freed: Option<Cell>) {
        self.port.spare = freed.or_else(|| self.vacant.pop()).unwrap_or(self.scratch);
    }

    /// Makes room for every cell to be parked and vacated, so that removing never needs memory.
    pub fn reserve(&mut self, more: usize) -> Result<(), Error> {
        reserve_total(&mut self.vacant, self.count + more)?;
        reserve_total(&mut self.parked, self.count + more)
    }

    pub fn add(&mut self, cell: Cell) {
        self.count += 1;
        self.vacate(cell);
    }

    #[inline(always)]
    pub fn vacate(&mut self, cell: Cell) {
        match self.spare() {
            Some(_) => self.vacant.push(cell),
            None => self.port.spare = cell,
        }
    }

    /// Vacates a cell that still holds its key and value, and leaves it where they are cleared.
    #[inline(always)]
    pub fn make_spare(&mut self, cell: Cell) {
        self.vacant.extend(self.spare());
        self.port.spare = cell;
    }

    #[inline(always)]
    pub fn has_parked(&self) -> bool {
        !self.parked.is_empty()
    }

    /// Starts a batch of at most `most` departures, and returns its first ticket.
    #[inline(always)]
    pub fn open_batch(&mut self, most: usize) -> Result<usize, Error> {
        if self.has_parked() {
            self.parked.try_reserve(most)?;
        }
        Ok(self.parked.len())
    }

    #[inline(always)]
    pub fn park(&mut self, departure: Departure<Cell>) {
        self.parked.push(Some(Parked { departure, ends_batch: false }));
    }

    #[inline(always)]
    pub fn close_batch(&mut self, first: usize) -> Batch {
        self.mark_changed();
        if let [.., Some(last)] = &mut self.parked[first..] {
            last.ends_batch = true;
        }
        first..self.parked.len()
    }

    #[inline(always)]
    pub fn parked(&self, ticket: usize) -> Option<Parked> {
        *self.parked.get(ticket)?
    }

    /// Ends a departure. The caller must vacate its cell.
    #[inline(always)]
    pub fn unpark(&mut self, ticket: usize) -> Option<Parked> {
        let parked = self.parked.get_mut(ticket)?.take();
        while let Some(None) = self.parked.last() {
            self.parked.pop();
        }
        self.mark_changed();
        parked
    }

    pub fn parked_cells_mut(&mut self) -> impl Iterator<Item = &mut Cell> {
        self.parked.iter_mut().flatten().map(|parked| &mut parked.departure.value)
    }

    /// Forgets the vacant cells, and returns how many cells are left.
    pub fn drop_vacant(&mut self) -> usize {
        self.count = self.in_use();
        self.port.spare = self.scratch;
        self.vacant.clear();
        self.mark_changed();
        trim_capacity(&mut self.vacant, self.count);
        trim_capacity(&mut self.parked, self.count);
        self.count
    }

    /// Forgets every cell, and frees all memory.
    pub fn reset(&mut self) {
        *self = Self::new(self.scratch.value, self.port);
        self.mark_changed();
    }
}

/// Moves only the items. `realloc` would copy the unused room too, and so make it resident.
fn reallocate<T>(items: &mut Vec<T>, capacity: usize) -> Result<(), Error> {
    let mut moved = Vec::new();
    moved.try_reserve_exact(capacity.max(items.len()))?;
    moved.append(items);
    *items = moved;
    Ok(())
}

fn reserve_total<T>(items: &mut Vec<T>, total: usize) -> Result<(), Error> {
    if items.capacity() < total { reallocate(items, total.max(2 * items.capacity())) } else { Ok(()) }
}

fn trim_capacity<T>(items: &mut Vec<T>, capacity: usize) {
    // If this fails, the larger buffer still serves.
    let _ = reallocate(items, capacity);
}
