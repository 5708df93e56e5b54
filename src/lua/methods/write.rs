//! Methods that change one entry.

use std::ffi::c_int;

use super::read::self_and_key;
use super::size::{self, measured_size};
use crate::object::cells::Cell;
use crate::object::departures::{Context, add_to_report, deliver};
use crate::object::growth;
use crate::object::handle::This;
use crate::object::keys::{KEY, LuaKey};
use crate::object::store::{Pair, Store, Written};
use crate::object::tables::{self, Tables};
use crate::runtime::arguments::ttl;
use crate::runtime::error::Number;
use crate::runtime::stack::Stack;
use lru_core::{Cache, Error, LookupKey, Now, Size, WriteOptions};

/// Where a write finds its value on the stack.
pub const VALUE: c_int = 3;

pub fn set(lua: Stack) -> c_int {
    let (has_value, (this, key)) = (!lua.is_nil(VALUE), self_and_key(lua));
    let recycled = this.with(
        #[inline(always)]
        |store| {
            (has_value && store.has_plain_writes()).then_some(())?;
            key.if_plain(
                #[inline(always)]
                |key| store.try_insert_fast(&key, WriteOptions::default(), Now::UNKNOWN),
            )
        },
    );
    match recycled {
        Some(departure) => tables::fill(this, departure.value, KEY, VALUE),
        None => set_generally(this),
    }
    0
}

#[inline(never)]
fn set_generally(this: This) {
    const BYTES: c_int = 4;
    let lua = this.lua;
    lua.set_top(BYTES);
    if lua.is_nil(VALUE) {
        remove(this, None);
    } else {
        let terms = WriteOptions { size: size::of_value(this, VALUE, BYTES), ..WriteOptions::default() };
        write(this, BYTES, |_| terms, None);
    }
}

const TTL: c_int = 4;
const PUT_BYTES: c_int = 5;

pub fn put(lua: Stack) -> c_int {
    let this = This::check(lua, PUT_BYTES);
    write_or_remove(this, true, || size::of_value(this, VALUE, PUT_BYTES))
}

/// `core.write_measured(cache, key, value, ttl, size, wants_report)`: a `set` or `put` that the
/// LuaJIT methods began, and whose value they have measured already.
pub fn write_measured(lua: Stack) -> c_int {
    let wants_report = lua.is_true(PUT_BYTES + 1);
    let this = This::check(lua, PUT_BYTES);
    write_or_remove(this, wants_report, || measured_size(this, PUT_BYTES))
}

fn write_or_remove(this: This, wants_report: bool, size: impl FnOnce() -> Size) -> c_int {
    const REPORT: c_int = PUT_BYTES + 1;
    const TOP: c_int = REPORT + 2;
    let (lua, report) = (this.lua, wants_report.then_some(REPORT));
    let ttl = ttl(lua, TTL);
    lua.set_top(TOP);
    if lua.is_nil(VALUE) {
        remove(this, report);
    } else {
        let terms = WriteOptions { ttl, size: size(), tag: 0 };
        write(this, TOP, |_| terms, report);
    }
    lua.set_top(TOP);
    if wants_report { 3 } else { 0 }
}

/// Writes the key and value on a stack that is `top` long.
pub fn write(this: This, top: c_int, terms: impl Fn(Now) -> WriteOptions, report: Option<c_int>) {
    write_if(this, top, terms, report, |_, _, _| Ok(true));
}

/// `write`, if the condition holds at that very moment. Returns whether it did.
#[inline(always)]
pub fn write_if(
    this: This,
    top: c_int,
    terms: impl Fn(Now) -> WriteOptions,
    report: Option<c_int>,
    condition: impl Fn(&Cache<Cell>, &LuaKey, Now) -> Result<bool, Error>,
) -> bool {
    let lua = this.lua;
    let mut now = this.with(|store| store.time_of_write(terms(Now::UNKNOWN)));
    // Each remedy can run Lua code that changes the cache, so the write starts over after it.
    let (cell, recycled, batch) = loop {
        let key = LuaKey::write(this);
        let mut holds = true;
        let outcome = this.with(
            #[inline(always)]
            |store| {
                holds = condition(&store.cache, &key, now)?;
                if !holds {
                    return Ok(None);
                }
                let is_heard = report.is_some() || store.hooks.on_evict;
                let done = if !store.hooks.on_evict
                    && let Some(departure) = store.try_insert_fast(&key, terms(now), now)
                {
                    Some((departure.value, Some(departure), 0..0))
                } else {
                    let written = store.write(&key, terms(now), now, is_heard)?;
                    written.map(|written| (cell_to_fill(store, &key, &written), None, written.batch))
                };
                store.note_deadlines();
                Ok(done)
            },
        );
        match outcome {
            Ok(Some(done)) => break done,
            Ok(None) if !holds => return false,
            Ok(None) => growth::grow(this),
            Err(Error::NeedsClock) => now = this.read_clock(),
            Err(error) => refuse(this, error, terms(now).size),
        }
    };

    if let (Some(report), Some(departure)) = (report, recycled) {
        // The cell holds the old key and value until it is filled.
        Tables::push(this).push_pair((departure.key, cell));
        add_to_report(this, report, departure);
        lua.set_top(top);
    }
    tables::fill(this, cell, KEY, VALUE);
    if !batch.is_empty() {
        lua.set_top(top);
        deliver(this, batch, Context { written: Some(VALUE), report }).rethrow(this);
    }
    true
}

pub fn is_absent(cache: &Cache<Cell>, key: &LuaKey, now: Now) -> Result<bool, Error> {
    Ok(cache.find_live(key, now)?.is_none())
}

pub fn add(lua: Stack) -> c_int {
    let this = This::check(lua, PUT_BYTES);
    LuaKey::read(this).check();
    if lua.is_nil(VALUE) {
        raise!(lua, "value must not be nil");
    }
    let terms = WriteOptions { ttl: ttl(lua, TTL), size: size::of_value(this, VALUE, PUT_BYTES), tag: 0 };
    lua.push_bool(write_if(this, PUT_BYTES, |_| terms, None, is_absent));
    1
}

/// The cell for a key and value that have yet to be stored. Overwriting the freed one saves clearing it.
fn cell_to_fill(store: &mut Store, key: &LuaKey, written: &Written) -> Cell {
    store.cells.expect_filling(key.key());
    let cell = store.cache.value_mut(written.entry);
    match written.freed {
        Some(freed) => *cell = freed,
        None => store.cells.renew_staging(None),
    }
    *cell
}

#[cold]
fn refuse(this: This, error: Error, size: Size) -> ! {
    if error != Error::TooLarge {
        raise!(this.lua, "{error}");
    }
    let max_bytes = this.with(|store| store.cache.config().byte_limit());
    raise!(this.lua, "{error}: {} bytes, and the limit is {}", Number(size.get()), Number(max_bytes))
}

/// Deletes the key on the stack, and returns whether it was held.
pub fn remove(this: This, report: Option<c_int>) -> bool {
    let key = LuaKey::read(this);
    key.refuse_nil();
    let batch = this.run(|store, now| store.delete(&key, now));
    let was_held = !batch.is_empty();
    deliver(this, batch, Context { written: None, report }).rethrow(this);
    was_held
}

pub fn delete(lua: Stack) -> c_int {
    remove(This::check(lua, 2), None);
    0
}

pub fn touch(lua: Stack) -> c_int {
    let this = This::check(lua, 3);
    let (key, ttl) = (LuaKey::read(this), ttl(lua, 3));
    lua.push_bool(this.run(|store, now| {
        let Some(entry) = store.cache.find_live(&key, now)? else { return Ok(false) };
        store.cache.touch(entry, ttl, now).map(|()| true)
    }));
    1
}

pub fn take(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    hand_over(
        this,
        this.run(|store, now| store.cache.take(&key, now).map(|taken| store.vacate_taken(taken))),
    );
    1
}

pub fn take_oldest(lua: Stack) -> c_int {
    let this = This::check(lua, 1);
    hand_over(this, this.run(|store, now| store.cache.take_last(now).map(|taken| store.vacate_taken(taken))))
}

/// Pushes the key and value of an entry that was taken, or one nil.
fn hand_over(this: This, pair: Option<Pair>) -> c_int {
    let Some(pair) = pair else {
        this.lua.push_nil();
        return 1;
    };
    Tables::push(this).hand_over(pair);
    2
}
