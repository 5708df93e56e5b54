//! The C functions behind `lru.resty`, which replaces lua-resty-lrucache.
//!
//! They use an ordinary cache, with that library's arguments and results; `object/resty.rs` has its rules.
//! Each takes the cache itself, and not the Lua table that wraps it for the user.

use std::ffi::c_int;

use mlua::ffi;

use super::iterate::fill_with_keys;
use super::read::self_and_key;
use super::write::{VALUE, remove, write};
use crate::object::handle::{SELF, This};
use crate::object::keys::LuaKey;
use crate::object::lifecycle::{Anchor, create};
use crate::object::resty;
use crate::object::tables::SlotTables;
use crate::runtime::arguments::{optional_number, required_limit};
use crate::runtime::error::Described;
use crate::runtime::stack::Stack;
use lru_core::{Config, ExpiryRule, Now};

/// `new(max_items, clock)` returns a cache whose expired entries stay until they are evicted or deleted.
pub fn new(lua: Stack) -> c_int {
    const CLOCK: c_int = 2;
    const ABSENT: c_int = 3;
    lua.set_top(CLOCK);
    lua.push_nil();
    let config = Config { expiry: ExpiryRule::Lazy, ..Config::new(required_limit(lua, 1, "max_items")) };
    create(lua, config, Anchor::Cache, [ABSENT, ABSENT, CLOCK, ABSENT, ABSENT]);
    lua.push_copy(SELF);
    1
}

/// `get(cache, key)` returns the live value, the stale value and the flags. One of the two values is nil.
pub fn get(lua: Stack) -> c_int {
    let (this, key) = self_and_key(lua);
    let Some(found) = this.run(|store, now| resty::get(store, &key, now)) else {
        lua.push_nil();
        return 1;
    };
    let tables = SlotTables::push(this);
    if found.stale {
        lua.push_nil();
    }
    tables.push_value(found.slot);
    if !found.stale {
        lua.push_nil();
    }
    lua.push_number(found.flags.into());
    3
}

/// `set(cache, key, value, ttl, flags)` writes an entry. A nil value is stored as `false`, and marked in the
/// tag.
pub fn set(lua: Stack) -> c_int {
    const TTL: c_int = 4;
    const FLAGS: c_int = 5;
    let this = This::check(lua, FLAGS);
    let ttl = lua.is_true(TTL).then(|| {
        lua.numeric(TTL).unwrap_or_else(|| raise!(lua, "ttl must be a number, got {}", Described(lua, TTL)))
    });
    let flags = lua.number(FLAGS).unwrap_or(0.0);
    let is_nil = lua.is_nil(VALUE);
    if is_nil {
        lua.push_bool(false);
        lua.replace(VALUE);
    }
    // In lua-resty-lrucache, a deadline before time zero means no deadline. The default clock's zero is
    // arbitrary, so `write_options` gets the time, and applies that rule, only with the user's clock.
    let has_clock = this.with(|store| store.hooks.clock);
    let options = |now| resty::write_options(ttl, flags, is_nil, if has_clock { now } else { Now::UNKNOWN });
    write(this, FLAGS, options, None);
    0
}

/// `delete(cache, key)` returns whether the key had an entry.
pub fn delete(lua: Stack) -> c_int {
    let this = This::check(lua, 2);
    LuaKey::read(this).check();
    lua.push_bool(remove(this, None));
    1
}

/// `get_keys(cache, max_count, res)` returns the keys in `res` or in a new array. A count of zero means all.
pub fn get_keys(lua: Stack) -> c_int {
    const RESULT: c_int = 3;
    /// No entry has expired at this time, so the stale ones are listed too.
    const BEFORE_ALL: Now = Now::At(f64::NEG_INFINITY);
    let this = This::check(lua, RESULT);
    let limit = match optional_number(lua, 2, "max_count", "a number", Some) {
        Some(count) if count != 0.0 && !count.is_nan() => count.ceil() as usize,
        _ => usize::MAX,
    };
    if !lua.is_true(RESULT) {
        lua.push_table(this.with(|store| store.cache.len()).min(limit));
        lua.replace(RESULT);
    } else if lua.type_of(RESULT) != ffi::LUA_TTABLE {
        raise!(lua, "res must be a table, got {}", Described(lua, RESULT));
    }
    let count = fill_with_keys(this, RESULT, limit, BEFORE_ALL);
    lua.push_nil();
    lua.set_item(RESULT, count + 1);
    1
}
