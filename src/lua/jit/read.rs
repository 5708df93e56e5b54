//! The entry points that read, for LuaJIT's FFI. Unless it says otherwise, each returns the index of the value in
//! the table of values, `NOTHING` for a miss, or `DECLINED`.
//!
//! A function that calls another must save registers on every run, which is a noticeable part of a hit. So the
//! commonest hits are handled in functions that call nothing, and every other case is a function of its own, which is
//! reached by a jump.

use super::call::{Borrowed, DECLINED, JitKey, NOTHING};
use crate::object::cells::Cell;
use crate::object::resty;
use crate::object::store::Store;
use crate::runtime::clock;
use crate::runtime::entry_point::attempt;
use lru_core::{Error, Features, Now};

/// The result is in the header, which has moved the epoch on by one.
pub const SHOWN: i32 = -2;

fn value_index(cell: Option<Cell>) -> i32 {
    cell.map_or(NOTHING, |cell| cell.value)
}

/// Runs a read with the user's clock, or else with as little of the default one as will do.
#[inline(always)]
pub fn in_time<R: Copy + From<i32>>(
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

/// `RESTY` is for the rules of lua-resty-lrucache.
pub extern "C" fn get<const KIND: i32, const RESTY: bool>(
    store: Borrowed,
    number: f64,
    text: *const u8,
    now: f64,
) -> i32 {
    let key = JitKey::<KIND>(number, text);
    // The two calls of `try_get_fast` are the same, but the first is compiled without the check of the deadline.
    let plain = if !store.cache.uses(Features::AFFECTING_READS.and(Features::DEADLINES)) {
        store.cache.try_get_fast(&key, || now)
    } else if store.cache.uses(Features::AFFECTING_READS) {
        if !RESTY && !store.cache.uses(Features::DEADLINES.and(Features::SLIDING)) {
            return timeless::<KIND>(store, number, text);
        }
        None
    } else if store.hooks.clock || !store.cache.has_deadlines() {
        store.cache.try_get_fast(&key, || now)
    } else {
        lru_core::unlikely();
        return by_default_clock::<KIND, RESTY>(store, number, text);
    };
    plain.map_or_else(|| general::<KIND, RESTY>(store, number, text, now), value_index)
}

/// A read under a policy other than LRU, in a cache that has never had a deadline.
#[inline(never)]
extern "C" fn timeless<const KIND: i32>(store: Borrowed, number: f64, text: *const u8) -> i32 {
    attempt(
        DECLINED,
        #[inline(always)]
        || Some(value_index(store.cache.get_without_clock(&JitKey::<KIND>(number, text)))),
    )
}

/// A read in an LRU cache that has deadlines and the default clock.
#[inline(never)]
extern "C" fn by_default_clock<const KIND: i32, const RESTY: bool>(
    store: Borrowed,
    number: f64,
    text: *const u8,
) -> i32 {
    // Reading the clock is a call. Before the lookup there are few registers to save across it, which makes a hit
    // about a tenth faster. The price is that a miss reads the clock too.
    let latest = store.coarse_clock.bound();
    let plain = store.cache.try_get_fast(&JitKey::<KIND>(number, text), || latest);
    plain.map_or_else(|| general::<KIND, RESTY>(store, number, text, f64::NAN), value_index)
}

/// Any read, under any policy and options.
#[inline(never)]
extern "C" fn general<const KIND: i32, const RESTY: bool>(
    store: Borrowed,
    number: f64,
    text: *const u8,
    now: f64,
) -> i32 {
    let key = JitKey::<KIND>(number, text);
    in_time(
        store,
        now,
        #[inline(always)]
        |store, now| {
            if !RESTY {
                return store.cache.get(&key, now).map(value_index);
            }
            Ok(match resty::get(store, &key, now)? {
                Some(found) if found.stale || found.flags != 0 => {
                    let header = &mut store.cells.header;
                    header.shown = found.cell;
                    header.shown_is_stale = found.stale;
                    header.shown_flags = found.flags;
                    store.cells.move_epoch();
                    SHOWN
                }
                found => value_index(found.map(|found| found.cell)),
            })
        },
    )
}

pub extern "C" fn peek<const KIND: i32>(store: Borrowed, number: f64, text: *const u8, now: f64) -> i32 {
    in_time(store, now, |store, now| store.peek(&JitKey::<KIND>(number, text), now).map(value_index))
}

/// Returns twice the index of the value, plus one if the entry has expired.
pub extern "C" fn get_stale<const KIND: i32>(store: Borrowed, number: f64, text: *const u8, now: f64) -> i32 {
    in_time(store, now, |Store { cache, .. }, now| {
        let Some(entry) = cache.find(&JitKey::<KIND>(number, text)) else { return Ok(NOTHING) };
        Ok(2 * cache.value(entry).value + i32::from(cache.is_expired(entry, now)?))
    })
}

/// Returns the seconds that a live entry has left, which are always more than zero.
pub extern "C" fn ttl<const KIND: i32>(store: Borrowed, number: f64, text: *const u8, now: f64) -> f64 {
    in_time(store, now, |Store { cache, .. }, now| {
        let entry = cache.find(&JitKey::<KIND>(number, text));
        Ok(entry.map_or(Ok(None), |entry| cache.seconds_left(entry, now))?.unwrap_or(NOTHING.into()))
    })
}

pub extern "C" fn count(store: Borrowed) -> i32 {
    store.cache.len() as i32
}
