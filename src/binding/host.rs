//! What the module keeps once for each Lua state, from `require` until the state closes.

use std::ffi::{CStr, c_int};

use mlua::ffi::{self, lua_CFunction};

use super::fault::{self, push_formatted};
use super::stack::{REGISTRY, Stack};
use super::userdata::{self, Field};
use super::{anchor, jit, keys, methods, options, registry};
use crate::Reason;

/// Every C function of the module has these two upvalues.
pub const METATABLE: c_int = ffi::lua_upvalueindex(1);
const SHARED: c_int = ffi::lua_upvalueindex(2);

/// The items of the shared table.
#[derive(Clone, Copy)]
pub enum Shared {
    Exports = 1,
    /// Each cache's own table, by cache. Weak on both sides.
    Caches,
    OwnSources,
    WeakKeysMetatable,
    WeakMetatable,
    GuardMetatable,
    /// `#`, as this runtime has it.
    Length,
    Shrink,
    /// A slot of the registry that takes the stores meant for a spare cell when there is none.
    ScratchSlot,
    InternedBelow,
    /// The name of each `Reason`, so that reporting one allocates nothing.
    Reasons,
    /// Its finalizer tells that the state is closing; `false` from then on.
    Sentinel,
}

impl Shared {
    pub fn push(self, lua: Stack) {
        lua.push_item(SHARED, self as c_int);
    }

    pub fn number(self, lua: Stack) -> f64 {
        self.push(lua);
        let number = lua.to_float(-1);
        lua.pop(1);
        number
    }

    fn set(self, lua: Stack) {
        lua.set_item(SHARED, self as c_int);
    }
}

pub const LENGTH_CHUNK: &CStr = c"=lru length";

const BUILT_FOR: &str = if cfg!(feature = "lua51") {
    "Lua 5.1"
} else if cfg!(feature = "lua52") {
    "Lua 5.2"
} else if cfg!(feature = "lua53") {
    "Lua 5.3"
} else if cfg!(feature = "lua54") {
    "Lua 5.4"
} else {
    "Lua 5.5"
};

/// Its address is the module's key in the registry.
static REGISTRY_KEY: u8 = 0;

/// Returns the module: the same table however often it is required.
pub fn open(lua: Stack) -> c_int {
    check_version(lua);
    lua.push_pointer((&raw const REGISTRY_KEY).cast());
    lua.raw_get(REGISTRY);
    if lua.is_nil(-1) {
        lua.push_table(0);
        lua.push_table(Shared::Sentinel as usize);
        lua.push_closure(c_function!(set_up), 2);
        lua.call(0, 1);
    }
    lua.push_item(-1, Shared::Exports as c_int);
    1
}

/// Some versions export the same functions, so the wrong build can load. This uses only calls that
/// mean the same in all of those.
fn check_version(lua: Stack) {
    lua.push_global(c"_VERSION");
    if lua.string(-1).is_some_and(|running| running.starts_with(b"Lua 5.") && running != BUILT_FOR.as_bytes())
    {
        push_formatted(lua, format_args!("it was built for {BUILT_FOR}"));
        lua.throw();
    }
}

fn set_up(lua: Stack) -> c_int {
    registry::start_mlua(lua);
    fill_shared(lua);
    fill_metatable(lua);
    push_exports(lua);
    Shared::Exports.set(lua);

    // Finalizers run newest first, so this one runs while mlua's own state is still there.
    lua.push_block(0);
    push_finalizing_metatable(lua, c_function!(close_state));
    lua.set_metatable(-2);
    Shared::Sentinel.set(lua);

    lua.push_pointer((&raw const REGISTRY_KEY).cast());
    lua.push_copy(SHARED);
    lua.raw_set(REGISTRY);
    lua.push_copy(SHARED);
    1
}

fn fill_shared(lua: Stack) {
    push_weak_metatable(lua, b"kv");
    Shared::WeakMetatable.set(lua);
    lua.push_table(0);
    Shared::WeakMetatable.push(lua);
    lua.set_metatable(-2);
    Shared::Caches.set(lua);
    lua.push_table(0);
    Shared::OwnSources.set(lua);
    push_weak_metatable(lua, b"k");
    Shared::WeakKeysMetatable.set(lua);
    push_finalizing_metatable(lua, c_function!(userdata::finalize_guard));
    Shared::GuardMetatable.set(lua);
    lua.load(c"local value = ... return #value", LENGTH_CHUNK);
    Shared::Length.set(lua);
    push_function(lua, c_function!(anchor::shrink));
    Shared::Shrink.set(lua);
    lua.push_bool(false);
    lua.push_number(lua.reference().into());
    Shared::ScratchSlot.set(lua);
    lua.push_float(keys::interned_below(lua) as f64);
    Shared::InternedBelow.set(lua);

    let reasons = lua.push_table(0);
    for reason in Reason::ALL {
        lua.push_text(reason.name().as_bytes());
        lua.set_item(reasons, reason as c_int);
    }
    Shared::Reasons.set(lua);
}

fn fill_metatable(lua: Stack) {
    set_functions(lua, METATABLE, methods::METAMETHODS);
    lua.push_text(b"lru");
    lua.set_field(METATABLE, c"__name");
}

fn push_exports(lua: Stack) {
    let exports = lua.push_table(0);
    let functions = [
        (c"new", c_function!(options::new)),
        (c"own_file", c_function!(fault::own_file)),
        (c"check_load", c_function!(methods::write::check_load)),
        (c"write_measured", c_function!(methods::write::write_measured)),
    ];
    set_functions(lua, exports, &functions);
    for (name, functions) in [(c"methods", methods::METHODS), (c"resty", methods::RESTY)] {
        set_functions(lua, lua.push_table(0), functions);
        lua.set_field(exports, name);
    }
    lua.push_copy(METATABLE);
    lua.set_field(exports, c"metatable");
    lua.push_text(env!("CARGO_PKG_VERSION").as_bytes());
    lua.set_field(exports, c"version");

    let fields = lua.push_table(0);
    for (name, field) in Field::READ_BY_LUA {
        lua.push_integer(field as _);
        lua.set_field(fields, name);
    }
    lua.set_field(exports, c"fields");
    for (name, shared) in [(c"caches", Shared::Caches), (c"reasons", Shared::Reasons)] {
        shared.push(lua);
        lua.set_field(exports, name);
    }
    jit::push_entry_points(lua);
    lua.set_field(exports, c"ffi");
}

pub fn push_upvalues(lua: Stack) -> c_int {
    lua.push_copy(METATABLE);
    lua.push_copy(SHARED);
    2
}

fn push_function(lua: Stack, function: lua_CFunction) {
    lua.push_closure(function, push_upvalues(lua));
}

fn set_functions(lua: Stack, table: c_int, functions: &[(&CStr, lua_CFunction)]) {
    for &(name, function) in functions {
        push_function(lua, function);
        lua.set_field(table, name);
    }
}

fn push_weak_metatable(lua: Stack, mode: &[u8]) {
    lua.push_table(0);
    lua.push_text(mode);
    lua.set_field(-2, c"__mode");
}

fn push_finalizing_metatable(lua: Stack, finalizer: lua_CFunction) {
    set_functions(lua, lua.push_table(0), &[(c"__gc", finalizer)]);
}

pub fn is_closing(lua: Stack) -> bool {
    Shared::Sentinel.push(lua);
    let open = lua.is_true(-1);
    lua.pop(1);
    !open
}

/// Frees the caches that finalizers made while the state was closing, which Lua never finalizes.
fn close_state(lua: Stack) -> c_int {
    lua.push_bool(false);
    Shared::Sentinel.set(lua);
    lua.set_top(1);
    Shared::Caches.push(lua);
    lua.push_nil();
    while lua.next(2) {
        userdata::This::owner_of(lua, -1).finalize();
        lua.set_top(3);
    }
    0
}
