//! The methods that change one entry.
//!
//! A write has three steps: the core makes the entry, the key and value are stored in its value slot, and
//! whatever was removed is reported. No Lua code may run between the first two, or it would see an entry with
//! the wrong value. So all that can run Lua code, such as measuring the value, reading the user's clock and
//! adding slots, comes first. [`write_if`] is that general path, and `set` tries a fast path before it.

use std::ffi::c_int;

use super::read::self_and_key;
use super::size::{self, measured_size};
use crate::object::growth;
use crate::object::handle::This;
use crate::object::header::ValueSlot;
use crate::object::keys::{KEY, LuaKey};
use crate::object::removals::{WriteContext, add_to_report, deliver};
use crate::object::store::{KeyedSlot, Store, Written};
use crate::object::tables::{self, SlotTables};
use crate::runtime::arguments::ttl;
use crate::runtime::error::Number;
use crate::runtime::stack::Stack;
use lru_core::{Cache, Error, LookupKey, Now, Size, WriteOptions};

/// The stack index of the value in every write.
pub const VALUE: c_int = 3;
/// The stack index of the `ttl` argument of `put` and `add`.
const TTL: c_int = 4;
/// The stack index of the `bytes` argument of `put` and `add`.
const PUT_BYTES: c_int = 5;

/// `cache:set(key, value, bytes)` writes an entry, or deletes it if the value is nil.
pub fn set(lua: Stack) -> c_int {
    let has_value = !lua.is_nil(VALUE);
    let (this, key) = self_and_key(lua);
    let displaced = this.with(
        #[inline(always)]
        |store| {
            if !has_value || !store.has_fast_writes() {
                return None;
            }
            key.with_fast_key(
                #[inline(always)]
                |key| store.try_insert_fast(&key, WriteOptions::default(), Now::UNKNOWN),
            )
        },
    );
    match displaced {
        Some(removal) => tables::fill(this, removal.value, KEY, VALUE),
        None => set_general(this),
    }
    0
}

#[inline(never)]
fn set_general(this: This) {
    const BYTES: c_int = 4;
    let lua = this.lua;
    lua.set_top(BYTES);
    if lua.is_nil(VALUE) {
        remove(this, None);
    } else {
        let options = WriteOptions { size: size::of_value(this, VALUE, BYTES), ..WriteOptions::default() };
        write(this, BYTES, |_| options, None);
    }
}

/// `cache:put(key, value, ttl, bytes)` is `set` with a TTL. It returns the value that it replaced, and the
/// key and value of the first entry that it evicted.
pub fn put(lua: Stack) -> c_int {
    let this = This::check(lua, PUT_BYTES);
    write_or_remove(this, true, || size::of_value(this, VALUE, PUT_BYTES))
}

/// `core.write_measured(cache, key, value, ttl, size, wants_report)` finishes a `set` or `put` that the
/// LuaJIT methods began. They have measured the value already, and `size_of` must not be called twice.
pub fn write_measured(lua: Stack) -> c_int {
    let wants_report = lua.is_true(PUT_BYTES + 1);
    let this = This::check(lua, PUT_BYTES);
    write_or_remove(this, wants_report, || measured_size(this, PUT_BYTES))
}

/// Carries out a `put` whose arguments are on the stack, and returns its number of results.
fn write_or_remove(this: This, wants_report: bool, size: impl FnOnce() -> Size) -> c_int {
    const REPORT: c_int = PUT_BYTES + 1;
    const TOP: c_int = REPORT + 2;
    let lua = this.lua;
    let report = wants_report.then_some(REPORT);
    let ttl = ttl(lua, TTL);
    lua.set_top(TOP);
    if lua.is_nil(VALUE) {
        remove(this, report);
    } else {
        let options = WriteOptions { ttl, size: size(), tag: 0 };
        write(this, TOP, |_| options, report);
    }
    lua.set_top(TOP);
    if wants_report { 3 } else { 0 }
}

/// Writes the key at `KEY` and the value at `VALUE`.
///
/// `top` is the height of the stack. `options` gives the options of the write for a time, which may be
/// unknown. `report` is the stack index of the results of `put`, if they are wanted.
pub fn write(this: This, top: c_int, options: impl Fn(Now) -> WriteOptions, report: Option<c_int>) {
    write_if(this, top, options, report, |_, _, _| Ok(true));
}

/// Does [`write()`] if `condition` holds, and returns whether it did. No Lua code runs between the test and
/// the write.
#[inline(always)]
pub fn write_if(
    this: This,
    top: c_int,
    options: impl Fn(Now) -> WriteOptions,
    report: Option<c_int>,
    condition: impl Fn(&Cache<ValueSlot>, &LuaKey, Now) -> Result<bool, Error>,
) -> bool {
    let lua = this.lua;
    let mut now = this.with(|store| store.time_of_write(options(Now::UNKNOWN)));
    // Adding slots and reading the clock can run Lua code that changes the cache, so the write then starts
    // over. The loop ends with the slot to fill, the removal that the fast path made, and the removals that
    // the general path left pending.
    let (slot, displaced, batch) = loop {
        let key = LuaKey::write(this);
        let mut condition_holds = true;
        let outcome = this.with(
            #[inline(always)]
            |store| {
                condition_holds = condition(&store.cache, &key, now)?;
                if !condition_holds {
                    return Ok(None);
                }
                let must_report = report.is_some() || store.hooks.on_evict;
                let done = if !store.hooks.on_evict
                    && let Some(removal) = store.try_insert_fast(&key, options(now), now)
                {
                    Some((removal.value, Some(removal), 0..0))
                } else {
                    let written = store.write(&key, options(now), now, must_report)?;
                    written.map(|written| (slot_to_fill(store, &key, &written), None, written.batch))
                };
                store.update_read_needs();
                Ok(done)
            },
        );
        match outcome {
            Ok(Some(done)) => break done,
            Ok(None) if !condition_holds => return false,
            // There was no staging slot.
            Ok(None) => growth::grow(this),
            Err(Error::NeedsClock) => now = this.read_clock(),
            Err(error) => raise_write_error(this, error, options(now).size),
        }
    };

    if let (Some(report), Some(removal)) = (report, displaced) {
        // The slot holds the old key and value until it is filled.
        SlotTables::push(this).push_key_and_value((removal.key, slot));
        add_to_report(this, report, removal);
        lua.set_top(top);
    }
    tables::fill(this, slot, KEY, VALUE);
    if !batch.is_empty() {
        lua.set_top(top);
        deliver(this, batch, WriteContext { written: Some(VALUE), report }).rethrow(this);
    }
    true
}

/// The condition for [`write_if`] that the key has no live entry.
pub fn is_absent(cache: &Cache<ValueSlot>, key: &LuaKey, now: Now) -> Result<bool, Error> {
    Ok(cache.find_live(key, now)?.is_none())
}

/// `cache:add(key, value, ttl, bytes)` writes only if the key has no live entry, and returns whether it did.
pub fn add(lua: Stack) -> c_int {
    let this = This::check(lua, PUT_BYTES);
    LuaKey::read(this).check();
    if lua.is_nil(VALUE) {
        raise!(lua, "value must not be nil");
    }
    let options = WriteOptions { ttl: ttl(lua, TTL), size: size::of_value(this, VALUE, PUT_BYTES), tag: 0 };
    lua.push_bool(write_if(this, PUT_BYTES, |_| options, None, is_absent));
    1
}

/// Chooses the slot of an entry that was just written. If the write freed a slot, the entry takes that one in
/// place of the staging slot, because overwriting it saves clearing it.
fn slot_to_fill(store: &mut Store, key: &LuaKey, written: &Written) -> ValueSlot {
    store.slots.prepare_to_fill(key.key());
    let slot = store.cache.value_mut(written.entry);
    match written.freed {
        Some(freed) => *slot = freed,
        None => store.slots.renew_staging(None),
    }
    *slot
}

/// Raises the error of a write that failed.
#[cold]
fn raise_write_error(this: This, error: Error, size: Size) -> ! {
    if error != Error::TooLarge {
        raise!(this.lua, "{error}");
    }
    let max_bytes = this.with(|store| store.cache.config().byte_limit());
    raise!(this.lua, "{error}: {} bytes, and the limit is {}", Number(size.get()), Number(max_bytes))
}

/// Deletes the key at `KEY`, and returns whether it had an entry.
pub fn remove(this: This, report: Option<c_int>) -> bool {
    let key = LuaKey::read(this);
    key.refuse_nil();
    let batch = this.run(|store, now| store.delete(&key, now));
    let had_entry = !batch.is_empty();
    deliver(this, batch, WriteContext { written: None, report }).rethrow(this);
    had_entry
}

/// `cache:delete(key)` removes the key's entry.
pub fn delete(lua: Stack) -> c_int {
    remove(This::check(lua, 2), None);
    0
}

/// `cache:touch(key, ttl)` restarts the TTL of a live entry, and returns whether the key has one.
pub fn touch(lua: Stack) -> c_int {
    let this = This::check(lua, 3);
    let key = LuaKey::read(this);
    let ttl = ttl(lua, 3);
    lua.push_bool(this.run(|store, now| {
        let Some(entry) = store.cache.find_live(&key, now)? else { return Ok(false) };
        store.cache.touch(entry, ttl, now).map(|()| true)
    }));
    1
}

/// `cache:take(key)` removes a live entry and returns its value, without calling `on_evict`.
pub fn take(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    let taken = this.run(|store, now| store.cache.take(&key, now).map(|taken| store.vacate_taken(taken)));
    push_and_clear(this, taken);
    // The only result is the value, which is on top.
    1
}

/// `cache:take_oldest()` removes the entry that `oldest` returns, and returns its key and value.
pub fn take_oldest(lua: Stack) -> c_int {
    let this = This::check(lua, 1);
    let taken = this.run(|store, now| store.cache.take_last(now).map(|taken| store.vacate_taken(taken)));
    push_and_clear(this, taken)
}

/// Pushes the key and value of an entry that was taken and clears its slot, or pushes one nil. It returns how
/// many results it pushed.
fn push_and_clear(this: This, keyed_slot: Option<KeyedSlot>) -> c_int {
    let Some(keyed_slot) = keyed_slot else {
        this.lua.push_nil();
        return 1;
    };
    SlotTables::push(this).push_and_clear(keyed_slot);
    2
}
