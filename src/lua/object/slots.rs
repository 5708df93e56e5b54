//! Keeps track of a cache's value slots: the places in Lua tables where one key and one value are kept.
//!
//! Adding an item to a Lua table may allocate, and so may fail halfway through a write. Slots are therefore
//! created in advance and reused, so that writing and removing an entry only overwrite items that exist. The
//! price is that slots stay allocated while they are vacant, until `growth.rs` drops them.
//!
//! ```text
//!           is chosen           a write fills it         its entry is removed
//!  vacant ------------> staging ----------------> in use --------------------> pending
//!     ^                    ^                                                      |
//!     +--------------------+------------- is reported and cleared ---------------+
//! ```
//!
//! - A *vacant* slot holds `false`, and so keeps nothing alive.
//! - One empty slot is the *staging slot*, which the next write takes. The LuaJIT methods store a key and a
//!   value there before they ask Rust to make the entry.
//! - A slot is *pending* while its entry has left the core, but `on_evict` or `put` has yet to get its key
//!   and value. If nobody needs them, the slot of an evicted entry is reused at once.
//!
//! A key that is a number need not be in its slot, because the core has all its bits. This module only keeps
//! the books; `tables.rs` and `lua/lru/jit/slots.lua` load and store.

use super::header::{Header, NEEDS_CLOCK, ValueSlot};
use lru_core::storage::allocator::{CacheAllocator, CacheVec};
use lru_core::storage::column::reallocate;
use lru_core::{Cache, Error, Key, Removal};

/// The removals of one operation, as a range of positions in the list of pending removals.
pub type Batch = std::ops::Range<usize>;

/// A removal that has yet to be reported. Its slot still holds the key and the value.
#[derive(Clone, Copy)]
pub struct PendingRemoval {
    /// What the core removed. Its `value` is the value slot, and not the Lua value.
    pub removal: Removal<ValueSlot>,
    /// Whether this is the last removal of its operation.
    pub ends_batch: bool,
}

/// The value slots of one cache. Those that are in use are not listed here, because the core's entries hold
/// them.
#[repr(C)]
pub struct ValueSlots {
    /// This must be the first field, so that it is at the start of the userdata.
    pub header: Header,
    /// A dummy that the header names when there is no staging slot. The LuaJIT methods store without
    /// checking, and a store to this slot is harmless.
    scratch: ValueSlot,
    /// The vacant slots, apart from the staging slot.
    vacant: CacheVec<ValueSlot>,
    /// The pending removals, by position. Callbacks may nest or yield, so batches can finish in any order. A
    /// removal that has finished leaves `None` until all later ones have finished too.
    pending: CacheVec<Option<PendingRemoval>>,
    /// The number of slots in any state.
    count: usize,
}

impl ValueSlots {
    /// Starts with no slots. `scratch_value` is an index in the table of values that no entry will ever use.
    pub fn new(scratch_value: i32, header: Header) -> Self {
        let scratch = ValueSlot { key: 0, value: scratch_value };
        let allocator = CacheAllocator::default();
        let header = Header { staging: scratch, ..header };
        Self { header, scratch, vacant: allocator.new_vec(), pending: allocator.new_vec(), count: 0 }
    }

    /// Returns the number of slots in any state.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Returns the number of slots that belong to an entry or are pending.
    pub fn in_use(&self) -> usize {
        self.count - self.vacant.len() - usize::from(self.staging().is_some())
    }

    /// Tells any interrupted LuaJIT method that what it has read or staged is out of date.
    pub fn advance_epoch(&mut self) {
        self.header.epoch = self.header.epoch.wrapping_add(1);
    }

    /// Puts a removal in the header for Lua to read, and advances the epoch by exactly one.
    #[inline(always)]
    pub fn describe_removal(&mut self, removal: Removal<ValueSlot>) {
        let key = removal.key;
        self.header.result = removal.value;
        self.header.result_number_key = if key.is_number() { f64::from_bits(key.bits) } else { f64::NAN };
        self.header.result_is_target_key = removal.is_target_key;
        self.advance_epoch();
    }

    /// Records that a C function is about to store `key` and a value in a slot. Every such store needs this
    /// call.
    pub fn prepare_to_fill(&mut self, key: Key) {
        self.header.values_only &= key.is_number();
        self.advance_epoch();
    }

    /// Returns the staging slot, or `None` if no slot is vacant.
    pub fn staging(&self) -> Option<ValueSlot> {
        (self.header.staging.key != self.scratch.key).then_some(self.header.staging)
    }

    /// Makes `freed` the staging slot, or else any vacant slot. The staging slot changes nowhere else.
    ///
    /// The caller must have given the previous staging slot to an entry or to the list of vacant slots.
    pub fn renew_staging(&mut self, freed: Option<ValueSlot>) {
        self.header.staging = freed.or_else(|| self.vacant.pop()).unwrap_or(self.scratch);
        self.advance_epoch();
    }

    /// Prepares for `more` new slots. Both lists get room for every slot, so that removing an entry needs no
    /// memory.
    pub fn reserve(&mut self, more: usize) -> Result<(), Error> {
        reserve_total(&mut self.vacant, self.count + more)?;
        reserve_total(&mut self.pending, self.count + more)
    }

    /// Adds a new, vacant slot, for which [`Self::reserve`] has made room.
    pub fn add(&mut self, slot: ValueSlot) {
        self.count += 1;
        self.vacate(slot);
    }

    /// Makes a slot vacant. The caller must clear it. An existing staging slot is kept, because an
    /// interrupted LuaJIT write may have filled it.
    pub fn vacate(&mut self, slot: ValueSlot) {
        match self.staging() {
            Some(_) => self.vacant.push(slot),
            None => self.renew_staging(Some(slot)),
        }
        self.advance_epoch();
    }

    /// Makes a slot that still holds its key and value the staging slot, which is the only one that the
    /// LuaJIT methods may clear.
    pub fn vacate_to_staging(&mut self, slot: ValueSlot) {
        self.vacant.extend(self.staging());
        self.renew_staging(Some(slot));
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Starts a batch of removals, and returns its first position. An unfinished batch may have left gaps in
    /// the list, so this makes sure that there is still room for every entry of `cache`.
    #[inline(always)]
    pub fn open_batch(&mut self, cache: &Cache<ValueSlot>) -> Result<usize, Error> {
        if self.has_pending() {
            let total = self.pending.len() + cache.len();
            reserve_total(&mut self.pending, total)?;
        }
        Ok(self.pending.len())
    }

    /// Adds a removal to the open batch.
    #[inline(never)]
    pub fn push_pending(&mut self, removal: Removal<ValueSlot>) {
        self.pending.push(Some(PendingRemoval { removal, ends_batch: false }));
    }

    /// Ends the batch that began at the position `first`, and returns it.
    #[inline(always)]
    pub fn close_batch(&mut self, first: usize) -> Batch {
        if let [.., Some(last)] = &mut self.pending[first..] {
            last.ends_batch = true;
        }
        first..self.pending.len()
    }

    /// Returns the removal at a position, unless it has finished.
    pub fn pending(&self, position: usize) -> Option<PendingRemoval> {
        *self.pending.get(position)?
    }

    /// Finishes the removal at a position, and returns it unless it had finished already. `vacate` is either
    /// [`Self::vacate`] or [`Self::vacate_to_staging`].
    pub fn release(&mut self, position: usize, vacate: fn(&mut Self, ValueSlot)) -> Option<PendingRemoval> {
        let pending = self.pending.get_mut(position)?.take()?;
        while let Some(None) = self.pending.last() {
            self.pending.pop();
        }
        vacate(self, pending.removal.value);
        Some(pending)
    }

    /// Returns the pending slots, so that shrinking can renumber them.
    pub fn pending_slots_mut(&mut self) -> impl Iterator<Item = &mut ValueSlot> {
        self.pending.iter_mut().flatten().map(|pending| &mut pending.removal.value)
    }

    /// Forgets the vacant slots and the staging slot, and returns how many slots are left.
    pub fn drop_vacant(&mut self) -> usize {
        self.count = self.in_use();
        self.vacant.clear();
        self.renew_staging(None);
        // If these fail, the larger buffers still serve.
        let _ = reallocate(&mut self.vacant, self.count);
        let _ = reallocate(&mut self.pending, self.count);
        self.count
    }

    /// Forgets every slot, and frees all memory. The epoch goes on from its present value.
    pub fn reset(&mut self) {
        let header = Header { read_needs: self.header.read_needs & !NEEDS_CLOCK, ..self.header };
        *self = Self::new(self.scratch.value, header);
        self.renew_staging(None);
    }
}

/// Makes room for `total` items. If it must grow the vector, it at least doubles it.
#[cold]
fn reserve_total<T>(items: &mut CacheVec<T>, total: usize) -> Result<(), Error> {
    if items.capacity() < total { reallocate(items, total.max(2 * items.capacity())) } else { Ok(()) }
}
