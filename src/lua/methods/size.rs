//! Finds the size of a value that is written to a cache with `max_bytes`.
//!
//! The size is the `bytes` argument, or else the result of `size_of`, or else the value's length. The last
//! two can run the user's code, so a value is measured before its write begins. A cache without `max_bytes`
//! measures nothing.

use std::ffi::{CStr, c_int};

use mlua::ffi;

use crate::object::handle::{Field, This};
use crate::object::keys::{KEY, LuaKey};
use crate::runtime::error::Described;
use crate::runtime::stack::Stack;
use crate::runtime::state::PerState;
use lru_core::Size;

/// The name of the Lua chunk that applies `#` to a value. It shows which errors come from that operator
/// itself.
pub const LENGTH_CHUNK: &CStr = c"=lru length";

/// Reads the size at a stack index, and raises if it is not valid. `source` names it in the message.
fn size(lua: Stack, index: c_int, source: &str) -> Size {
    let size = lua.numeric(index).and_then(Size::new);
    size.unwrap_or_else(|| {
        raise!(lua, "{source} must be a number of at least 0, got {}", Described(lua, index))
    })
}

/// Reads a size that came from `size_of` or from the value's length, and raises if it is not valid.
pub fn measured_size(this: This, index: c_int) -> Size {
    let by_hook = this.with(|store| store.hooks.size_of);
    let source = if by_hook { "bytes (the result of size_of)" } else { "bytes (the length of value)" };
    size(this.lua, index, source)
}

/// Returns the size of a value, given its stack index and that of the `bytes` argument. It may raise.
#[inline(never)]
fn measure(this: This, value: c_int, bytes: c_int) -> Size {
    let lua = this.lua;
    // A bad key is reported as such, rather than by whatever `size_of` makes of it.
    LuaKey::read(this).check();
    if lua.is_true(bytes) {
        return size(lua, bytes, "bytes");
    }
    if this.with(|store| store.hooks.size_of) {
        this.push_field(Field::SizeOf);
        lua.push_copy(value);
        lua.push_copy(KEY);
        lua.call(2, 1);
    } else if let Some(text) = lua.string(value) {
        return Size::new(text.len() as f64).unwrap_or_default();
    } else {
        push_length(lua, value);
    }
    let size = measured_size(this, -1);
    lua.pop(1);
    size
}

/// Pushes the result of `#value`, or raises an error that asks for `bytes` if the value has no length.
fn push_length(lua: Stack, value: c_int) {
    PerState::Length.push(lua);
    lua.push_copy(value);
    if lua.try_call(1, 1).is_ok() {
        return;
    }
    // A metatable does not tell whether a value has a length, since all cdata share one `__len`. So we try `#`
    // and look at the error. If it has no length, the message starts with the name of our chunk. Any other
    // error comes from the user's `__len`, and is raised unchanged.
    let refusal = lua.string(-1).and_then(|message| message.strip_prefix(&LENGTH_CHUNK.to_bytes()[1..]));
    if refusal.is_some_and(|rest| rest.starts_with(b":1: attempt to get length")) {
        raise!(lua, "bytes is required: a {} value has no length", lua.type_name(value));
    }
    lua.throw()
}

/// Measures a value if the cache has `max_bytes`, and otherwise returns zero.
pub fn of_value(this: This, value: c_int, bytes: c_int) -> Size {
    if this.with(|store| store.cache.config().max_bytes.is_none()) {
        return Size::default();
    }
    measure(this, value, bytes)
}

/// Does [`of_value`] for a method that has no `bytes` argument. A number or a boolean then has a size too.
pub fn of_value_without_bytes(this: This, value: c_int) -> Size {
    /// The size in bytes of a number or a boolean, which is that of a Lua number.
    const SCALAR_BYTES: f64 = 8.0;
    let lua = this.lua;
    let is_scalar = matches!(lua.type_of(value), ffi::LUA_TNUMBER | ffi::LUA_TBOOLEAN);
    if is_scalar && !this.with(|store| store.hooks.size_of) {
        return Size::new(SCALAR_BYTES).unwrap_or_default();
    }
    lua.push_nil();
    let size = of_value(this, value, lua.top());
    lua.pop(1);
    size
}
