//! Keys and times, as both the C functions and the FFI entry points are given them.

use std::ffi::c_int;

use super::encode::scalar;
use crate::runtime::stack::Stack;
use lru_shared::codec::Item;

pub const KEY: c_int = 2;

/// NaN where there is none.
pub fn wall(lua: Stack, index: c_int) -> f64 {
    lua.number(index).unwrap_or(f64::NAN)
}

/// The key at `KEY`, or `None` for nil or NaN, which nothing has.
pub fn key_to_read<'a>(lua: Stack) -> Option<Item<'a>> {
    match scalar(lua, KEY) {
        Some(Item::Float(float)) if float.is_nan() => None,
        None if lua.is_nil(KEY) => None,
        None | Some(Item::Null | Item::Pointer(_)) => {
            raise!(lua, "a shared key must be a string, a number or a boolean, got {}", lua.type_name(KEY))
        }
        key => key,
    }
}

pub fn key_to_write<'a>(lua: Stack) -> Item<'a> {
    key_to_read(lua)
        .unwrap_or_else(|| raise!(lua, "key must not be {}", if lua.is_nil(KEY) { "nil" } else { "NaN" }))
}
