//! Reading limits, lifetimes and functions off the stack. `false` counts as absent.

use std::ffi::c_int;

use mlua::ffi;

use super::error::Described;
use super::stack::Stack;
use lru_core::{Limit, Ratio, Ttl};

/// A number that `accept` takes, or else an error that says what `name` must be.
pub fn optional_number<T>(
    lua: Stack,
    index: c_int,
    name: &str,
    must_be: &str,
    accept: impl FnOnce(f64) -> Option<T>,
) -> Option<T> {
    lua.is_true(index).then(|| {
        let accepted = lua.number(index).and_then(accept);
        accepted.unwrap_or_else(|| raise!(lua, "{name} must be {must_be}, got {}", Described(lua, index)))
    })
}

const A_LIMIT: &str = "a number of at least 1";

pub fn limit(lua: Stack, index: c_int, name: &str) -> Option<Limit> {
    optional_number(lua, index, name, A_LIMIT, Limit::new)
}

/// A number, or a size as nginx writes it.
pub fn byte_limit(lua: Stack, index: c_int) -> Option<Limit> {
    named_byte_limit(lua, index, "max_bytes")
}

/// The same for any option that limits bytes.
pub fn named_byte_limit(lua: Stack, index: c_int, name: &str) -> Option<Limit> {
    let Some(text) = lua.string(index).filter(|_| lua.number(index).is_none()) else {
        return limit(lua, index, name);
    };
    let size = || {
        let (unit, digits) = text.split_last().filter(|(_, digits)| digits.iter().all(u8::is_ascii_digit))?;
        let power = b"kmg".iter().position(|known| known.eq_ignore_ascii_case(unit))? as i32 + 1;
        Limit::new(str::from_utf8(digits).ok()?.parse::<u64>().ok()? as f64 * 1024f64.powi(power))
    };
    let refuse =
        || raise!(lua, "{name} must be {A_LIMIT}, or a size such as \"32m\", got {}", Described(lua, index));
    Some(size().unwrap_or_else(refuse))
}

pub fn required_limit(lua: Stack, index: c_int, name: &str) -> Limit {
    limit(lua, index, name)
        .unwrap_or_else(|| raise!(lua, "{name} must be {A_LIMIT}, got {}", Described(lua, index)))
}

pub fn ttl(lua: Stack, index: c_int) -> Option<Ttl> {
    optional_number(lua, index, "ttl", "a number above 0", Ttl::new)
}

/// What a loader says of its value's lifetime.
pub enum LoadedTtl {
    Keep(Option<Ttl>),
    Over,
}

pub fn loaded_ttl(lua: Stack, index: c_int) -> LoadedTtl {
    let read = |seconds: f64| (!seconds.is_nan()).then(|| Ttl::new(seconds));
    match optional_number(lua, index, "the loader's ttl", "a number", read) {
        Some(None) => LoadedTtl::Over,
        ttl => LoadedTtl::Keep(ttl.flatten()),
    }
}

pub fn check_incr(lua: Stack, amount: c_int, initial: c_int) {
    let is_number = |index| lua.number(index).is_some_and(|number| !number.is_nan());
    if !is_number(amount) {
        raise!(lua, "amount must be a number, got {}", Described(lua, amount));
    }
    if lua.is_true(initial) && !is_number(initial) {
        raise!(lua, "initial must be a number, got {}", Described(lua, initial));
    }
}

/// How many things a call may deal with.
pub fn count_limit(lua: Stack, index: c_int) -> usize {
    let at_least_zero = |limit: f64| (limit >= 0.0).then_some(limit as usize);
    optional_number(lua, index, "limit", "a number of at least 0", at_least_zero).unwrap_or(usize::MAX)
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
        raise!(lua, "{name} must be a function, got {}", Described(lua, index));
    }
}

/// The argument of `delete_prefix`, which must stay on the stack while it is used.
pub fn prefix<'a>(lua: Stack, index: c_int) -> &'a [u8] {
    lua.string(index).unwrap_or_else(|| raise!(lua, "prefix must be a string, got {}", Described(lua, index)))
}
