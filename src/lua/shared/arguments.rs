//! Reads the arguments that many C functions of a shared cache take: the key, the TTL and nginx's time.

use std::ffi::c_int;

use super::encode::scalar;
use super::handle::{DEFAULT_CLOCK, This};
use crate::runtime::arguments::ttl;
use crate::runtime::stack::Stack;
use lru_core::Ttl;
use lru_shared::codec::Item;

/// The stack index of the key, in every function that takes one.
pub const KEY: c_int = 2;
/// The stack index of the value, in the functions that write one.
pub const VALUE: c_int = 3;

/// Reads the optional argument `nginx_time`.
pub fn nginx_time(lua: Stack, index: c_int) -> f64 {
    lua.number(index).unwrap_or(DEFAULT_CLOCK)
}

/// Reads an optional TTL, and returns the handle's default TTL if there is none.
pub fn ttl_or_default(this: This, index: c_int) -> Ttl {
    ttl(this.lua, index).unwrap_or_else(|| this.default_ttl())
}

/// Reads the key of a lookup. As in a Lua table, looking up nil or NaN is no error. They become a key that no entry
/// can have, so that the lookup still counts as a miss.
pub fn key_to_read<'a>(lua: Stack) -> Item<'a> {
    optional_key(lua).unwrap_or(Item::Null)
}

/// Reads the key of a write, and raises an error for nil or NaN.
pub fn key_to_write<'a>(lua: Stack) -> Item<'a> {
    optional_key(lua)
        .unwrap_or_else(|| raise!(lua, "key must not be {}", if lua.is_nil(KEY) { "nil" } else { "NaN" }))
}

/// Returns the key, or `None` for nil or NaN. Raises an error for a type that cannot be a shared key.
fn optional_key<'a>(lua: Stack) -> Option<Item<'a>> {
    match scalar(lua, KEY) {
        Some(Item::Float(float)) if float.is_nan() => None,
        None if lua.is_nil(KEY) => None,
        None | Some(Item::Null | Item::Pointer(_)) => {
            raise!(lua, "a shared key must be a string, a number or a boolean, got {}", lua.type_name(KEY))
        }
        key => key,
    }
}
