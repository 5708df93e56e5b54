//! The entry points that change the cache, for LuaJIT's FFI.
//!
//! A write makes an entry of the key and value that Lua put in the staging cell at `epoch`. It tries the fastest way
//! that the cache's features allow: `write` itself for plain LRU, `timed` for LRU with deadlines, and `general` for
//! the rest. A faster way that does not apply changes nothing, and passes the write on to `general`.
//!
//! What a call removes may stay pending, for Lua to report and clear. The call then returns the position of the first
//! such departure, counted from 1. Lua may never finish that batch, because a callback may yield for good or a debug
//! hook may throw. So these functions start no batch while another is pending, and at most one can be stranded. The C
//! functions always finish theirs.

use super::call::{Borrowed, DECLINED, JitKey, NOTHING, NUMBER, SERIAL, STRING};
use super::read::in_time;
use crate::object::cells::{Batch, Cell, Cells};
use crate::object::resty;
use crate::object::store::{Store, Written};
use crate::runtime::clock;
use crate::runtime::entry_point::attempt;
use crate::runtime::error::catch_panic;
use lru_core::{Cache, Now, Reason, Removal, Size, Ttl, WriteOptions};

/// A flag in the `mode` of a write: the `ttl_seconds` argument was given.
pub const HAS_TTL: i32 = 1;
/// A flag in the `mode` of a write: what it removes stays pending, so that `put` can return it.
pub const WANTS_REPORT: i32 = 2;
/// A flag in the `mode` of a write: it does nothing if the key has a live entry.
pub const IF_ABSENT: i32 = 4;
/// A flag in the `mode` of a write, which Lua never sets: the header holds a prediction for it.
const IS_PREDICTED: i32 = 8;
/// The result of a write that did nothing because of `IF_ABSENT`.
pub const UNMET: i32 = -2;
/// The result of a `put` that did what was predicted, and left nothing pending.
pub const AS_PREDICTED: i32 = -3;

fn first_position(batch: &Batch) -> i32 {
    if batch.is_empty() { NOTHING } else { batch.start as i32 + 1 }
}

/// Whether the staging cell still holds what Lua put there, and the key needs no C function.
fn is_staged<const KIND: i32>(store: &Store, key: JitKey<KIND>, epoch: i32) -> bool {
    let is_unusual = match KIND {
        NUMBER => key.0.is_nan(),
        _ => store.cells.header.values_only || (KIND == SERIAL && store.is_sweep_due()),
    };
    epoch == store.cells.header.epoch && !is_unusual
}

/// A load may have begun since Lua found that the length was not wanted.
fn lacks_length<const KIND: i32>(store: &Store, key: JitKey<KIND>) -> bool {
    KIND == STRING && key.0 == 0.0 && !store.cache.load_states().is_empty()
}

/// The fast way to commit, for a cache without `on_evict`. It does nothing if it returns `None`.
///
/// `recycle` is one of the core's fast writes. The entry takes the staging cell, and the cell of what it replaces or
/// evicts becomes the staging cell.
#[inline(always)]
fn commit_fast<const KIND: i32>(
    store: &mut Store,
    key: JitKey<KIND>,
    epoch: i32,
    recycle: impl FnOnce(&mut Cache<Cell>) -> Option<&mut Cell>,
) -> Option<()> {
    if !is_staged(store, key, epoch) || store.hooks.on_evict || store.cells.staging().is_none() {
        return None;
    }
    let cell = recycle(&mut store.cache)?;
    store.cells.renew_staging(Some(std::mem::replace(cell, store.cells.header.staging)));
    Some(())
}

/// Tests whether a cell is the one that a `put` expects to free. A read changes the order without moving the epoch,
/// so the victim may have changed since the prediction. Any other write accepts any cell.
#[inline(always)]
fn as_predicted(store: &Store, is_predicted: bool) -> impl FnOnce(Cell) -> bool + use<> {
    let predicted = store.cells.header.shown.value;
    move |cell| !is_predicted || cell.value == predicted
}

/// Makes an entry of a staged key and value, by the fast way if it can.
#[inline(always)]
fn commit<const KIND: i32>(
    store: &mut Store,
    key: JitKey<KIND>,
    epoch: i32,
    terms: WriteOptions,
    now: Now,
    mode: i32,
) -> Option<i32> {
    let is_predicted = mode & IS_PREDICTED != 0;
    let wants_report = mode & WANTS_REPORT != 0;
    if is_predicted || !wants_report {
        let accept = as_predicted(store, is_predicted);
        let committed = commit_fast(
            store,
            key,
            epoch,
            #[inline(always)]
            |cache| cache.try_insert_fast_if(&key, terms, now, accept).map(|(_, cell)| cell),
        );
        if committed.is_some() {
            return Some(if is_predicted { AS_PREDICTED } else { NOTHING });
        }
    }
    if !is_staged(store, key, epoch) || store.cells.has_pending() {
        return None;
    }
    let Written { freed, batch, .. } = store.write(&key, terms, now, wants_report).ok()??;
    store.cells.renew_staging(freed);
    Some(first_position(&batch))
}

/// The time of a write: `now` if it is known, and otherwise that of the default clock if the write needs it.
#[inline(always)]
fn time(store: &Store, now: f64, terms: WriteOptions) -> Now {
    Now::reading(now).unwrap_or_else(|| store.time_of_write(terms))
}

/// The terms of a write without a size, or `None` if the TTL is not valid.
#[inline(always)]
fn terms_of(mode: i32, ttl_seconds: f64) -> Option<WriteOptions> {
    let ttl = if mode & HAS_TTL == 0 { None } else { Some(Ttl::new(ttl_seconds)?) };
    Some(WriteOptions { ttl, ..WriteOptions::default() })
}

/// Commits a `set`, `put` or `add`. The commonest case is handled here, and the others are a jump away.
///
/// `PREDICTED` is for a `put` whose prediction is in the header; see `put.rs`.
#[inline(never)]
pub extern "C" fn write<const KIND: i32, const PREDICTED: bool>(
    store: Borrowed,
    number: f64,
    text: *const u8,
    now: f64,
    epoch: i32,
    mode: i32,
    ttl_seconds: f64,
    size: f64,
) -> i32 {
    if mode == 0 && store.has_plain_writes() {
        // This checks every index that it uses, so there is no panic to stop.
        let key = JitKey::<KIND>(number, text);
        let accept = as_predicted(store, PREDICTED);
        let committed = commit_fast(
            store,
            key,
            epoch,
            #[inline(always)]
            |cache| {
                cache
                    .try_insert_fast_if(&key, WriteOptions::default(), Now::UNKNOWN, accept)
                    .map(|(_, cell)| cell)
            },
        );
        if committed.is_some() {
            return if PREDICTED { AS_PREDICTED } else { NOTHING };
        }
        lru_core::unlikely();
        // Passing constants frees the registers of the arguments that such a write does not use.
        return general::<KIND>(store, number, text, f64::NAN, epoch, general_mode::<PREDICTED>(0), 0.0, 0.0);
    }
    if mode & !HAS_TTL == 0 && store.has_timed_writes() {
        if now.is_nan() && !store.hooks.clock {
            return timed_by_default_clock::<KIND, PREDICTED>(store, number, text, epoch, mode, ttl_seconds);
        }
        return timed::<KIND, PREDICTED>(store, number, text, now, epoch, mode, ttl_seconds);
    }
    general::<KIND>(store, number, text, now, epoch, general_mode::<PREDICTED>(mode), ttl_seconds, size)
}

/// Reading the clock is a call, so this is kept apart to spare `timed` the saving of registers.
#[inline(never)]
extern "C" fn timed_by_default_clock<const KIND: i32, const PREDICTED: bool>(
    store: Borrowed,
    number: f64,
    text: *const u8,
    epoch: i32,
    mode: i32,
    ttl_seconds: f64,
) -> i32 {
    timed::<KIND, PREDICTED>(store, number, text, clock::seconds(), epoch, mode, ttl_seconds)
}

/// A write in an LRU cache that has deadlines and no other feature.
#[inline(never)]
extern "C" fn timed<const KIND: i32, const PREDICTED: bool>(
    store: Borrowed,
    number: f64,
    text: *const u8,
    now: f64,
    epoch: i32,
    mode: i32,
    ttl_seconds: f64,
) -> i32 {
    let key = JitKey::<KIND>(number, text);
    let accept = as_predicted(store, PREDICTED);
    let committed = catch_panic(
        #[inline(always)]
        || {
            let ttl = terms_of(mode, ttl_seconds)?.ttl;
            // A time that is NaN or infinite gives no deadline that is in order, so `general` deals with it.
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
        Some(None) => general::<KIND>(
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

/// The mode to give to `general`. If the prediction of a `put` fails there, it needs a report of what it removed.
fn general_mode<const PREDICTED: bool>(mode: i32) -> i32 {
    if PREDICTED { mode | IS_PREDICTED | WANTS_REPORT } else { mode }
}

/// Any write, under any policy and options.
#[inline(never)]
pub extern "C" fn general<const KIND: i32>(
    store: Borrowed,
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
            let key = Some(JitKey::<KIND>(number, text)).filter(|&key| !lacks_length(store, key))?;
            let terms = WriteOptions { size: Size::new(size)?, ..terms_of(mode, ttl_seconds)? };
            let now = time(store, now, terms);
            if mode & IF_ABSENT != 0 && store.cache.find_live(&key, now).ok()?.is_some() {
                return Some(UNMET);
            }
            commit(store, key, epoch, terms, now, mode).inspect(|_| store.note_deadlines())
        },
    )
}

/// Commits a `set` of `lru.resty`.
pub extern "C" fn resty_write<const KIND: i32>(
    store: Borrowed,
    number: f64,
    text: *const u8,
    now: f64,
    epoch: i32,
    mode: i32,
    ttl_seconds: f64,
    flags: f64,
) -> i32 {
    // Without flags, and with a deadline that lies ahead, the rules of lua-resty-lrucache are the ordinary ones.
    if flags == 0.0 && (mode == 0 || (ttl_seconds > 0.0 && (now >= 0.0 || now.is_nan()))) {
        return write::<KIND, false>(store, number, text, now, epoch, mode, ttl_seconds, 0.0);
    }
    resty_general::<KIND>(store, number, text, now, epoch, mode, ttl_seconds, flags)
}

#[inline(never)]
extern "C" fn resty_general<const KIND: i32>(
    store: Borrowed,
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
            let terms =
                resty::terms((mode & HAS_TTL != 0).then_some(ttl_seconds), flags, false, Now::At(now));
            let now = time(store, now, terms);
            commit(store, JitKey::<KIND>(number, text), epoch, terms, now, 0)
                .inspect(|_| store.note_deadlines())
        },
    )
}

/// Gives an entry the value in the staging cell, and keeps its deadline and size. This is the second half of `incr`.
///
/// Lua read the old value at the epoch `read_at`. The call declines if anything but its own staging has moved the
/// epoch since, because the sum might then be out of date.
pub extern "C" fn replace<const KIND: i32>(
    store: Borrowed,
    number: f64,
    text: *const u8,
    _: f64,
    epoch: i32,
    _: i32,
    _: f64,
    read_at: f64,
) -> i32 {
    attempt(DECLINED, || {
        let key = JitKey::<KIND>(number, text);
        let is_sound = is_staged(store, key, epoch) && read_at == epoch.wrapping_sub(1).into();
        let staging = store
            .cells
            .staging()
            .filter(|_| is_sound && !store.hooks.on_evict && !lacks_length(store, key))?;
        let entry = store.cache.find(&key)?;
        store.cache.invalidate_loads(&key);
        store.cache.promote(entry);
        store.cells.renew_staging(Some(std::mem::replace(store.cache.value_mut(entry), staging)));
        Some(NOTHING)
    })
}

/// Starts a new lifetime, and returns 1 if the key has a live entry. A `ttl_seconds` of zero stands for the default.
pub extern "C" fn touch<const KIND: i32>(
    store: Borrowed,
    number: f64,
    text: *const u8,
    now: f64,
    ttl_seconds: f64,
) -> i32 {
    in_time(store, now, |store, now| {
        let Some(entry) = store.cache.find_live(&JitKey::<KIND>(number, text), now)? else {
            return Ok(NOTHING);
        };
        store.cache.touch(entry, Ttl::new(ttl_seconds), now)?;
        store.note_deadlines();
        Ok(1)
    })
}

/// Removes the live entry of a key, and leaves it pending so that Lua can read its value.
pub extern "C" fn take<const KIND: i32>(store: Borrowed, number: f64, text: *const u8, now: f64) -> i32 {
    if store.cells.has_pending() {
        return DECLINED;
    }
    in_time(store, now, |store, now| {
        let batch = store.remove(|cache, sink| {
            if let Some((key, value)) = cache.take(&JitKey::<KIND>(number, text), now)? {
                sink(Removal { key, value, reason: Reason::Deleted, is_target_key: true });
            }
            Ok(())
        })?;
        store.note_deadlines();
        Ok(first_position(&batch))
    })
}

pub extern "C" fn delete<const KIND: i32>(store: Borrowed, number: f64, text: *const u8, now: f64) -> i32 {
    attempt(DECLINED, || {
        let now = time(store, now, WriteOptions::default());
        let batch =
            (!store.cells.has_pending()).then(|| store.delete(&JitKey::<KIND>(number, text), now))?.ok()?;
        store.note_deadlines();
        Some(first_position(&batch))
    })
}

/// Ends a departure. It has the arguments of a write, and takes the position for a key.
pub extern "C" fn release(
    store: Borrowed,
    position: f64,
    _: *const u8,
    _: f64,
    _: i32,
    _: i32,
    _: f64,
    _: f64,
) -> i32 {
    attempt(DECLINED, || {
        let pending = store.cells.release(position as usize - 1, Cells::vacate_to_staging)?;
        Some(if pending.ends_batch { NOTHING } else { position as i32 + 1 })
    })
}

/// Shows a pending departure in the header, moves the epoch on by one, and returns the reason.
pub extern "C" fn show(store: Borrowed, position: i32) -> i32 {
    attempt(DECLINED, || {
        let departure = store.cells.pending(position as usize - 1)?.departure;
        store.cells.show(departure);
        Some(departure.reason as i32)
    })
}

pub extern "C" fn next_serial(store: Borrowed) -> f64 {
    store.next_serial()
}
