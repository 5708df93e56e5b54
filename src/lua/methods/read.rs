//! Methods that read one entry.

use std::ffi::c_int;

use crate::object::cells::Cell;
use crate::object::handle::This;
use crate::object::keys::LuaKey;
use crate::object::store::Pair;
use crate::object::tables::{self, Tables};
use crate::runtime::stack::Stack;

fn return_value(this: This, cell: Option<Cell>) -> c_int {
    match cell {
        Some(cell) => tables::push_value(this, cell),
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

pub fn get(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    let plain = this.with(
        #[inline(always)]
        |store| {
            key.if_plain(
                #[inline(always)]
                |key| store.try_get_fast(&key),
            )
        },
    );
    match plain {
        Some(cell) => return_value(this, cell),
        None => get_generally(this, key),
    }
}

#[inline(never)]
fn get_generally(this: This, key: LuaKey) -> c_int {
    return_value(this, this.run(|store, now| store.cache.get(&key, now)))
}

pub fn peek(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    return_value(this, this.run(|store, now| store.peek(&key, now)))
}

pub fn has(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    lua.push_bool(this.run(|store, now| store.peek(&key, now)).is_some());
    1
}

pub fn get_stale(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    let found = this.run(|store, now| {
        let cache = &store.cache;
        cache.find(&key).map(|entry| Ok((cache.value(entry), cache.is_expired(entry, now)?))).transpose()
    });
    let Some((cell, expired)) = found else { return return_value(this, None) };
    tables::push_value(this, cell);
    lua.push_bool(expired);
    2
}

pub fn ttl(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    match this.run(|store, now| {
        store.cache.find(&key).map_or(Ok(None), |entry| store.cache.seconds_left(entry, now))
    }) {
        Some(seconds) => lua.push_number(seconds),
        None => lua.push_nil(),
    }
    1
}

pub fn oldest(lua: Stack) -> c_int {
    let this = This::check(lua, 1);
    return_pair(this, this.run(|store, now| Ok(store.cache.last_live(now)?.map(|entry| store.pair(entry)))))
}

/// Returns a key and its value, or one nil.
pub fn return_pair(this: This, pair: Option<Pair>) -> c_int {
    let Some(pair) = pair else { return return_value(this, None) };
    Tables::push(this).push_pair(pair);
    2
}
