//! The steps of `fetch`, for `lua/lru/loading.lua`. The rules are the core's.

use std::ffi::c_int;

use super::size;
use super::write::{VALUE, write_if};
use crate::binding::object::handle::{Field, This};
use crate::binding::object::keys::LuaKey;
use crate::binding::object::life::expect_finalizer;
use crate::binding::object::tables::Tables;
use crate::binding::runtime::arguments::{LoadedLifetime, check_callable, loaded_lifetime};
use crate::binding::runtime::stack::Stack;
use crate::{Terms, Turn};

/// `check(cache, key, loader)`: refuses a load that could not store its result.
pub fn check(lua: Stack) -> c_int {
    LuaKey::read(This::check(lua, 3)).check();
    check_callable(lua, 3, "loader");
    0
}

/// `begin(cache, key, can_wait)` returns the turn, a load's id, and any value.
pub fn begin(lua: Stack) -> c_int {
    let this = This::check(lua, 3);
    let (can_wait, now) = (lua.is_true(3), this.read_clock());
    // Before the load exists, since a finalizer may run.
    let names = [&b"hit"[..], b"stale", b"wait", b"load"].map(|name| {
        lua.push_text(name);
        lua.top()
    });
    expect_finalizer(this);
    let key = LuaKey::write(this);
    let (name, id, cell) = this.run(|store, _| {
        let (id, rules) = (store.next_serial() as u64, store.cache.config().load_rules);
        store.cells.header.wants_length = true;
        let (name, id, entry) = match store.cache.begin_load(&key, id, can_wait, rules, now.seconds()?)? {
            Turn::Hit(entry) => (names[0], 0, Some(entry)),
            Turn::Stale(entry, awaited) => (names[1], awaited, Some(entry)),
            Turn::Wait(awaited) => (names[2], awaited, None),
            Turn::Load(entry) => (names[3], id, entry),
        };
        Ok((name, id, entry.map(|entry| store.cache.value(entry))))
    });
    let tables = Tables::push(this);
    lua.push_copy(name);
    lua.push_float(id as f64);
    cell.map_or_else(|| lua.push_nil(), |cell| tables.push_value(cell));
    3
}

/// `store(cache, key, value, ttl, id)` returns whether it did.
pub fn store(lua: Stack) -> c_int {
    const TTL: c_int = 4;
    const ID: c_int = 5;
    let (this, id) = (This::check(lua, ID), lua.to_float(ID) as u64);
    let LoadedLifetime::Stored(lifetime) = loaded_lifetime(lua, TTL) else { return 0 };
    let terms = Terms { lifetime, size: size::of_unmeasured(this, VALUE), tag: 0 };
    lua.push_bool(write_if(
        this,
        ID,
        |_| terms,
        None,
        |cache, key, _| {
            let fits = cache.config().max_bytes.is_none_or(|most| terms.size.get() <= most.get());
            Ok(fits && cache.is_load_current(key, id))
        },
    ));
    1
}

/// `finish(cache, key, id, has_failed)`
pub fn finish(lua: Stack) -> c_int {
    let this = This::check(lua, 4);
    let (key, id, has_failed) = (LuaKey::read(this), lua.to_float(3) as u64, lua.is_true(4));
    this.with(|store| store.cache.end_load(&key, id, has_failed));
    0
}

/// `count_wait(cache, does_wait)`
pub fn count_wait(lua: Stack) -> c_int {
    let (this, does_wait) = (This::check(lua, 2), lua.is_true(2));
    this.with(|store| store.cache.counters().count_wait(does_wait));
    0
}

/// `sleep_of(cache)`
pub fn sleep_of(lua: Stack) -> c_int {
    This::check(lua, 1).push_field(Field::Sleep);
    1
}
