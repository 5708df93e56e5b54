//! `lru.new`, with limits or with a table of options.

use std::ffi::{CStr, c_int};

use mlua::ffi;

use crate::object::handle::SELF;
use crate::object::lifecycle::{Anchor, create};
use crate::runtime::arguments::{byte_limit, required_limit};
use crate::runtime::options::Options;
use crate::runtime::stack::Stack;
use lru_core::{Config, Limit};

const OPTIONS: c_int = 1;

#[rustfmt::skip]
const NAMES: &[&CStr] = &[
    c"max_size", c"max_bytes", c"ttl", c"sliding", c"policy", c"recent_ratio", c"ghost_ratio", c"anchor",
    c"on_evict", c"size_of", c"clock", c"sleep", c"load_timeout", c"stale", c"wait_timeout", c"error_ttl",
    c"background",
];

pub fn new(lua: Stack) -> c_int {
    if lua.type_of(OPTIONS) == ffi::LUA_TTABLE {
        from_options(lua);
    } else {
        const ABSENT: c_int = 3;
        lua.set_top(2);
        lua.push_nil();
        let max_size = required_limit(lua, 1, "max_size");
        let config = Config { max_bytes: byte_limit(lua, 2), ..Config::new(max_size) };
        create(lua, config, Anchor::Registry, [ABSENT; 5]);
    }
    lua.push_copy(SELF);
    1
}

fn from_options(lua: Stack) {
    if lua.is_true(2) {
        raise!(lua, "new takes a table of options or limits, not both; call it as lru.new(...)");
    }
    lua.set_top(OPTIONS);
    let options = Options::read(lua, NAMES);
    let config = options.config(Config::new(Limit::NONE));
    if !options.has("max_size") && !options.has("max_bytes") {
        raise!(lua, "max_size or max_bytes is required");
    }
    let [on_evict, size_of, clock, sleep] =
        ["on_evict", "size_of", "clock", "sleep"].map(|name| options.function(name));
    let hooks = [on_evict, size_of, clock, sleep, options.task_runner()];
    let anchor = options.choice("anchor", [("registry", Anchor::Registry), ("cache", Anchor::Cache)]);
    create(lua, config, anchor.unwrap_or(Anchor::Registry), hooks);
}
