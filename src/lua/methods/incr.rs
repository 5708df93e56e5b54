//! `incr`: counting in place.

use std::ffi::c_int;

use mlua::ffi;

use super::size;
use super::write::{VALUE, is_absent, write_if};
use crate::object::departures::tell_replaced;
use crate::object::growth;
use crate::object::handle::This;
use crate::object::keys::{KEY, LuaKey};
use crate::object::tables::Tables;
use crate::runtime::arguments::{check_incr, ttl};
use crate::runtime::stack::Stack;
use lru_core::{Entry, WriteOptions};

const INITIAL: c_int = 4;
const TTL: c_int = 5;
/// A copy, since the sum takes the place of a write's value.
const AMOUNT: c_int = 6;

pub fn incr(lua: Stack) -> c_int {
    let this = This::check(lua, TTL);
    LuaKey::read(this).check();
    check_incr(lua, VALUE, INITIAL);
    let ttl = ttl(lua, TTL);
    lua.push_copy(VALUE);
    // Making room for a new counter can run Lua code, which may make it first.
    loop {
        let key = LuaKey::read(this);
        if let Some(entry) = this.run(|store, now| store.cache.find_live(&key, now)) {
            // Adding a cell can run Lua code, so the key is then looked up again.
            if this.with(|store| store.lacks_staging()) {
                growth::grow(this);
                continue;
            }
            this.with(|store| store.cache.invalidate_loads(&key));
            add_in_place(this, entry);
            break;
        }
        if !lua.is_true(INITIAL) {
            lua.push_nil();
            return 1;
        }
        lua.push_sum(INITIAL, AMOUNT);
        lua.replace(VALUE);
        let terms = WriteOptions { ttl, size: size::of_unmeasured(this, VALUE), tag: 0 };
        if write_if(this, AMOUNT, |_| terms, None, is_absent) {
            break;
        }
    }
    lua.push_copy(VALUE);
    1
}

fn add_in_place(this: This, entry: Entry) {
    let (lua, tables) = (this.lua, Tables::push(this));
    let cell = this.with(|store| store.cache.value(entry));
    tables.push_value(cell);
    let old = lua.top();
    if lua.type_of(old) != ffi::LUA_TNUMBER {
        raise!(lua, "incr needs a number, and the key holds a {}", lua.type_name(old));
    }
    lua.push_sum(old, AMOUNT);
    lua.replace(VALUE);
    lua.push_copy(VALUE);
    tables.set_value(cell);
    this.with(|store| {
        store.cache.promote(entry);
        store.cells.move_epoch();
    });
    if !lua.identical(old, VALUE) {
        tell_replaced(this, KEY, old);
    }
}
