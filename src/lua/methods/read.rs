//! The methods that read one entry.
//!
//! `get` tries a fast path that is inlined for each kind of key, and calls the general path only if that does
//! not apply. The other methods always take the general path.

use std::ffi::c_int;

use crate::object::handle::This;
use crate::object::header::ValueSlot;
use crate::object::keys::LuaKey;
use crate::object::store::KeyedSlot;
use crate::object::tables::{self, SlotTables};
use crate::runtime::stack::Stack;

/// Pushes the value of a slot, or nil, as the one result of a method.
fn return_value(this: This, slot: Option<ValueSlot>) -> c_int {
    match slot {
        Some(slot) => tables::push_value(this, slot),
        None => this.lua.push_nil(),
    }
    1
}

/// Checks `self` and reads the key, in the fewest calls.
#[inline(always)]
pub fn self_and_key(lua: Stack) -> (This, LuaKey) {
    let this = This::recognise(lua);
    (this, LuaKey::read(this))
}

/// `cache:get(key)` returns the value of a live entry, and promotes the entry.
pub fn get(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    let fast_result = this.with(
        #[inline(always)]
        |store| {
            key.with_fast_key(
                #[inline(always)]
                |key| store.try_get_fast(&key),
            )
        },
    );
    match fast_result {
        Some(slot) => return_value(this, slot),
        None => get_general(this, key),
    }
}

#[inline(never)]
fn get_general(this: This, key: LuaKey) -> c_int {
    return_value(this, this.run(|store, now| store.cache.get(&key, now)))
}

/// `cache:peek(key)` returns the value of a live entry, without promoting it or counting the read.
pub fn peek(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    return_value(this, this.run(|store, now| store.peek(&key, now)))
}

/// `cache:has(key)` returns whether the key has a live entry.
pub fn has(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    lua.push_bool(this.run(|store, now| store.peek(&key, now)).is_some());
    1
}

/// `cache:get_stale(key)` returns the value even if it has expired, and whether it has.
pub fn get_stale(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    let found = this.run(|store, now| {
        let cache = &store.cache;
        let Some(entry) = cache.find(&key) else { return Ok(None) };
        Ok(Some((cache.value(entry), cache.is_expired(entry, now)?)))
    });
    let Some((slot, expired)) = found else { return return_value(this, None) };
    tables::push_value(this, slot);
    lua.push_bool(expired);
    2
}

/// `cache:ttl(key)` returns the seconds that a live entry has left.
pub fn ttl(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    let seconds_left = this.run(|store, now| match store.cache.find(&key) {
        Some(entry) => store.cache.seconds_left(entry, now),
        None => Ok(None),
    });
    match seconds_left {
        Some(seconds) => lua.push_number(seconds),
        None => lua.push_nil(),
    }
    1
}

/// `cache:oldest()` returns the key and value of the last live entry in the order of `pairs`.
pub fn oldest(lua: Stack) -> c_int {
    let this = This::check(lua, 1);
    let oldest = this.run(|store, now| Ok(store.cache.last_live(now)?.map(|entry| store.keyed_slot(entry))));
    return_key_and_value(this, oldest)
}

/// Pushes an entry's key and value, or one nil, as the results of a method.
pub fn return_key_and_value(this: This, keyed_slot: Option<KeyedSlot>) -> c_int {
    let Some(keyed_slot) = keyed_slot else { return return_value(this, None) };
    SlotTables::push(this).push_key_and_value(keyed_slot);
    2
}
