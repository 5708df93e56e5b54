//! The Lua binding of the shared cache, which is the native half of `lru.shared` and `lru.shdict`.
//!
//! The crate `lru_shared` stores bytes and knows nothing of Lua. This module converts between Lua values and those
//! bytes, and gives each Lua state a [`handle::Handle`] on the cache. The price of sharing is that every write
//! encodes its value, and every read decodes it.
//!
//! ```text
//!          lua/lru/shared.lua, lua/lru/shdict.lua
//!             |                          |
//!             |                 lua/lru/jit/shared.lua
//!             | C API             |             | FFI
//!             |<--- if declined --+             |
//!             v                                 v
//!         single_key                           jit
//!             +------------> request <----------+
//!                               |
//!  all_shards, list, load ---> handle ---> lru_shared
//! ```
//!
//! **No Lua code runs while a shard is locked or the handle is borrowed.** A Lua error would skip the unlock, and a
//! finalizer could call the same cache. So a write first encodes its value without allocating in Lua ([`encode`]),
//! and a read copies the bytes out and releases the lock before it builds a value ([`decode`]).
//!
//! A method that can be built from the existing calls needs only Lua, in `lua/lru/shared.lua`. A new call on one key
//! needs a C function in [`single_key`] and a row in [`HELPERS`]. For LuaJIT to compile it, it also needs an entry
//! point in [`jit`], a stand-in in `lua/lru/jit/shared.lua`, and a [`request`] that both routes execute.
//!
//! Several functions take the argument `nginx_time`. `lru.shdict` passes `ngx.now()` there, so that its entries
//! expire by the same time as those of nginx's own dicts. Nil selects the default clock.

mod all_shards;
mod arguments;
mod decode;
mod encode;
mod handle;
mod jit;
mod list;
mod load;
mod log;
mod open;
mod request;
mod single_key;

use std::ffi::c_int;

use crate::loading::steps::load_steps;
use crate::runtime::stack::{SERVES_LUAJIT, Stack};
use crate::runtime::state::{Functions, METATABLE, PerState, set_functions};

/// The methods that users call directly, with no Lua code in between.
const METHODS: Functions = functions! {
    c"count" => all_shards::count,
    c"bytes" => all_shards::bytes,
    c"capacity" => all_shards::capacity,
    c"clear" => all_shards::clear,
    c"stats" => all_shards::stats,
    c"reset_stats" => all_shards::reset_stats,
    c"delete_prefix" => all_shards::delete_prefix,
};

const METAMETHODS: Functions = functions! {
    c"__len" => all_shards::count,
    c"__tostring" => all_shards::describe,
    c"__gc" => handle::finalize,
};

/// The steps that `lua/lru/loading.lua` builds `fetch` from.
const LOADS: Functions = load_steps! {
    handle::This,
    c"fall_back" => load::fall_back,
    c"settings" => load::settings,
    c"copy" => load::copy,
    c"enforce_deadlines" => load::enforce_deadlines,
};

/// The internal functions that the module's Lua files build the other methods from.
const HELPERS: Functions = functions! {
    c"open" => open::open,
    c"remove" => open::remove,
    c"begin_configuration" => open::begin_configuration,
    c"end_configuration" => open::end_configuration,
    c"read" => single_key::read,
    c"write" => single_key::write,
    c"incr" => single_key::incr,
    c"touch" => single_key::touch,
    c"expire" => single_key::expire,
    c"seconds_left" => single_key::seconds_left,
    c"validate_copy" => single_key::validate_copy,
    c"keys" => all_shards::keys,
    c"purge" => all_shards::purge,
    c"free_bytes" => all_shards::free_bytes,
    c"expire_all" => all_shards::expire_all,
    c"lpush" => list::push_left,
    c"rpush" => list::push_right,
    c"lpop" => list::pop_left,
    c"rpop" => list::pop_right,
    c"llen" => list::length,
};

/// Pushes the table `core.shared`.
///
/// This runs as a C closure whose [`METATABLE`] upvalue is the metatable of shared caches. The functions that it
/// makes inherit that upvalue, and recognise their `self` by it.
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
    // A weak table from each handle to its table of fields. `lua/lru/names.lua` fills it.
    PerState::WeakMetatable.push_instance(lua);
    lua.set_field(exports, c"handles");
    request::export_constants(lua, exports);
    if SERVES_LUAJIT {
        jit::push_entry_points(lua);
        lua.set_field(exports, c"ffi");
    }
    1
}
