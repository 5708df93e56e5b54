//! The Lua values that the module keeps once for each Lua state, from `require` until the state closes.
//!
//! A process may have many states, so these values cannot be Rust statics. Looking them up in the registry would
//! cost a hash lookup on every call. Instead, each C function has them as upvalues:
//!
//! ```text
//! upvalue 1, METATABLE:  the metatable of the caches that the function serves
//! upvalue 2, ITEMS:      an array, indexed by PerState
//! ```
//!
//! A C function that uses them must be created by [`set_functions`] or with [`push_upvalues`].

use std::ffi::{CStr, c_int};

use mlua::ffi::{self, lua_CFunction};

use super::stack::Stack;

/// The pseudo-index of the caches' metatable.
pub const METATABLE: c_int = ffi::lua_upvalueindex(1);
/// The pseudo-index of the array of [`PerState`] values.
pub const ITEMS: c_int = ffi::lua_upvalueindex(2);

/// A list of C functions with their Lua names, as the macro `functions!` makes it.
pub type Functions<'a> = &'a [(&'a CStr, lua_CFunction)];

/// The values in the array at [`ITEMS`]. Each discriminant is an index into that array.
#[derive(Clone, Copy)]
pub enum PerState {
    /// The table that `require "lru.core"` returns.
    Exports = 1,
    /// Maps each cache to its table of fields. Both the keys and the values are weak.
    Caches,
    /// The set of the chunk names of the module's Lua files, whose frames an error's position skips.
    InternalSources,
    /// The metatable `{ __mode = "k" }`.
    WeakKeysMetatable,
    /// The metatable `{ __mode = "v" }`.
    WeakValuesMetatable,
    /// The metatable `{ __mode = "kv" }`.
    WeakMetatable,
    /// Maps the number of each shared cache to this state's record of its loads. The values are weak.
    SharedLoads,
    /// The host's function that runs reloads for the option `background = true`. It is nil or `false` if there is none.
    TaskRunner,
    /// The metatable of guards. Lua finalizes a userdata only once, so a cache that is written to after that gets
    /// a guard, whose finalizer frees it again.
    GuardMetatable,
    /// A Lua function that returns `#value`, with whatever meaning this version of Lua gives to that operator.
    Length,
    /// The C function that releases a cache's unused value slots.
    Shrink,
    /// The number of a spare registry slot. When a cache has no staging slot, the LuaJIT methods store their value
    /// here instead, where it does no harm; see [`crate::object::slots`].
    ScratchSlot,
    /// The length in bytes below which this Lua interns strings, so that their address identifies them.
    InternedBelow,
    /// The name of each `Reason` as a Lua string, so that reporting a removal allocates nothing.
    Reasons,
    /// The userdata in which [`super::collector`] keeps its state.
    Pacing,
    /// A userdata whose finalizer tells the module that the state is closing. It is `false` from then on.
    /// This variant must stay the last, because it also gives the size of the array.
    Sentinel,
}

impl PerState {
    /// Pushes this value.
    pub fn push(self, lua: Stack) {
        lua.push_item(ITEMS, self as c_int);
    }

    /// Returns this value, which must be a number.
    pub fn number(self, lua: Stack) -> f64 {
        self.push(lua);
        let number = lua.to_float(-1);
        lua.pop(1);
        number
    }

    /// Pops the top of the stack into this value.
    pub fn set(self, lua: Stack) {
        lua.set_item(ITEMS, self as c_int);
    }

    /// Pushes a new table that has this value as its metatable, and returns its index. May raise.
    pub fn push_instance(self, lua: Stack) -> c_int {
        let table = lua.push_table(0);
        self.push(lua);
        lua.set_metatable(table);
        table
    }
}

/// Pushes the running function's two upvalues for a new closure, and returns their count.
pub fn push_upvalues(lua: Stack) -> c_int {
    lua.push_copy(METATABLE);
    lua.push_copy(ITEMS);
    2
}

/// Stores each function in `table` under its name, with the running function's upvalues. May raise.
pub fn set_functions(lua: Stack, table: c_int, functions: Functions) {
    for &(name, function) in functions {
        lua.push_closure(function, push_upvalues(lua));
        lua.set_field(table, name);
    }
}

/// Returns whether the state is closing and has already run the module's own finalizer.
pub fn is_closing(lua: Stack) -> bool {
    PerState::Sentinel.push(lua);
    let is_open = lua.is_true(-1);
    lua.pop(1);
    !is_open
}
