//! The methods that visit every entry.
//!
//! The body of a `pairs` loop may change the cache, so the loop keeps its position in a cursor of the core;
//! see `object/loops.rs`. `keys` runs no Lua code while it collects, and needs no cursor.

use std::ffi::c_int;

use mlua::ffi;

use super::read::return_key_and_value;
use crate::object::handle::{SELF, This};
use crate::object::keys::KEY;
use crate::object::loops::Loops;
use crate::object::tables::SlotTables;
use crate::runtime::arguments::count_limit;
use crate::runtime::stack::Stack;
use crate::runtime::state;
use lru_core::{Cursor, Now};

/// The upvalue of a step function that holds its cache. It follows the two that every C function has.
const CACHE: c_int = ffi::lua_upvalueindex(3);
/// The upvalue that holds the loop's token, which proves that the cursor is still this loop's.
const TOKEN: c_int = ffi::lua_upvalueindex(4);
/// The upvalue that holds the number of the loop's cursor.
const CURSOR: c_int = ffi::lua_upvalueindex(5);
/// The upvalue that holds the key which the loop returned last, or nil before the first step.
const LAST_KEY: c_int = ffi::lua_upvalueindex(6);

/// `cache:pairs()` returns a new step function for a generic `for`.
pub fn pairs(lua: Stack) -> c_int {
    This::check(lua, 1);
    let upvalues = state::push_upvalues(lua);
    lua.push_copy(SELF);
    lua.push_table(0);
    lua.push_integer(0);
    lua.push_nil();
    lua.push_closure(c_function!(step), upvalues + 4);
    lua.push_nil();
    lua.push_nil();
    3
}

/// `core.call_step(step, ...)` calls the step function of a loop, and returns its results.
///
/// LuaJIT compiles a separate trace for each C closure that it sees called, and every loop has its own
/// closure. Loops would soon use up all the traces that LuaJIT allows. Called through this one function, they
/// share a trace.
pub fn call_step(lua: Stack) -> c_int {
    lua.call(lua.top() - 1, ffi::LUA_MULTRET);
    lua.top()
}

/// Returns the next key and value of a loop. As in lua-lru, the second argument is the key after which to
/// continue, and nil starts again. The cursor is used if that argument is missing or is the last key
/// returned.
fn step(lua: Stack) -> c_int {
    let key_type = lua.type_of(KEY);
    let continues = !lua.is_nil(LAST_KEY) && (key_type == ffi::LUA_TNONE || lua.raw_equal(KEY, LAST_KEY));
    lua.set_top(KEY);
    lua.push_copy(CACHE);
    let this = This::adopt(lua);
    let now = this.run(|store, now| store.cache.read_time_once(now));
    let loops = Loops::push(this);

    // No Lua code runs from here on.
    let last_cursor = Cursor(lua.to_float(CURSOR) as usize);
    let mut cursor = loops.is_owned_by(last_cursor, TOKEN).then_some(last_cursor);
    if !continues {
        if let Some(cursor) = cursor {
            loops.close(cursor);
        }
        cursor = loops.open(TOKEN);
        lua.push_number(cursor.map_or(0.0, |cursor| cursor.0 as f64));
        lua.replace(CURSOR);
    }
    let Some(cursor) = cursor else { return return_key_and_value(this, None) };
    let keyed_slot =
        this.run(|store, _| Ok(store.cache.advance(cursor, now)?.map(|entry| store.keyed_slot(entry))));
    let results = return_key_and_value(this, keyed_slot);
    if keyed_slot.is_some() {
        lua.push_copy(-2);
        lua.replace(LAST_KEY);
    } else {
        loops.close(cursor);
    }
    results
}

/// `cache:keys(limit)` returns an array of the live keys, in the order of `pairs`.
pub fn keys(lua: Stack) -> c_int {
    let this = This::check(lua, 2);
    let limit = count_limit(lua, 2);
    let array = lua.push_table(this.with(|store| store.cache.len()).min(limit));
    let now = this.run(|store, now| store.cache.read_time_once(now));
    fill_with_keys(this, array, limit, now);
    1
}

/// Puts up to `limit` keys that are live at `now` into an array, and returns how many.
pub fn fill_with_keys(this: This, array: c_int, limit: usize, now: Now) -> c_int {
    let lua = this.lua;
    let top = lua.top();
    let tables = SlotTables::push(this);
    let mut count = 0;
    let mut last = None;
    // Nothing in this loop runs Lua code, so the cache does not change.
    while (count as usize) < limit {
        last = this.run(|store, _| store.cache.next_live(last, now));
        let Some(entry) = last else { break };
        count += 1;
        tables.push_key(this.with(|store| store.keyed_slot(entry)));
        lua.set_item(array, count);
    }
    lua.set_top(top);
    count
}
