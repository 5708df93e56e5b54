//! What the module keeps once for each Lua state, from `require` until the state closes.

use std::ffi::{CStr, c_int};

use mlua::ffi::{self, lua_CFunction};

use super::stack::Stack;

/// Every C function of the module has these two upvalues: the caches' metatable, and the items below.
pub const METATABLE: c_int = ffi::lua_upvalueindex(1);
pub const ITEMS: c_int = ffi::lua_upvalueindex(2);

pub type Functions<'a> = &'a [(&'a CStr, lua_CFunction)];

#[derive(Clone, Copy)]
pub enum PerState {
    Exports = 1,
    /// Each cache's table of fields, by cache. Weak on both sides.
    Caches,
    OwnSources,
    WeakKeysMetatable,
    WeakValuesMetatable,
    WeakMetatable,
    /// What this state knows of each shared cache's loads, by the cache's number. The values are weak.
    SharedLoads,
    /// The host's function that `background = true` stands for, or `false`.
    TaskRunner,
    GuardMetatable,
    /// `#`, as this runtime has it.
    Length,
    Shrink,
    /// A slot of the registry that takes the stores meant for a staging cell when there is none.
    ScratchSlot,
    InternedBelow,
    /// The name of each `Reason`, so that reporting one allocates nothing.
    Reasons,
    Pacing,
    /// Its finalizer tells that the state is closing; `false` from then on.
    Sentinel,
}

impl PerState {
    pub fn push(self, lua: Stack) {
        lua.push_item(ITEMS, self as c_int);
    }

    pub fn number(self, lua: Stack) -> f64 {
        self.push(lua);
        let number = lua.to_float(-1);
        lua.pop(1);
        number
    }

    pub fn set(self, lua: Stack) {
        lua.set_item(ITEMS, self as c_int);
    }

    /// Pushes a new table that has this item for its metatable, and returns its index. May raise.
    pub fn push_instance(self, lua: Stack) -> c_int {
        let table = lua.push_table(0);
        self.push(lua);
        lua.set_metatable(table);
        table
    }
}

pub fn push_upvalues(lua: Stack) -> c_int {
    lua.push_copy(METATABLE);
    lua.push_copy(ITEMS);
    2
}

pub fn set_functions(lua: Stack, table: c_int, functions: Functions) {
    for &(name, function) in functions {
        lua.push_closure(function, push_upvalues(lua));
        lua.set_field(table, name);
    }
}

pub fn is_closing(lua: Stack) -> bool {
    PerState::Sentinel.push(lua);
    let open = lua.is_true(-1);
    lua.pop(1);
    !open
}
