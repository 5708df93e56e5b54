//! Reading limits, lifetimes, sizes and functions off the stack. `false` counts as absent.

use std::ffi::c_int;

use mlua::ffi;

use super::fault::Given;
use super::host::{LENGTH_CHUNK, Shared};
use super::keys::KEY;
use super::stack::Stack;
use super::userdata::{Field, This};
use crate::{Lifetime, Limit, Ratio, Size};

/// A number that `accept` takes, or else an error that says what `name` must be.
#[inline]
pub fn optional_number<T>(
    lua: Stack,
    index: c_int,
    name: &str,
    must_be: &str,
    accept: impl FnOnce(f64) -> Option<T>,
) -> Option<T> {
    lua.is_true(index).then(|| {
        let accepted = lua.number(index).and_then(accept);
        accepted.unwrap_or_else(|| raise!(lua, "{name} must be {must_be}, got {}", Given(lua, index)))
    })
}

const A_LIMIT: &str = "a number of at least 1";

pub fn limit(lua: Stack, index: c_int, name: &str) -> Option<Limit> {
    optional_number(lua, index, name, A_LIMIT, Limit::new)
}

pub fn required_limit(lua: Stack, index: c_int, name: &str) -> Limit {
    limit(lua, index, name)
        .unwrap_or_else(|| raise!(lua, "{name} must be {A_LIMIT}, got {}", Given(lua, index)))
}

#[inline]
pub fn lifetime(lua: Stack, index: c_int) -> Option<Lifetime> {
    optional_number(lua, index, "ttl", "a number above 0", Lifetime::new)
}

pub fn ratio(lua: Stack, index: c_int, name: &str) -> Option<Ratio> {
    optional_number(lua, index, name, "a number from 0 to 1", Ratio::new)
}

pub fn check_callable(lua: Stack, index: c_int, name: &str) {
    let callable = match lua.type_of(index) {
        ffi::LUA_TFUNCTION => true,
        ffi::LUA_TNONE => false,
        _ => lua.has_metamethod(index, c"__call"),
    };
    if !callable {
        raise!(lua, "{name} must be a function, got {}", Given(lua, index));
    }
}

/// The size at `index`, which `source` gave.
pub fn size(lua: Stack, index: c_int, source: &str) -> Size {
    let size = lua.numeric(index).and_then(Size::new);
    size.unwrap_or_else(|| raise!(lua, "{source} must be a number of at least 0, got {}", Given(lua, index)))
}

/// The size that `measure` found for want of a `bytes` argument.
pub fn measured_size(this: This, index: c_int) -> Size {
    let by_hook = this.with(|store| store.hooks.size_of);
    size(
        this.lua,
        index,
        if by_hook { "bytes (the result of size_of)" } else { "bytes (the length of value)" },
    )
}

/// The size of a value: the `bytes` argument, or what `size_of` says, or its length. May raise.
#[inline(never)]
pub fn measure(this: This, value: c_int, bytes: c_int) -> Size {
    let lua = this.lua;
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

fn push_length(lua: Stack, value: c_int) {
    Shared::Length.push(lua);
    lua.push_copy(value);
    if lua.try_call(1, 1).is_ok() {
        return;
    }
    // Only the runtime knows whether a value has a length (all cdata share one `__len`). Its refusal
    // is placed in our chunk; any other error is the user's own.
    let refusal = lua.string(-1).and_then(|message| message.strip_prefix(&LENGTH_CHUNK.to_bytes()[1..]));
    if refusal.is_some_and(|rest| rest.starts_with(b":1: attempt to get length")) {
        raise!(lua, "bytes is required: a {} value has no length", lua.type_name(value));
    }
    lua.throw()
}
