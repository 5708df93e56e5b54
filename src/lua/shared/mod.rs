//! The native half of `lru.shared` and `lru.shdict`.
//!
//! Several functions take `wall`: nginx's own reading of the time, or nil for the default clock.

mod arguments;
mod calls;
mod decode;
mod encode;
mod entry;
mod handle;
mod jit;
mod list;
mod load;
mod log;
mod open;
mod whole;

use std::ffi::c_int;

use crate::loading::steps::load_steps;
use crate::runtime::stack::{SERVES_LUAJIT, Stack};
use crate::runtime::state::{Functions, METATABLE, PerState, set_functions};

const METHODS: Functions = functions! {
    c"count" => whole::count, c"bytes" => whole::bytes, c"capacity" => whole::capacity, c"clear" => whole::clear,
    c"stats" => whole::stats, c"reset_stats" => whole::reset_stats, c"delete_prefix" => whole::delete_prefix,
};

const METAMETHODS: Functions = functions! {
    c"__len" => whole::count, c"__tostring" => whole::describe, c"__gc" => handle::finalize,
};

const LOADS: Functions = load_steps! {
    handle::This,
    c"fall_back" => load::fall_back, c"settings" => load::settings, c"copy" => load::copy,
    c"enforce_deadlines" => load::enforce_deadlines,
};

const HELPERS: Functions = functions! {
    c"open" => open::open, c"remove" => open::remove, c"read" => entry::read,
    c"write" => entry::write, c"incr" => entry::incr, c"touch" => entry::touch, c"confirm" => entry::confirm,
    c"seconds_left" => entry::seconds_left, c"keys" => whole::keys, c"purge" => whole::purge,
    c"free_bytes" => whole::free_bytes, c"expire" => entry::expire, c"expire_all" => whole::expire_all,
    c"lpush" => list::push_left, c"rpush" => list::push_right, c"lpop" => list::pop_left, c"rpop" => list::pop_right,
    c"llen" => list::length, c"begin_configuration" => open::begin_configuration,
    c"end_configuration" => open::end_configuration,
};

/// Its `METATABLE`, and so that of all the functions it makes, is the one of shared caches.
pub fn push_exports(lua: Stack) -> c_int {
    set_functions(lua, METATABLE, METAMETHODS);
    let exports = lua.push_table(0);
    set_functions(lua, exports, HELPERS);
    for (name, functions) in [(c"methods", METHODS), (c"loads", LOADS)] {
        set_functions(lua, lua.push_table(0), functions);
        lua.set_field(exports, name);
    }
    lua.push_copy(METATABLE);
    lua.set_field(exports, c"metatable");
    PerState::WeakMetatable.push_instance(lua);
    lua.set_field(exports, c"handles");
    calls::export(lua, exports);
    if SERVES_LUAJIT {
        jit::push_entry_points(lua);
        lua.set_field(exports, c"ffi");
    }
    1
}
