//! The Lua module `lru.core`. This file opens it, and is the only one that knows every method.
//!
//! Lua keeps the keys and values, in *cells*; the core maps each key to its cell. [`object`] pairs the
//! two. It has two thin callers: the C functions in [`methods`], and the entry points in [`jit`] that
//! LuaJIT calls through its FFI.
//!
//! A Lua error jumps or unwinds over Rust frames, and any Lua allocation can run a finalizer that
//! uses the same cache. So no frame here holds a value with a destructor across such a call, and
//! the store is borrowed only inside [`This::with`](object::handle::This::with).

#![allow(unsafe_code, reason = "it calls the Lua C API")]

#[macro_use]
mod runtime;

mod jit;
mod loading;
mod methods;
mod object;
mod shared;

use std::ffi::c_int;

use loading::steps::load_steps;
use methods::{incr, iterate, load, manage, new, read, resty, size, write};
use object::handle::{Field, choose_seal};
use object::{departures, growth, keys, life};
use runtime::stack::{REGISTRY, SERVES_LUAJIT, Stack};
use runtime::state::{Functions, ITEMS, METATABLE, PerState, push_upvalues, set_functions};
use runtime::{clock, collector, error, host, pin, registry, version};

use lru_core::Reason;

const METHODS: Functions = functions! {
    c"get" => read::get, c"peek" => read::peek, c"has" => read::has, c"get_stale" => read::get_stale,
    c"ttl" => read::ttl, c"oldest" => read::oldest,
    c"set" => write::set, c"put" => write::put, c"delete" => write::delete, c"touch" => write::touch,
    c"take" => write::take, c"take_oldest" => write::take_oldest, c"add" => write::add,
    c"incr" => incr::incr, c"delete_prefix" => load::delete_prefix,
    c"pairs" => iterate::pairs, c"keys" => iterate::keys,
    c"count" => manage::count, c"bytes" => manage::bytes, c"capacity" => manage::capacity,
    c"purge" => manage::purge, c"resize" => manage::resize, c"clear" => manage::clear,
    c"stats" => manage::stats, c"reset_stats" => manage::reset_stats,
};

const METAMETHODS: Functions = functions! {
    c"__pairs" => iterate::pairs, c"__len" => manage::count, c"__close" => manage::clear,
    c"__tostring" => manage::describe, c"__gc" => life::finalize_cache,
};

const RESTY: Functions = functions! {
    c"new" => resty::new, c"raise_bad_self" => error::raise_bad_self, c"get" => resty::get, c"set" => resty::set,
    c"delete" => resty::delete, c"get_keys" => resty::get_keys,
};

const LOADS: Functions = load_steps! {
    object::handle::This,
    c"fall_back" => load::fall_back, c"settings" => load::settings, c"enforce_deadlines" => load::enforce_deadlines,
};

/// What the module's Lua files build on.
const HELPERS: Functions = functions! {
    c"new" => new::new, c"hide_file_in_errors" => error::hide_file_in_errors, c"fail" => error::fail, c"running_thread" => loading::call::running_thread,
    c"locate" => loading::call::locate,
    c"now" => clock::now, c"process_id" => host::process_id, c"set_task_runner" => host::set_task_runner,
    c"luajit_is_yieldable" => host::luajit_is_yieldable, c"register_haproxy_task" => host::register_haproxy_task,
    c"write_measured" => write::write_measured, c"take_departure" => departures::take,
    c"call_step" => iterate::call_step,
};

/// Its address is the module's key in the registry.
static REGISTRY_KEY: u8 = 0;

/// Returns the module: the same table however often it is required.
///
/// # Safety
///
/// Lua must be calling it as a C function.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn luaopen_lru_core(state: *mut mlua::lua_State) -> c_int {
    // SAFETY: the caller's promise.
    let lua = unsafe { Stack::new(state) };
    version::check(lua);
    pin::pin();
    lua.push_pointer((&raw const REGISTRY_KEY).cast());
    lua.raw_get(REGISTRY);
    if lua.is_nil(-1) {
        lua.push_table(0);
        lua.push_table(PerState::Sentinel as usize);
        lua.push_closure(c_function!(set_up), 2);
        lua.call(0, 1);
    }
    lua.push_item(-1, PerState::Exports as c_int);
    1
}

fn set_up(lua: Stack) -> c_int {
    choose_seal();
    registry::start_mlua(lua);
    registry::lengthen(lua);
    fill_state(lua);
    set_functions(lua, METATABLE, METAMETHODS);
    lua.push_string(b"lru");
    lua.set_field(METATABLE, c"__name");
    push_exports(lua);
    PerState::Exports.set(lua);

    // Finalizers run newest first, so this one runs while mlua's own state is still there.
    lua.push_block(0);
    set_functions(lua, lua.push_table(0), functions!(c"__gc" => life::close_state));
    lua.set_metatable(-2);
    PerState::Sentinel.set(lua);

    lua.push_pointer((&raw const REGISTRY_KEY).cast());
    lua.push_copy(ITEMS);
    lua.raw_set(REGISTRY);
    lua.push_copy(ITEMS);
    1
}

fn fill_state(lua: Stack) {
    for (item, mode) in [
        (PerState::WeakMetatable, "kv"),
        (PerState::WeakKeysMetatable, "k"),
        (PerState::WeakValuesMetatable, "v"),
    ] {
        lua.push_table(0);
        lua.push_string(mode.as_bytes());
        lua.set_field(-2, c"__mode");
        item.set(lua);
    }
    PerState::WeakMetatable.push_instance(lua);
    PerState::Caches.set(lua);
    PerState::WeakValuesMetatable.push_instance(lua);
    PerState::SharedLoads.set(lua);
    lua.push_table(0);
    PerState::OwnSources.set(lua);
    set_functions(lua, lua.push_table(0), functions!(c"__gc" => life::finalize_guard));
    PerState::GuardMetatable.set(lua);
    lua.load(c"local value = ... return #value", size::LENGTH_CHUNK);
    PerState::Length.set(lua);
    lua.push_closure(c_function!(growth::shrink), push_upvalues(lua));
    PerState::Shrink.set(lua);
    lua.push_bool(false);
    lua.push_number(lua.reference().into());
    PerState::ScratchSlot.set(lua);
    lua.push_float(keys::interned_below(lua) as f64);
    PerState::InternedBelow.set(lua);
    collector::start_pacing(lua);

    let reasons = lua.push_table(0);
    for reason in Reason::ALL {
        lua.push_string(reason.name().as_bytes());
        lua.set_item(reasons, reason as c_int);
    }
    PerState::Reasons.set(lua);
}

fn push_exports(lua: Stack) {
    let exports = lua.push_table(0);
    set_functions(lua, exports, HELPERS);
    for (name, functions) in [(c"methods", METHODS), (c"resty", RESTY), (c"loads", LOADS)] {
        set_functions(lua, lua.push_table(0), functions);
        lua.set_field(exports, name);
    }
    for (name, index) in [(c"metatable", METATABLE), (c"registry", REGISTRY)] {
        lua.push_copy(index);
        lua.set_field(exports, name);
    }
    for (name, item) in [(c"caches", PerState::Caches), (c"reasons", PerState::Reasons)] {
        item.push(lua);
        lua.set_field(exports, name);
    }
    lua.push_string(env!("CARGO_PKG_VERSION").as_bytes());
    lua.set_field(exports, c"version");
    lua.push_bool(cfg!(feature = "lua51"));
    lua.set_field(exports, c"is_lua51");
    lua.push_constants(&Field::READ_BY_LUA);
    lua.set_field(exports, c"fields");
    lua.push_constants(&loading::steps::CONSTANTS);
    lua.set_field(exports, c"loading");
    lua.push_constants(&loading::call::Item::EXPORTED);
    lua.set_field(exports, c"call_items");
    lua.push_constants(&loading::local::EXPORTED);
    lua.set_field(exports, c"local_loads_items");
    if SERVES_LUAJIT {
        jit::push_entry_points(lua);
        lua.set_field(exports, c"ffi");
    }
    lua.push_table(0);
    lua.push_copy(ITEMS);
    lua.push_closure(c_function!(shared::push_exports), 2);
    lua.call(0, 1);
    lua.set_field(exports, c"shared");
}
