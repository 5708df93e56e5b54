//! The entry points that read, for LuaJIT's FFI. Unless it says otherwise, each returns the index of the
//! value in the table of values, `NOTHING` for a miss, or `DECLINED`.
//!
//! A function that calls another must save registers on every run, which is a noticeable part of a hit. So
//! the commonest hits are handled in functions that call nothing, and every other case is a function of its
//! own, which is reached by a jump.

use super::call::{DECLINED, JitKey, NOTHING, StoreRef};
use crate::object::header::ValueSlot;
use crate::object::resty;
use crate::object::store::Store;
use crate::runtime::clock;
use crate::runtime::entry_point::attempt;
use lru_core::{Error, Features, Now};

/// The result of a read by `lru.resty` that found a stale entry or one with flags. The details are in the
/// header, and the epoch has advanced by exactly one.
pub const RESULT_IN_HEADER: i32 = -2;

fn value_index(slot: Option<ValueSlot>) -> i32 {
    slot.map_or(NOTHING, |slot| slot.value)
}

/// Runs an operation that may need the time, and declines if it fails. It uses `now` if Lua read the user's
/// clock. Otherwise it tries the coarse clock first, and reads the exact default clock only if that is not
/// enough.
#[inline(always)]
pub fn run_with_clock<R: Copy + From<i32>>(
    store: &mut Store,
    now: f64,
    read: impl Fn(&mut Store, Now) -> Result<R, Error>,
) -> R {
    attempt(
        DECLINED.into(),
        #[inline(always)]
        || {
            let mut now = Now::reading(now).unwrap_or_else(|| store.coarse_time());
            loop {
                match read(store, now) {
                    Err(Error::NeedsClock) if !store.hooks.clock => now = Now::At(clock::seconds()),
                    outcome => return outcome.ok(),
                }
            }
        },
    )
}

/// Reads and promotes an entry. `RESTY` selects the rules of lua-resty-lrucache.
pub extern "C" fn get<const KIND: i32, const RESTY: bool>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    now: f64,
) -> i32 {
    let key = JitKey::<KIND>(number, text);
    // `uses(a.and(b))` asks whether the cache has ever used either feature. The two calls of `try_get_fast` are
    // the same, but the first is compiled without the check of the deadline.
    let fast_result = if !store.cache.uses(Features::AFFECTING_READS.union(Features::DEADLINES)) {
        store.cache.try_get_fast(&key, || now)
    } else if store.cache.uses(Features::AFFECTING_READS) {
        if !RESTY && !store.cache.uses(Features::DEADLINES.union(Features::SLIDING)) {
            return get_without_deadlines::<KIND>(store, number, text);
        }
        None
    } else if store.hooks.clock || !store.cache.has_deadlines() {
        store.cache.try_get_fast(&key, || now)
    } else {
        lru_core::unlikely();
        return get_by_default_clock::<KIND, RESTY>(store, number, text);
    };
    fast_result.map_or_else(|| get_general::<KIND, RESTY>(store, number, text, now), value_index)
}

/// A read under a policy other than LRU, in a cache that has never had a deadline.
#[inline(never)]
extern "C" fn get_without_deadlines<const KIND: i32>(store: StoreRef, number: f64, text: *const u8) -> i32 {
    attempt(
        DECLINED,
        #[inline(always)]
        || Some(value_index(store.cache.get_without_clock(&JitKey::<KIND>(number, text)))),
    )
}

/// A read in an LRU cache that has deadlines and the default clock.
#[inline(never)]
extern "C" fn get_by_default_clock<const KIND: i32, const RESTY: bool>(
    store: StoreRef,
    number: f64,
    text: *const u8,
) -> i32 {
    // Reading the clock is a call. Before the lookup there are few registers to save across it, which makes a
    // hit about a tenth faster. The price is that a miss reads the clock too.
    let latest = store.coarse_clock.bound();
    let fast_result = store.cache.try_get_fast(&JitKey::<KIND>(number, text), || latest);
    fast_result.map_or_else(|| get_general::<KIND, RESTY>(store, number, text, f64::NAN), value_index)
}

/// Any read, under any policy and options.
#[inline(never)]
extern "C" fn get_general<const KIND: i32, const RESTY: bool>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    now: f64,
) -> i32 {
    let key = JitKey::<KIND>(number, text);
    run_with_clock(
        store,
        now,
        #[inline(always)]
        |store, now| {
            if !RESTY {
                return store.cache.get(&key, now).map(value_index);
            }
            Ok(match resty::get(store, &key, now)? {
                Some(found) if found.stale || found.flags != 0 => {
                    let header = &mut store.slots.header;
                    header.result = found.slot;
                    header.result_is_stale = found.stale;
                    header.result_flags = found.flags;
                    store.slots.advance_epoch();
                    RESULT_IN_HEADER
                }
                found => value_index(found.map(|found| found.slot)),
            })
        },
    )
}

/// Reads a live entry, without promoting it or counting the read.
pub extern "C" fn peek<const KIND: i32>(store: StoreRef, number: f64, text: *const u8, now: f64) -> i32 {
    run_with_clock(store, now, |store, now| store.peek(&JitKey::<KIND>(number, text), now).map(value_index))
}

/// Returns twice the index of the value, plus one if the entry has expired.
pub extern "C" fn get_stale<const KIND: i32>(store: StoreRef, number: f64, text: *const u8, now: f64) -> i32 {
    run_with_clock(store, now, |Store { cache, .. }, now| {
        let Some(entry) = cache.find(&JitKey::<KIND>(number, text)) else { return Ok(NOTHING) };
        Ok(2 * cache.value(entry).value + i32::from(cache.is_expired(entry, now)?))
    })
}

/// Returns the seconds that a live entry has left, which are always more than zero.
pub extern "C" fn ttl<const KIND: i32>(store: StoreRef, number: f64, text: *const u8, now: f64) -> f64 {
    run_with_clock(store, now, |Store { cache, .. }, now| {
        let Some(entry) = cache.find(&JitKey::<KIND>(number, text)) else { return Ok(NOTHING.into()) };
        Ok(cache.seconds_left(entry, now)?.unwrap_or(NOTHING.into()))
    })
}

/// Returns the number of entries.
pub extern "C" fn count(store: StoreRef) -> i32 {
    store.cache.len() as i32
}
