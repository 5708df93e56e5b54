//! Reads and checks the kinds of argument that several functions take, such as limits and TTLs.
//!
//! Each function takes the argument's stack index. It returns a valid value, or raises an error that names the
//! argument and says what it must be. An optional argument is absent if it is nil or `false`, so that Lua code can
//! pass `condition and value`.

use std::ffi::c_int;

use mlua::ffi;

use super::error::Described;
use super::stack::Stack;
use lru_core::{Limit, Ttl};

/// How errors describe a valid [`Limit`].
const VALID_LIMIT: &str = "a number of at least 1";

/// Reads an optional number and converts it. If the argument is not a number, or `convert` returns `None`, this
/// raises the error "`name` must be `must_be`". So its own result is `None` only for an absent argument.
pub fn optional_number<T>(
    lua: Stack,
    index: c_int,
    name: &str,
    must_be: &str,
    convert: impl FnOnce(f64) -> Option<T>,
) -> Option<T> {
    if !lua.is_true(index) {
        return None;
    }
    match lua.number(index).and_then(convert) {
        Some(converted) => Some(converted),
        None => raise!(lua, "{name} must be {must_be}, got {}", Described(lua, index)),
    }
}

/// Reads an optional limit, such as `max_size`.
pub fn limit(lua: Stack, index: c_int, name: &str) -> Option<Limit> {
    optional_number(lua, index, name, VALID_LIMIT, Limit::new)
}

/// Reads a limit that must be present.
pub fn required_limit(lua: Stack, index: c_int, name: &str) -> Limit {
    limit(lua, index, name)
        .unwrap_or_else(|| raise!(lua, "{name} must be {VALID_LIMIT}, got {}", Described(lua, index)))
}

/// Reads the optional argument `max_bytes`.
pub fn byte_limit(lua: Stack, index: c_int) -> Option<Limit> {
    named_byte_limit(lua, index, "max_bytes")
}

/// Reads an optional limit in bytes, which is a number or a size such as `"32m"`.
pub fn named_byte_limit(lua: Stack, index: c_int, name: &str) -> Option<Limit> {
    let Some(text) = lua.string(index) else {
        return limit(lua, index, name);
    };
    let Some(bytes) = parse_size(text).and_then(Limit::new) else {
        raise!(lua, "{name} must be {VALID_LIMIT}, or a size such as \"32m\", got {}", Described(lua, index))
    };
    Some(bytes)
}

/// Returns the bytes in a size as nginx writes it: digits, followed by `k`, `m` or `g` in either case.
fn parse_size(text: &[u8]) -> Option<f64> {
    let (unit, digits) = text.split_last()?;
    let unit_bytes: u32 = match unit.to_ascii_lowercase() {
        b'k' => 1 << 10,
        b'm' => 1 << 20,
        b'g' => 1 << 30,
        _ => return None,
    };
    // `parse` alone would also accept a plus sign.
    if !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let count: u64 = str::from_utf8(digits).ok()?.parse().ok()?;
    Some(count as f64 * f64::from(unit_bytes))
}

/// Reads an optional TTL in seconds.
pub fn ttl(lua: Stack, index: c_int) -> Option<Ttl> {
    optional_number(lua, index, "ttl", "a number above 0", Ttl::new)
}

/// The meaning of the TTL that a loader returns along with its value.
pub enum LoadedTtl {
    /// Store the value with this TTL, or with the cache's default TTL if it is `None`.
    Keep(Option<Ttl>),
    /// The TTL is zero or negative, so the value has already expired and must not be stored.
    Expired,
}

/// Reads the optional TTL that a loader returned. Unlike [`ttl`], it accepts any number but NaN.
pub fn loaded_ttl(lua: Stack, index: c_int) -> LoadedTtl {
    let unless_nan = |seconds: f64| (!seconds.is_nan()).then_some(seconds);
    let Some(seconds) = optional_number(lua, index, "the loader's ttl", "a number", unless_nan) else {
        return LoadedTtl::Keep(None);
    };
    match Ttl::new(seconds) {
        Some(ttl) => LoadedTtl::Keep(Some(ttl)),
        None => LoadedTtl::Expired,
    }
}

/// Checks the arguments `amount` and `initial` of `incr`, given their stack indexes. `initial` is optional.
pub fn check_incr(lua: Stack, amount: c_int, initial: c_int) {
    let is_number = |index| lua.number(index).is_some_and(|number| !number.is_nan());
    if !is_number(amount) {
        raise!(lua, "amount must be a number, got {}", Described(lua, amount));
    }
    if lua.is_true(initial) && !is_number(initial) {
        raise!(lua, "initial must be a number, got {}", Described(lua, initial));
    }
}

/// Reads the optional argument `limit` of a call such as `keys` or `purge`. Without one, it returns `usize::MAX`.
pub fn count_limit(lua: Stack, index: c_int) -> usize {
    let at_least_zero = |limit: f64| (limit >= 0.0).then_some(limit as usize);
    optional_number(lua, index, "limit", "a number of at least 0", at_least_zero).unwrap_or(usize::MAX)
}

/// Raises an error unless the argument is a function or has a `__call` metamethod.
pub fn check_callable(lua: Stack, index: c_int, name: &str) {
    let is_callable = match lua.type_of(index) {
        ffi::LUA_TFUNCTION => true,
        ffi::LUA_TNONE => false,
        _ => lua.has_metamethod(index, c"__call"),
    };
    if !is_callable {
        raise!(lua, "{name} must be a function, got {}", Described(lua, index));
    }
}

/// Reads the argument of `delete_prefix`, which must stay on the stack while the result is used.
pub fn prefix<'a>(lua: Stack, index: c_int) -> &'a [u8] {
    lua.string(index).unwrap_or_else(|| raise!(lua, "prefix must be a string, got {}", Described(lua, index)))
}
