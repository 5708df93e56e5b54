//! `incr`, which adds to a number in the cache.
//!
//! A live number is changed in its value slot, so the entry keeps its deadline and size. The sum follows the
//! rules of Lua's `+` for integers and floats. A new counter is an ordinary write.

use std::ffi::c_int;

use mlua::ffi;

use super::size;
use super::write::{VALUE, is_absent, write_if};
use crate::object::growth;
use crate::object::handle::This;
use crate::object::keys::{KEY, LuaKey};
use crate::object::removals::report_replaced;
use crate::object::tables::SlotTables;
use crate::runtime::arguments::{check_incr, ttl};
use crate::runtime::stack::Stack;
use lru_core::{Entry, WriteOptions};

/// The stack index of the value from which a new counter starts.
const INITIAL: c_int = 4;
/// The stack index of the TTL of a new counter.
const TTL: c_int = 5;
/// The stack index of a copy of the amount. The argument itself is at `VALUE`, which the sum overwrites.
const AMOUNT: c_int = 6;

/// `cache:incr(key, amount, initial, ttl)` returns the sum, or nil if there is no live entry and no
/// `initial`.
pub fn incr(lua: Stack) -> c_int {
    let this = This::check(lua, TTL);
    LuaKey::read(this).check();
    check_incr(lua, VALUE, INITIAL);
    let ttl = ttl(lua, TTL);
    lua.push_copy(VALUE);
    // Writing a new counter can run Lua code that creates the same counter first. The loop then adds to that.
    loop {
        let key = LuaKey::read(this);
        if let Some(entry) = this.run(|store, now| store.cache.find_live(&key, now)) {
            // Adding a slot can run Lua code, so the key is then looked up again.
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
        let options = WriteOptions { ttl, size: size::of_value_without_bytes(this, VALUE), tag: 0 };
        if write_if(this, AMOUNT, |_| options, None, is_absent) {
            break;
        }
    }
    lua.push_copy(VALUE);
    1
}

/// Adds the amount to an entry's value, and leaves the sum at `VALUE`. It raises if the value is not a
/// number.
fn add_in_place(this: This, entry: Entry) {
    let lua = this.lua;
    let tables = SlotTables::push(this);
    let slot = this.with(|store| store.cache.value(entry));
    tables.push_value(slot);
    let old = lua.top();
    if lua.type_of(old) != ffi::LUA_TNUMBER {
        raise!(lua, "incr needs a number, and the key holds a {}", lua.type_name(old));
    }
    lua.push_sum(old, AMOUNT);
    lua.replace(VALUE);
    lua.push_copy(VALUE);
    tables.set_value(slot);
    this.with(|store| {
        store.cache.promote(entry);
        store.slots.advance_epoch();
    });
    if !lua.identical(old, VALUE) {
        report_replaced(this, KEY, old);
    }
}
