//! The Lua module `lru.core`, which binds the caches to Lua 5.1 to 5.5 and LuaJIT.
//!
//! This file opens the module, and is the only one that lists every C function. Users do not require
//! `lru.core` themselves: the Lua files in `lua/` build the public interface on it.
//!
//! # Design
//!
//! A cache must hold any Lua value and give back that very value, so keys and values cannot be copied into
//! Rust. They stay in Lua tables, where the garbage collector sees them. The place of one key and its value
//! in those tables is a *value slot*. The core ([`lru_core::Cache`]) maps each key to its value slot, and
//! decides what to evict. [`object`] keeps the two sides in step.
//!
//! LuaJIT cannot compile a call to a C function, but it can compile a call through its FFI. So the most used
//! methods exist twice, which is the main price of this design. The C functions are complete. The FFI entry
//! points handle the usual cases, and *decline* the rest, for which Lua then calls the C function.
//!
//! ```text
//!    Lua 5.1 to 5.5                        LuaJIT
//!          |                                 |
//!          |           if declined           v
//!          |     +-------------------- lua/lru/jit/    loads and stores keys and values
//!          v     v                           | FFI
//!        methods/  C functions              jit/       entry points, which never call Lua
//!          |                                 |
//!          +-----------> object/ <-----------+         one cache: its userdata and value slots
//!                         |    |
//!                         v    v
//!                  lru_core    runtime/                the Lua C API, errors and clocks
//! ```
//!
//! [`shared`] binds the shared cache in the same two ways. [`loading`] has the steps of `fetch`, for both
//! kinds of cache.
//!
//! The binding uses the raw C API, through [`Stack`]. mlua's safe API raises userdata rather than strings as
//! errors, and serves only to allocate and free places in the registry.
//!
//! # The rules that keep it safe
//!
//! 1. **Hold no value with a destructor across a call that may raise.** Depending on the runtime, a Lua error
//!    either unwinds Rust's frames or jumps over them with `longjmp`, which runs no destructor.
//! 2. **A call that creates a Lua object may run a finalizer, and that may use the same cache.** So may the
//!    user's `on_evict`, `size_of` and `clock`. After such a call, look up entries and tables again.
//!    [`runtime`] defines the phrases that mark these calls.
//! 3. **A C function borrows the store only inside [`This::with`](object::handle::This::with)**, and runs no
//!    Lua code there. Rule 2 would otherwise create a second mutable borrow.
//! 4. **Finish an operation before calling `on_evict`.** Removed entries wait in a list until the cache is
//!    consistent again; see [`object::removals`].
//! 5. **Advance the epoch whenever a value slot changes its meaning.** That is how the LuaJIT methods detect
//!    that a finalizer has interrupted them; see [`object::header`]. Their own rules are at the top of
//!    `lua/lru/jit/slots.lua`.
//! 6. **Let no panic reach the host.** `This::with` turns one into a Lua error, and an entry point that can
//!    panic catches it and declines.

#![allow(unsafe_code, reason = "it calls the Lua C API")]
#![allow(
    rustdoc::private_intra_doc_links,
    reason = "the crate has no Rust users, so its docs are for contributors"
)]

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
use object::{growth, keys, lifecycle, removals};
use runtime::stack::{REGISTRY, SERVES_LUAJIT, Stack};
use runtime::state::{Functions, ITEMS, METATABLE, PerState, push_upvalues, set_functions};
use runtime::{clock, collector, error, host, pin, registry, version};

use lru_core::Reason;

/// The methods of a cache that are C functions. On LuaJIT, `lua/lru/jit/methods.lua` wraps the most used
/// ones.
const METHODS: Functions = functions! {
    c"get" => read::get,
    c"peek" => read::peek,
    c"has" => read::has,
    c"get_stale" => read::get_stale,
    c"ttl" => read::ttl,
    c"oldest" => read::oldest,
    c"set" => write::set,
    c"put" => write::put,
    c"delete" => write::delete,
    c"touch" => write::touch,
    c"take" => write::take,
    c"take_oldest" => write::take_oldest,
    c"add" => write::add,
    c"incr" => incr::incr,
    c"delete_prefix" => load::delete_prefix,
    c"pairs" => iterate::pairs,
    c"keys" => iterate::keys,
    c"count" => manage::count,
    c"bytes" => manage::bytes,
    c"capacity" => manage::capacity,
    c"purge" => manage::purge,
    c"resize" => manage::resize,
    c"clear" => manage::clear,
    c"stats" => manage::stats,
    c"reset_stats" => manage::reset_stats,
};

const METAMETHODS: Functions = functions! {
    c"__pairs" => iterate::pairs,
    c"__len" => manage::count,
    c"__close" => manage::clear,
    c"__tostring" => manage::describe,
    c"__gc" => lifecycle::finalize_cache,
};

/// The functions behind `lru.resty`.
const RESTY: Functions = functions! {
    c"new" => resty::new,
    c"raise_bad_self" => error::raise_bad_self,
    c"get" => resty::get,
    c"set" => resty::set,
    c"delete" => resty::delete,
    c"get_keys" => resty::get_keys,
};

/// The steps of `fetch` for an ordinary cache.
const LOADS: Functions = load_steps! {
    object::handle::This,
    c"fall_back" => load::fall_back,
    c"settings" => load::settings,
    c"enforce_deadlines" => load::enforce_deadlines,
};

/// The functions at the top level of the module, on which its Lua files build.
const HELPERS: Functions = functions! {
    c"new" => new::new,
    c"hide_file_in_errors" => error::hide_file_in_errors,
    c"fail" => error::fail,
    c"running_thread" => loading::call::running_thread,
    c"locate" => loading::call::locate,
    c"now" => clock::now,
    c"process_id" => host::process_id,
    c"set_task_runner" => host::set_task_runner,
    c"luajit_is_yieldable" => host::luajit_is_yieldable,
    c"register_haproxy_task" => host::register_haproxy_task,
    c"write_measured" => write::write_measured,
    c"take_removal" => removals::take,
    c"call_step" => iterate::call_step,
};

/// The address of this byte is the registry key under which each Lua state keeps its [`PerState`] table.
static REGISTRY_KEY: u8 = 0;

/// Opens the module. Within one Lua state it returns the same table, however often it is required.
///
/// # Safety
///
/// Lua must be calling it as a C function.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn luaopen_lru_core(state: *mut mlua::lua_State) -> c_int {
    // SAFETY: the caller promises that Lua is calling this as a C function, so the state is valid.
    let lua = unsafe { Stack::new(state) };
    version::check(lua);
    pin::pin();
    lua.push_pointer((&raw const REGISTRY_KEY).cast());
    lua.raw_get(REGISTRY);
    if lua.is_nil(-1) {
        // These two tables become the upvalues `METATABLE` and `ITEMS` of every C function.
        lua.push_table(0);
        lua.push_table(PerState::Sentinel as usize);
        lua.push_closure(c_function!(set_up), 2);
        lua.call(0, 1);
    }
    lua.push_item(-1, PerState::Exports as c_int);
    1
}

/// Prepares a Lua state in which the module is required for the first time, and returns its `PerState` table.
fn set_up(lua: Stack) -> c_int {
    choose_seal();
    registry::start_mlua(lua);
    registry::preallocate_slots(lua);
    fill_state(lua);
    set_functions(lua, METATABLE, METAMETHODS);
    lua.push_string(b"lru");
    lua.set_field(METATABLE, c"__name");
    push_exports(lua);
    PerState::Exports.set(lua);

    // Finalizers run newest first, so this one runs while mlua's own state is still there.
    lua.push_block(0);
    set_functions(lua, lua.push_table(0), functions!(c"__gc" => lifecycle::close_state));
    lua.set_metatable(-2);
    PerState::Sentinel.set(lua);

    lua.push_pointer((&raw const REGISTRY_KEY).cast());
    lua.push_copy(ITEMS);
    lua.raw_set(REGISTRY);
    lua.push_copy(ITEMS);
    1
}

/// Creates the [`PerState`] items, apart from those that are set later.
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
    PerState::InternalSources.set(lua);
    set_functions(lua, lua.push_table(0), functions!(c"__gc" => lifecycle::finalize_guard));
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

/// Pushes the module's table. `lru.Core` in `lua/lru/native.lua` describes its fields.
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
