//! The bookkeeping of cells: the places where Lua keeps one key and one value.
//!
//! A cell belongs to an entry, or is *pending* while its departure waits to be reported, or is vacant.
//! One vacant cell is the *staging* cell, which the next write takes. Vacant cells keep nothing alive.
//! A key that is a number need not be in its cell, since the core has it.

use lru_core::storage::allocator::{CacheAllocator, CacheVec};
use lru_core::storage::column::reallocate;
use lru_core::{Cache, Error, Key, Removal};

/// Indexes into the table of keys and the table of values.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Cell {
    pub key: i32,
    pub value: i32,
}

/// The start of a cache's userdata, which the LuaJIT methods use directly; see `lua/lru/jit/cells.lua`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Header {
    /// Moves with every change to a cell's meaning, to the staging cell and to the results below.
    pub epoch: i32,
    pub staging: Cell,
    pub values_in_registry: bool,
    /// A write has only its value to store, in the registry: every key so far has been a number.
    pub values_only: bool,
    /// History or a load may need the text of a string key.
    pub wants_length: bool,
    pub has_byte_limit: bool,
    /// Whether it is worth asking what a `put` will remove; see `jit/put.rs`.
    pub predicts_puts: bool,
    /// `NEEDS_CLOCK` and `NEEDS_LENGTH`, in one byte so that a plain read makes one test.
    pub read_needs: u8,
    /// Further results of an entry point: of a departure, or of a read by `lru.resty`.
    pub shown: Cell,
    /// The key, if it is a number; else NaN.
    pub shown_number: f64,
    pub shown_flags: u32,
    pub shown_is_of_given_key: bool,
    pub shown_is_stale: bool,
}

/// The clock is the user's, and an entry has a deadline.
pub const NEEDS_CLOCK: u8 = 1;
/// The policy learns from the text of a key that misses.
pub const NEEDS_LENGTH: u8 = 2;

pub const HEADER_DECLARATION: &str = "struct {
    int32_t epoch, staging_key, staging_value;
    uint8_t values_in_registry, values_only, wants_length, has_byte_limit, predicts_puts, read_needs;
    int32_t shown_key, shown_value;
    double shown_number;
    uint32_t shown_flags;
    uint8_t shown_is_of_given_key, shown_is_stale;
} *";

/// The departures of one operation, by their positions among the pending.
pub type Batch = std::ops::Range<usize>;

#[derive(Clone, Copy)]
pub struct Pending {
    pub departure: Removal<Cell>,
    pub ends_batch: bool,
}

#[repr(C)]
pub struct Cells {
    pub header: Header,
    /// Stands in for a missing staging cell: storing there is harmless.
    scratch: Cell,
    vacant: CacheVec<Cell>,
    /// Callbacks may nest or yield, so batches can finish in any order.
    pending: CacheVec<Option<Pending>>,
    count: usize,
}

impl Cells {
    pub fn new(scratch_value: i32, header: Header) -> Self {
        let (scratch, heap) = (Cell { key: 0, value: scratch_value }, CacheAllocator::default());
        let header = Header { staging: scratch, ..header };
        Self { header, scratch, vacant: heap.new_vec(), pending: heap.new_vec(), count: 0 }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn in_use(&self) -> usize {
        self.count - self.vacant.len() - usize::from(self.staging().is_some())
    }

    pub fn move_epoch(&mut self) {
        self.header.epoch = self.header.epoch.wrapping_add(1);
    }

    /// Puts a departure in the header for Lua to read, and moves the epoch on by one.
    #[inline(always)]
    pub fn show(&mut self, departure: Removal<Cell>) {
        let key = departure.key;
        self.header.shown = departure.value;
        self.header.shown_number = if key.is_number() { f64::from_bits(key.bits) } else { f64::NAN };
        self.header.shown_is_of_given_key = departure.is_target_key;
        self.move_epoch();
    }

    /// Must go with a C function's filling of a cell.
    pub fn expect_filling(&mut self, key: Key) {
        self.header.values_only &= key.is_number();
        self.move_epoch();
    }

    pub fn staging(&self) -> Option<Cell> {
        (self.header.staging.key != self.scratch.key).then_some(self.header.staging)
    }

    /// The only way that the staging cell changes: to `freed`, or else to any vacant cell.
    pub fn renew_staging(&mut self, freed: Option<Cell>) {
        self.header.staging = freed.or_else(|| self.vacant.pop()).unwrap_or(self.scratch);
        self.move_epoch();
    }

    /// Makes room for every cell to be pending and vacant, so that removing never needs memory.
    pub fn reserve(&mut self, more: usize) -> Result<(), Error> {
        reserve_total(&mut self.vacant, self.count + more)?;
        reserve_total(&mut self.pending, self.count + more)
    }

    pub fn add(&mut self, cell: Cell) {
        self.count += 1;
        self.vacate(cell);
    }

    /// For a cell that the caller clears. A staging cell stays, since a write may have filled it.
    pub fn vacate(&mut self, cell: Cell) {
        match self.staging() {
            Some(_) => self.vacant.push(cell),
            None => self.renew_staging(Some(cell)),
        }
        self.move_epoch();
    }

    /// Vacates a cell that still holds its key and value, to where the LuaJIT methods clear them.
    pub fn vacate_to_staging(&mut self, cell: Cell) {
        self.vacant.extend(self.staging());
        self.renew_staging(Some(cell));
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Starts a batch of departures from a cache, and returns its first position.
    #[inline(always)]
    pub fn open_batch(&mut self, cache: &Cache<Cell>) -> Result<usize, Error> {
        if self.has_pending() {
            let total = self.pending.len() + cache.len();
            reserve_total(&mut self.pending, total)?;
        }
        Ok(self.pending.len())
    }

    #[inline(never)]
    pub fn postpone(&mut self, departure: Removal<Cell>) {
        self.pending.push(Some(Pending { departure, ends_batch: false }));
    }

    #[inline(always)]
    pub fn close_batch(&mut self, first: usize) -> Batch {
        if let [.., Some(last)] = &mut self.pending[first..] {
            last.ends_batch = true;
        }
        first..self.pending.len()
    }

    pub fn pending(&self, position: usize) -> Option<Pending> {
        *self.pending.get(position)?
    }

    /// Ends a departure, and gives its cell to one of the two ways to `vacate`.
    pub fn release(&mut self, position: usize, vacate: fn(&mut Self, Cell)) -> Option<Pending> {
        let pending = self.pending.get_mut(position)?.take()?;
        while let Some(None) = self.pending.last() {
            self.pending.pop();
        }
        vacate(self, pending.departure.value);
        Some(pending)
    }

    pub fn pending_cells_mut(&mut self) -> impl Iterator<Item = &mut Cell> {
        self.pending.iter_mut().flatten().map(|pending| &mut pending.departure.value)
    }

    /// Forgets the vacant cells, and returns how many cells are left.
    pub fn drop_vacant(&mut self) -> usize {
        self.count = self.in_use();
        self.vacant.clear();
        self.renew_staging(None);
        // If these fail, the larger buffers still serve.
        let _ = (reallocate(&mut self.vacant, self.count), reallocate(&mut self.pending, self.count));
        self.count
    }

    /// Forgets every cell, and frees all memory.
    pub fn reset(&mut self) {
        *self = Self::new(
            self.scratch.value,
            Header { read_needs: self.header.read_needs & !NEEDS_CLOCK, ..self.header },
        );
        self.renew_staging(None);
    }
}

#[cold]
fn reserve_total<T>(items: &mut CacheVec<T>, total: usize) -> Result<(), Error> {
    if items.capacity() < total { reallocate(items, total.max(2 * items.capacity())) } else { Ok(()) }
}
