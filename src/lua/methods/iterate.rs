//! Methods that visit every entry.

use std::ffi::c_int;

use mlua::ffi;

use super::read::return_pair;
use crate::object::handle::{SELF, This};
use crate::object::keys::KEY;
use crate::object::loops::Loops;
use crate::object::tables::Tables;
use crate::runtime::arguments::count_limit;
use crate::runtime::stack::Stack;
use crate::runtime::state;
use lru_core::{Cursor, Now};

/// The step function's own upvalues, after the two that every function has.
const CACHE: c_int = ffi::lua_upvalueindex(3);
const TOKEN: c_int = ffi::lua_upvalueindex(4);
const CURSOR: c_int = ffi::lua_upvalueindex(5);
const LAST_KEY: c_int = ffi::lua_upvalueindex(6);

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
/// LuaJIT compiles a separate trace for each C closure that it sees called, and every loop has its own closure.
/// Loops would soon use up all the traces that LuaJIT allows. Called through this one function, they share a trace.
pub fn call_step(lua: Stack) -> c_int {
    lua.call(lua.top() - 1, ffi::LUA_MULTRET);
    lua.top()
}

/// As in lua-lru, the previous key says where to go on from, and nil starts again.
fn step(lua: Stack) -> c_int {
    let previous = lua.type_of(KEY);
    let goes_on = !lua.is_nil(LAST_KEY) && (previous == ffi::LUA_TNONE || lua.raw_equal(KEY, LAST_KEY));
    lua.set_top(KEY);
    lua.push_copy(CACHE);
    let this = This::adopt(lua);
    let now = this.run(|store, now| store.cache.read_time_once(now));
    let loops = Loops::push(this);

    // No Lua code runs from here on.
    let mut cursor =
        Some(Cursor(lua.to_float(CURSOR) as usize)).filter(|&cursor| loops.is_owned_by(cursor, TOKEN));
    if !goes_on {
        cursor.into_iter().for_each(|cursor| loops.close(cursor));
        cursor = loops.open(TOKEN);
        lua.push_number(cursor.map_or(0.0, |cursor| cursor.0 as f64));
        lua.replace(CURSOR);
    }
    let Some(cursor) = cursor else { return return_pair(this, None) };
    let pair = this.run(|store, _| Ok(store.cache.advance(cursor, now)?.map(|entry| store.pair(entry))));
    let results = return_pair(this, pair);
    if pair.is_some() {
        lua.push_copy(-2);
        lua.replace(LAST_KEY);
    } else {
        loops.close(cursor);
    }
    results
}

pub fn keys(lua: Stack) -> c_int {
    let this = This::check(lua, 2);
    let limit = count_limit(lua, 2);
    let array = lua.push_table(this.with(|store| store.cache.len()).min(limit));
    fill_with_keys(this, array, limit, this.run(|store, now| store.cache.read_time_once(now)));
    1
}

/// Puts up to `limit` keys that are live at `now` into an array, and returns how many.
pub fn fill_with_keys(this: This, array: c_int, limit: usize, now: Now) -> c_int {
    let (lua, top) = (this.lua, this.lua.top());
    let tables = Tables::push(this);
    let (mut count, mut last) = (0, None);
    // Nothing in this loop runs Lua code, so the cache stands still.
    while (count as usize) < limit {
        last = this.run(|store, _| store.cache.next_live(last, now));
        let Some(entry) = last else { break };
        count += 1;
        tables.push_key(this.with(|store| store.pair(entry)));
        lua.set_item(array, count);
    }
    lua.set_top(top);
    count
}
