//! Moves the boundary between a shard's records and its bookkeeping, so that both run out at the same time.
//!
//! Small entries need much bookkeeping for their bytes, and large ones need little. With a fixed boundary, one side
//! would be full and cause evictions while memory on the other side was *idle*.
//!
//! A rebalance compacts the records and rebuilds the bookkeeping, which takes time in proportion to the entries. So
//! it is done at once only if it gains a comparable amount of memory. Otherwise its cost is amortised: each write
//! earns credit in proportion to its size and the idle share of the shard, and a rebalance spends that credit.

use crate::records::keys::SharedKey;
use crate::records::store::{Fit, RecordSize};
use crate::shard::Shard;
use crate::shard::layout::{Requirements, TYPICAL_RECORD_BYTES};
use lru_core::storage::allocator::CacheAllocator;
use lru_core::{Error, Now};

/// A rebalance is never worthwhile if it gains less than the shard's size divided by this.
const NEGLIGIBLE_DIVISOR: usize = 1024;
/// A rebalance is always worthwhile if it gains at least the shard's size divided by this.
const ALWAYS_WORTHWHILE_DIVISOR: usize = 4;
/// A write that may not evict is refused only if the idle memory is below the shard's size divided by this.
const REFUSAL_IDLE_DIVISOR: usize = 64;
/// The credit that a rebalance costs for each entry. A unit of credit is one byte written, times the idle share.
const COST_PER_ENTRY: f64 = 8.0;
/// The credit that a rebalance costs for each byte of records.
const COST_PER_BYTE: f64 = 1.0 / 16.0;

/// The bytes on one side of the boundary that a new record cannot use, because the other side has run out. It is
/// `usize::MAX` if the record cannot fit at all unless the boundary moves.
#[inline(always)]
fn idle_bytes(shard: &Shard, size: RecordSize) -> usize {
    let mut records = shard.records.borrow_mut();
    match shard.cache.free_entries() as usize {
        _ if size.bytes() + shard.load_results.bytes() > records.capacity() => usize::MAX,
        0 if shard.cache.len() == shard.memory.requirements.max_entries as usize => 0,
        0 => (records.capacity() - records.used()).saturating_sub(size.bytes()),
        _ if records.fit(size) == Fit::Contiguous => 0,
        free_entries => free_entries * shard.layout.entry_bytes,
    }
}

/// Rebalances before a record is written, if that is worth its cost. The record replaces the entry for `key`, if
/// there is one. Returns whether entries may have been moved or removed.
#[inline(always)]
pub fn rebalance_if_worthwhile(
    shard: &mut Shard,
    key: Option<&SharedKey>,
    size: RecordSize,
    may_evict: bool,
    now: Now,
) -> Result<bool, Error> {
    let idle = idle_bytes(shard, size);
    if idle <= shard.layout.shard_bytes / NEGLIGIBLE_DIVISOR {
        return Ok(false);
    }
    let bytes = size.bytes();
    let used = shard.records.borrow().used();
    shard.memory.credit += bytes as f64 * (idle as f64 / shard.layout.shard_bytes as f64).min(1.0);
    let cost = COST_PER_ENTRY * shard.cache.len() as f64 + COST_PER_BYTE * used as f64;
    let immediate_threshold = (2 * shard.cache.len() * shard.layout.entry_bytes)
        .min(shard.layout.shard_bytes / ALWAYS_WORTHWHILE_DIVISOR);
    if idle < immediate_threshold && shard.memory.credit < cost {
        return Ok(false);
    }
    shard.memory.credit = (shard.memory.credit - cost).max(0.0);
    rebalance_for(shard, key.copied(), bytes, idle == usize::MAX, may_evict, now).map(|()| true)
}

/// Rebalances and compacts regardless of the cost, if much memory is idle. It is the last resort before a write is
/// refused.
pub fn rebalance_before_refusing(
    shard: &mut Shard,
    key: Option<&SharedKey>,
    size: RecordSize,
    now: Now,
) -> Result<(), Error> {
    let idle = idle_bytes(shard, size);
    let tolerated = shard.layout.shard_bytes / REFUSAL_IDLE_DIVISOR;
    if idle > tolerated {
        rebalance_for(shard, key.copied(), size.bytes(), idle == usize::MAX, false, now)?;
    }
    // A chained record spends a link on each block, so many small free blocks hold much less than a large one.
    let used = shard.records.borrow().used();
    let free = shard.records.borrow().capacity() - used;
    if free > tolerated && free >= growth(shard, key.copied(), size.bytes()) {
        compact_within(shard, used)?;
    }
    Ok(())
}

/// The bytes by which the records grow when one of this size replaces the entry for `key`, if there is one.
fn growth(shard: &Shard, key: Option<SharedKey>, bytes: usize) -> usize {
    let old = key.and_then(|key| shard.find(&key)).map(|(entry, _)| shard.cache.value(entry).position);
    bytes.saturating_sub(old.map_or(0, |position| shard.records.borrow().bytes_of_entry(position)))
}

/// Chooses a new boundary from the mean size of the records, and moves it there. `is_needed` says that the new record
/// cannot fit otherwise.
#[cold]
#[inline(never)]
fn rebalance_for(
    shard: &mut Shard,
    key: Option<SharedKey>,
    bytes: usize,
    is_needed: bool,
    may_evict: bool,
    now: Now,
) -> Result<(), Error> {
    let requirements = shard.memory.requirements;
    if is_needed && may_evict {
        evict_until_fits(shard, key, bytes, requirements, now)?;
    }
    let count = shard.cache.len() as u32 + 1;
    let used = shard.records.borrow().used() + growth(shard, key, bytes);
    let old_capacity = shard.cache.len() as u32 + shard.cache.free_entries();
    let mut bytes_each = used / count as usize;
    if shard.cache.free_entries() == 0 {
        // Without this limit, a few large records would make the bookkeeping grow by one entry at a time.
        bytes_each = bytes_each.min(8 * shard.layout.entry_bytes);
    }
    let entries = shard.layout.entry_capacity(used, count, bytes_each, requirements);
    let is_possible = shard.layout.record_capacity(entries, requirements) >= used;
    if !is_possible
        || (!is_needed && entries.abs_diff(old_capacity) <= old_capacity / NEGLIGIBLE_DIVISOR as u32)
    {
        return Ok(());
    }
    // If private memory runs out, the write fails only if it cannot do without the rebalance.
    let outcome = move_boundary(shard, entries, requirements);
    if is_needed { outcome } else { Ok(()) }
}

/// Gives the shard its tables for loads, unless it has them already. This may evict entries.
pub fn make_room_for_loads(shard: &mut Shard, now: Now) -> Result<(), Error> {
    if shard.memory.requirements.has_loads {
        return Ok(());
    }
    let requirements = Requirements { has_loads: true, ..shard.memory.requirements };
    evict_until_fits(shard, None, 0, requirements, now)?;
    let count = shard.cache.len() as u32;
    let used = shard.records.borrow().used();
    let bytes_each = used.checked_div(count as usize).unwrap_or(TYPICAL_RECORD_BYTES);
    move_boundary(shard, shard.layout.entry_capacity(used, count, bytes_each, requirements), requirements)
}

/// Evicts until some boundary leaves room for a record of this many bytes, in place of the entry for `key`.
fn evict_until_fits(
    shard: &mut Shard,
    key: Option<SharedKey>,
    bytes: usize,
    requirements: Requirements,
    now: Now,
) -> Result<(), Error> {
    let layout = shard.layout;
    let records = shard.records;
    let lacks_room = |count: usize, growth| {
        layout.record_capacity(count as u32 + 1, requirements) < records.borrow().used() + growth
    };
    if lacks_room(shard.cache.len(), growth(shard, key, bytes)) {
        // The rebalance needs this much private memory. If there is none, fail before anything is evicted.
        let mut trial = Vec::<u8>::new();
        trial.try_reserve_exact(shard.cache.len() * layout.entry_bytes)?;
        std::hint::black_box(&trial);
    }
    while !shard.cache.is_empty() && lacks_room(shard.cache.len(), growth(shard, key, bytes)) {
        shard.evict_one(now)?;
    }
    if shard.cache.is_empty() {
        shard.load_results.evict_oldest_while(records, || lacks_room(0, bytes));
    }
    Ok(())
}

/// Compacts the records if any lies beyond this many bytes, and updates every reference to them.
pub fn compact_within(shard: &mut Shard, bytes: usize) -> Result<(), Error> {
    let mut records = shard.records.borrow_mut();
    if let Some(new_position) = records.compact_within(bytes)? {
        for record in shard.cache.values_mut() {
            records.relocate_entry(&mut record.position, &new_position);
        }
        for position in shard.load_results.records_mut() {
            records.relocate(position, &new_position);
        }
    }
    Ok(())
}

/// Resizes the bookkeeping for this many entries, and gives the rest of the arena to the records. The bookkeeping is
/// copied to private memory meanwhile. After an error, the shard is still valid.
fn move_boundary(shard: &mut Shard, entries: u32, requirements: Requirements) -> Result<(), Error> {
    let capacity = shard.layout.capacity(entries, requirements);
    let bytes = shard.layout.record_capacity(entries, requirements);
    compact_within(shard, bytes)?;
    let private = CacheAllocator::default();
    let load_results = shard.load_results.copy_in(0, private)?;
    let invalidations = shard.invalidations.copy_in(0, private)?;
    shard.cache.leave_arena(capacity)?;

    // The arena has room for all of it, so nothing fails from here on.
    *shard.load_results = load_results;
    *shard.invalidations = invalidations;
    shard.records.borrow_mut().resize(bytes);
    let allocator = shard.memory.allocator;
    let mut copy_back = || {
        *shard.load_results = shard.load_results.copy_in(capacity.loads / 2, allocator)?;
        *shard.invalidations = shard.invalidations.copy_in(capacity.loads, allocator)?;
        shard.cache.enter_arena(capacity, allocator)
    };
    copy_back().expect("the layout has room for it");
    shard.memory.requirements = requirements;
    Ok(())
}
