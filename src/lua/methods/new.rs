//! `lru.new`, which makes an ordinary cache.
//!
//! It has two forms: `lru.new(max_size, max_bytes)`, as in lua-lru, and `lru.new(options)`. This file only turns
//! the arguments into a [`Config`]. [`Options`] checks the options, and [`create`] builds the cache.

use std::ffi::c_int;

use mlua::ffi;

use crate::object::handle::SELF;
use crate::object::lifecycle::{Anchor, create};
use crate::runtime::arguments::{byte_limit, required_limit};
use crate::runtime::options::{CacheKind, Name, Options};
use crate::runtime::stack::Stack;
use lru_core::{Config, Limit};

/// The options that are Lua functions, in the order that [`create`] takes them.
const CALLBACKS: [Name; 5] = [Name::OnEvict, Name::SizeOf, Name::Clock, Name::Sleep, Name::Background];

/// `lru.new(max_size, max_bytes)` or `lru.new(options)` returns a new cache.
pub fn new(lua: Stack) -> c_int {
    if lua.type_of(1) == ffi::LUA_TTABLE {
        create_from_options(lua);
    } else {
        create_from_limits(lua);
    }
    // `create` has put the new cache in the place of the first argument.
    lua.push_copy(SELF);
    1
}

fn create_from_limits(lua: Stack) {
    const MAX_SIZE: c_int = 1;
    const MAX_BYTES: c_int = 2;
    lua.set_top(MAX_BYTES);
    lua.push_nil();
    let no_callback = lua.top();
    let max_size = required_limit(lua, MAX_SIZE, "max_size");
    let config = Config { max_bytes: byte_limit(lua, MAX_BYTES), ..Config::new(max_size) };
    create(lua, config, Anchor::Registry, [no_callback; CALLBACKS.len()]);
}

fn create_from_options(lua: Stack) {
    const OPTIONS: c_int = 1;
    if lua.is_true(OPTIONS + 1) {
        raise!(lua, "new takes a table of options or limits, not both; call it as lru.new(...)");
    }
    lua.set_top(OPTIONS);
    let options = Options::read(lua, OPTIONS, CacheKind::Ordinary);
    let config = options.config(Config::new(Limit::NONE));
    let anchor = if options.is(Name::Anchor, "cache") { Anchor::Cache } else { Anchor::Registry };
    create(lua, config, anchor, CALLBACKS.map(|name| options.index_of(name)));
}
