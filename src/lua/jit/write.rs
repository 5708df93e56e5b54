//! The entry points that change the cache, for LuaJIT's FFI.
//!
//! A write makes an entry of the key and value that Lua put in the staging slot at `epoch`. It tries the
//! fastest path that the cache's features allow: [`write()`] itself for LRU without other features,
//! [`write_with_ttl`] for LRU with deadlines, [`write_without_time`] for any other cache without deadlines or
//! loads, and [`write_general`] for the rest. A fast path that does not apply changes nothing, and passes the write
//! on.
//!
//! What a call removes may stay pending, for Lua to report and clear. The call then returns the position of
//! the first such removal, counted from 1. Lua may never finish that batch, because a callback may yield and
//! never be resumed, or a debug hook may raise. So these functions start no batch while another is pending,
//! and at most one can be stranded. The C functions always finish theirs.

use super::call::{DECLINED, JitKey, NOTHING, NUMBER, SERIAL, STRING, StoreRef};
use super::read::run_with_clock;
use crate::object::header::ValueSlot;
use crate::object::resty;
use crate::object::slots::{Batch, ValueSlots};
use crate::object::store::{Store, Written};
use crate::runtime::clock;
use crate::runtime::entry_point::attempt;
use crate::runtime::error::catch_panic;
use lru_core::{Cache, Features, Now, Reason, Removal, Size, Ttl, WriteOptions};

/// A flag in the `mode` of a write: the `ttl_seconds` argument was given.
pub const HAS_TTL: i32 = 1;
/// A flag in the `mode` of a write: what it removes stays pending, so that `put` can return it.
pub const WANTS_REPORT: i32 = 2;
/// A flag in the `mode` of a write: it does nothing if the key has a live entry.
pub const IF_ABSENT: i32 = 4;
/// A flag in the `mode` of a write, which Lua never sets: the header holds a prediction for it.
const IS_PREDICTED: i32 = 8;
/// The result of a write that did nothing because of `IF_ABSENT`.
pub const KEY_EXISTS: i32 = -2;
/// The result of a `put` that did what was predicted, and left nothing pending.
pub const AS_PREDICTED: i32 = -3;

/// Returns the position of a batch's first removal as Lua counts it, or `NOTHING` if the batch is empty.
fn first_position(batch: &Batch) -> i32 {
    if batch.is_empty() { NOTHING } else { batch.start as i32 + 1 }
}

/// Whether the staging slot still holds what Lua put there, and the key needs no C function. One is needed to
/// refuse NaN, to clear `values_only` at the first key that is not a number, and to sweep the serial numbers.
fn is_staged<const KIND: i32>(store: &Store, key: JitKey<KIND>, epoch: i32) -> bool {
    let is_unusual = match KIND {
        NUMBER => key.0.is_nan(),
        _ => store.slots.header.values_only || (KIND == SERIAL && store.is_sweep_due()),
    };
    epoch == store.slots.header.epoch && !is_unusual
}

/// Whether the key's text is needed, but Lua may not have passed its length. A load may have begun since Lua
/// read `wants_length`.
fn lacks_length<const KIND: i32>(store: &Store, key: JitKey<KIND>) -> bool {
    KIND == STRING && key.0 == 0.0 && !store.cache.load_states().is_empty()
}

/// The fast path of a commit, for a cache without `on_evict`. It has changed nothing if it returns `None`.
///
/// `insert` is one of the core's fast writes. The entry takes the staging slot, and the slot of what it
/// replaces or evicts becomes the staging slot.
#[inline(always)]
fn commit_fast<const KIND: i32>(
    store: &mut Store,
    key: JitKey<KIND>,
    epoch: i32,
    insert: impl FnOnce(&mut Cache<ValueSlot>) -> Option<&mut ValueSlot>,
) -> Option<()> {
    if !is_staged(store, key, epoch) || store.hooks.on_evict || store.slots.staging().is_none() {
        return None;
    }
    let slot = insert(&mut store.cache)?;
    let freed = std::mem::replace(slot, store.slots.header.staging);
    store.slots.renew_staging(Some(freed));
    Some(())
}

/// Returns a test of whether a slot is the one that a `put` expects to free. A read changes the eviction
/// order without advancing the epoch, so the victim may have changed since the prediction. Any other write
/// accepts any slot.
#[inline(always)]
fn victim_test(store: &Store, is_predicted: bool) -> impl FnOnce(ValueSlot) -> bool + use<> {
    let predicted = store.slots.header.result.value;
    move |slot| !is_predicted || slot.value == predicted
}

/// Makes an entry of the staged key and value, by the fast path if it can. It returns `None` to decline.
#[inline(always)]
fn commit<const KIND: i32>(
    store: &mut Store,
    key: JitKey<KIND>,
    epoch: i32,
    options: WriteOptions,
    now: Now,
    mode: i32,
) -> Option<i32> {
    let is_predicted = mode & IS_PREDICTED != 0;
    let wants_report = mode & WANTS_REPORT != 0;
    if is_predicted || !wants_report {
        let accept = victim_test(store, is_predicted);
        let committed = commit_fast(
            store,
            key,
            epoch,
            #[inline(always)]
            |cache| cache.try_insert_fast_if(&key, options, now, accept).map(|(_, slot)| slot),
        );
        if committed.is_some() {
            return Some(if is_predicted { AS_PREDICTED } else { NOTHING });
        }
    }
    commit_general(store, key, epoch, options, now, wants_report)
}

/// The general path of a commit. It returns `None` to decline.
#[inline(always)]
fn commit_general<const KIND: i32>(
    store: &mut Store,
    key: JitKey<KIND>,
    epoch: i32,
    options: WriteOptions,
    now: Now,
    wants_report: bool,
) -> Option<i32> {
    if !is_staged(store, key, epoch) || store.slots.has_pending() {
        return None;
    }
    let Written { freed, batch, .. } = store.write(&key, options, now, wants_report).ok()??;
    store.slots.renew_staging(freed);
    Some(first_position(&batch))
}

/// The time of a write: `now` if it is known, and otherwise that of the default clock if the write needs it.
#[inline(always)]
fn write_time(store: &Store, now: f64, options: WriteOptions) -> Now {
    Now::reading(now).unwrap_or_else(|| store.time_of_write(options))
}

/// Returns the options of a write without a size, or `None` if the TTL is not valid.
#[inline(always)]
fn write_options(mode: i32, ttl_seconds: f64) -> Option<WriteOptions> {
    let ttl = if mode & HAS_TTL == 0 { None } else { Some(Ttl::new(ttl_seconds)?) };
    Some(WriteOptions { ttl, ..WriteOptions::default() })
}

/// Commits a `set`, `put` or `add`. The commonest case is handled here, and the others are a jump away.
///
/// `PREDICTED` is for a `put` whose prediction is in the header; see `put.rs`.
#[inline(never)]
pub extern "C" fn write<const KIND: i32, const PREDICTED: bool>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    now: f64,
    epoch: i32,
    mode: i32,
    ttl_seconds: f64,
    size: f64,
) -> i32 {
    if mode == 0 && store.has_fast_writes() {
        // This checks every index that it uses, so there is no panic to stop.
        let key = JitKey::<KIND>(number, text);
        let accept = victim_test(store, PREDICTED);
        let committed = commit_fast(
            store,
            key,
            epoch,
            #[inline(always)]
            |cache| {
                cache
                    .try_insert_fast_if(&key, WriteOptions::default(), Now::UNKNOWN, accept)
                    .map(|(_, slot)| slot)
            },
        );
        if committed.is_some() {
            return if PREDICTED { AS_PREDICTED } else { NOTHING };
        }
        lru_core::unlikely();
        // Passing a constant frees the register of `size`, which such a write does not use.
        return write_without_time::<KIND, PREDICTED>(store, number, text, epoch, 0.0);
    }
    if mode == 0 && !store.cache.uses(Features::NEEDING_TIME_OR_TEXT) {
        return write_without_time::<KIND, PREDICTED>(store, number, text, epoch, size);
    }
    if mode & !HAS_TTL == 0 && store.has_fast_ttl_writes() {
        if now.is_nan() && !store.hooks.clock {
            return write_by_default_clock::<KIND, PREDICTED>(store, number, text, epoch, mode, ttl_seconds);
        }
        return write_with_ttl::<KIND, PREDICTED>(store, number, text, now, epoch, mode, ttl_seconds);
    }
    write_general::<KIND>(store, number, text, now, epoch, general_mode::<PREDICTED>(mode), ttl_seconds, size)
}

/// A write that the fast path cannot do, in a cache that has never had a deadline or a load. The cache may not
/// be full yet, or may have a byte limit, a callback or another policy.
#[inline(never)]
extern "C" fn write_without_time<const KIND: i32, const PREDICTED: bool>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    epoch: i32,
    size: f64,
) -> i32 {
    attempt(
        DECLINED,
        #[inline(always)]
        || {
            let options = WriteOptions { size: Size::new(size)?, ..WriteOptions::default() };
            commit_general(store, JitKey::<KIND>(number, text), epoch, options, Now::UNKNOWN, PREDICTED)
        },
    )
}

/// Reading the clock is a call, so this is kept apart to spare `write_with_ttl` the saving of registers.
#[inline(never)]
extern "C" fn write_by_default_clock<const KIND: i32, const PREDICTED: bool>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    epoch: i32,
    mode: i32,
    ttl_seconds: f64,
) -> i32 {
    write_with_ttl::<KIND, PREDICTED>(store, number, text, clock::seconds(), epoch, mode, ttl_seconds)
}

/// A write in an LRU cache that has deadlines and no other feature.
#[inline(never)]
extern "C" fn write_with_ttl<const KIND: i32, const PREDICTED: bool>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    now: f64,
    epoch: i32,
    mode: i32,
    ttl_seconds: f64,
) -> i32 {
    let key = JitKey::<KIND>(number, text);
    let accept = victim_test(store, PREDICTED);
    let committed = catch_panic(
        #[inline(always)]
        || {
            let ttl = write_options(mode, ttl_seconds)?.ttl;
            // A time that is NaN or infinite gives no deadline that is in order, so `write_general` deals
            // with it.
            commit_fast(
                store,
                key,
                epoch,
                #[inline(always)]
                |cache| cache.try_insert_fast_with_ttl(&key, ttl, now, accept),
            )
        },
    );
    match committed {
        Some(Some(())) if PREDICTED => AS_PREDICTED,
        Some(Some(())) => NOTHING,
        Some(None) => write_general::<KIND>(
            store,
            number,
            text,
            now,
            epoch,
            general_mode::<PREDICTED>(mode),
            ttl_seconds,
            0.0,
        ),
        None => DECLINED,
    }
}

/// The mode to give to `write_general`. If the prediction of a `put` fails there, it needs a report of what
/// it removed.
fn general_mode<const PREDICTED: bool>(mode: i32) -> i32 {
    if PREDICTED { mode | IS_PREDICTED | WANTS_REPORT } else { mode }
}

/// Any write, under any policy and options.
#[inline(never)]
pub extern "C" fn write_general<const KIND: i32>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    now: f64,
    epoch: i32,
    mode: i32,
    ttl_seconds: f64,
    size: f64,
) -> i32 {
    attempt(
        DECLINED,
        #[inline(always)]
        || {
            let key = JitKey::<KIND>(number, text);
            if lacks_length(store, key) {
                return None;
            }
            let options = WriteOptions { size: Size::new(size)?, ..write_options(mode, ttl_seconds)? };
            let now = write_time(store, now, options);
            if mode & IF_ABSENT != 0 && store.cache.find_live(&key, now).ok()?.is_some() {
                return Some(KEY_EXISTS);
            }
            let result = commit(store, key, epoch, options, now, mode)?;
            store.update_read_needs();
            Some(result)
        },
    )
}

/// Commits a `set` of `lru.resty`.
pub extern "C" fn resty_write<const KIND: i32>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    now: f64,
    epoch: i32,
    mode: i32,
    ttl_seconds: f64,
    flags: f64,
) -> i32 {
    // Without flags, and with a deadline that lies ahead, the rules of lua-resty-lrucache are the ordinary
    // ones.
    if flags == 0.0 && (mode == 0 || (ttl_seconds > 0.0 && (now >= 0.0 || now.is_nan()))) {
        return write::<KIND, false>(store, number, text, now, epoch, mode, ttl_seconds, 0.0);
    }
    resty_general::<KIND>(store, number, text, now, epoch, mode, ttl_seconds, flags)
}

/// A `set` of `lru.resty` that has flags, or a TTL to which that library's own rules apply.
#[inline(never)]
extern "C" fn resty_general<const KIND: i32>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    now: f64,
    epoch: i32,
    mode: i32,
    ttl_seconds: f64,
    flags: f64,
) -> i32 {
    attempt(
        DECLINED,
        #[inline(always)]
        || {
            let ttl_seconds = (mode & HAS_TTL != 0).then_some(ttl_seconds);
            let options = resty::write_options(ttl_seconds, flags, false, Now::At(now));
            let now = write_time(store, now, options);
            let result = commit(store, JitKey::<KIND>(number, text), epoch, options, now, 0)?;
            store.update_read_needs();
            Some(result)
        },
    )
}

/// Gives an entry the value in the staging slot, and keeps its deadline and size. This is the second half of
/// `incr`.
///
/// Lua read the old value at `read_epoch`. The call declines if anything but its own staging has advanced the
/// epoch since, because the sum might then be out of date.
pub extern "C" fn replace<const KIND: i32>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    _: f64,
    epoch: i32,
    _: i32,
    _: f64,
    read_epoch: f64,
) -> i32 {
    attempt(DECLINED, || {
        let key = JitKey::<KIND>(number, text);
        let is_up_to_date = is_staged(store, key, epoch) && read_epoch == epoch.wrapping_sub(1).into();
        let staging = store.slots.staging()?;
        if !is_up_to_date || store.hooks.on_evict || lacks_length(store, key) {
            return None;
        }
        let entry = store.cache.find(&key)?;
        store.cache.invalidate_loads(&key);
        store.cache.promote(entry);
        let freed = std::mem::replace(store.cache.value_mut(entry), staging);
        store.slots.renew_staging(Some(freed));
        Some(NOTHING)
    })
}

/// Restarts the TTL of a live entry, and returns 1 if the key has one. A `ttl_seconds` of zero stands for the
/// default.
pub extern "C" fn touch<const KIND: i32>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    now: f64,
    ttl_seconds: f64,
) -> i32 {
    run_with_clock(store, now, |store, now| {
        let Some(entry) = store.cache.find_live(&JitKey::<KIND>(number, text), now)? else {
            return Ok(NOTHING);
        };
        store.cache.touch(entry, Ttl::new(ttl_seconds), now)?;
        store.update_read_needs();
        Ok(1)
    })
}

/// Removes the live entry of a key, and leaves it pending so that Lua can read its value.
pub extern "C" fn take<const KIND: i32>(store: StoreRef, number: f64, text: *const u8, now: f64) -> i32 {
    if store.slots.has_pending() {
        return DECLINED;
    }
    run_with_clock(store, now, |store, now| {
        let batch = store.remove(|cache, sink| {
            if let Some((key, value)) = cache.take(&JitKey::<KIND>(number, text), now)? {
                sink(Removal { key, value, reason: Reason::Deleted, is_target_key: true });
            }
            Ok(())
        })?;
        store.update_read_needs();
        Ok(first_position(&batch))
    })
}

/// Removes the entry of a key, and leaves it pending so that Lua can report and clear it.
pub extern "C" fn delete<const KIND: i32>(store: StoreRef, number: f64, text: *const u8, now: f64) -> i32 {
    attempt(DECLINED, || {
        let now = write_time(store, now, WriteOptions::default());
        if store.slots.has_pending() {
            return None;
        }
        let batch = store.delete(&JitKey::<KIND>(number, text), now).ok()?;
        store.update_read_needs();
        Some(first_position(&batch))
    })
}

/// Finishes a removal, and makes its slot the staging slot for Lua to clear. It returns the next position of
/// the batch, or `NOTHING` after the last. It has the signature of a write, with the position in place of the
/// key.
pub extern "C" fn release(
    store: StoreRef,
    position: f64,
    _: *const u8,
    _: f64,
    _: i32,
    _: i32,
    _: f64,
    _: f64,
) -> i32 {
    attempt(DECLINED, || {
        let pending = store.slots.release(position as usize - 1, ValueSlots::vacate_to_staging)?;
        Some(if pending.ends_batch { NOTHING } else { position as i32 + 1 })
    })
}

/// Puts a pending removal in the header, advances the epoch by exactly one, and returns the removal's reason.
pub extern "C" fn describe_removal(store: StoreRef, position: i32) -> i32 {
    attempt(DECLINED, || {
        let removal = store.slots.pending(position as usize - 1)?.removal;
        store.slots.describe_removal(removal);
        Some(removal.reason as i32)
    })
}

/// Returns a new serial number for an object key.
pub extern "C" fn next_serial(store: StoreRef) -> f64 {
    store.next_serial()
}
