//! The C functions that work on one key of a shared cache.
//!
//! Each reads its arguments from the Lua stack, executes a [request](super::request), and pushes the results. They
//! take every kind of value and raise the errors, so on LuaJIT they also serve the calls that [`super::jit`] declines.

use std::ffi::c_int;

use super::arguments::{KEY, VALUE, key_to_read, key_to_write, nginx_time, ttl_or_default};
use super::decode::{copy_out, push_item, push_value};
use super::encode::{EncodeError, Encoder, scalar};
use super::handle::This;
use super::request::{Incr, Read, ReadKind, SecondsLeft, SetTtl, Write, WriteKind};
use crate::runtime::arguments::check_incr;
use crate::runtime::stack::Stack;
use lru_core::Error;
use lru_shared::codec::{Item, Reader};
use lru_shared::{CopyToken, IncrResult, ReadResult, WriteMode, WriteResult};

/// `read(cache, key, kind, nginx_time)` returns the value, its version, its flags, whether it has expired, and its
/// encoded size in bytes. The version is 0 if there is no entry.
pub fn read(lua: Stack) -> c_int {
    const KIND: c_int = 3;
    const NGINX_TIME: c_int = 4;
    let this = This::check(lua, NGINX_TIME);
    let key = key_to_read(lua);
    let kind = ReadKind::from_number(lua.to_float(KIND) as i32);
    let nginx_time = nginx_time(lua, NGINX_TIME);
    let copy = |buffer: &mut [u8]| {
        let found = this
            .run(|handle| Read { key, mode: kind.mode(handle.config), buffer, nginx_time }.execute(handle));
        (found.map_or(0, |found| found.length), found)
    };
    let push_results = |bytes: Reader, found: Option<ReadResult>| {
        let flags = push_value(lua, bytes);
        lua.push_float(found.map_or(0, |found| found.version) as f64);
        lua.push_number((flags as i32).into());
        lua.push_bool(found.is_some_and(|found| found.is_expired));
        lua.push_float(found.map_or(0, |found| found.length) as f64);
    };
    copy_out(lua, copy, push_results);
    5
}

/// `validate_copy(cache, key, copy)` returns whether a local copy is still the key's value, and if so counts a hit.
///
/// Without the FFI, a copy does not keep its token between calls, so this always takes the lock.
pub fn validate_copy(lua: Stack) -> c_int {
    const COPY: c_int = 3;
    let this = This::check(lua, COPY);
    let key = key_to_read(lua);
    lua.push_field(COPY, c"version");
    let mut token = CopyToken::unvalidated(lua.to_float(-1));
    lua.push_bool(this.with_handle(|handle| handle.validate_copy(key, &mut token)));
    1
}

/// `write(cache, key, value, ttl, kind, nginx_time, expected_version, flags)` returns the number of a
/// [`WriteResult`]. A nil value deletes the key.
pub fn write(lua: Stack) -> c_int {
    const TTL: c_int = 4;
    const KIND: c_int = 5;
    const NGINX_TIME: c_int = 6;
    const EXPECTED_VERSION: c_int = 7;
    const FLAGS: c_int = 8;
    let this = This::check(lua, FLAGS);
    let kind = WriteKind::from_number(lua.to_float(KIND) as i32);
    // As in an ordinary cache, deleting the key NaN is no error.
    if lua.is_nil(VALUE) && lua.number(KEY).is_some_and(f64::is_nan) {
        lua.push_number((WriteResult::Written as i32).into());
        return 1;
    }
    let mode = kind.mode(lua.to_float(EXPECTED_VERSION) as u64, ttl_or_default(this, TTL));
    let flags = lua.to_float(FLAGS) as i64 as u32;
    let result = encode_and_write(this, mode, flags, nginx_time(lua, NGINX_TIME), kind.raises_if_too_large());
    lua.push_number((result as i32).into());
    1
}

/// Writes the value at [`VALUE`] under the key at [`KEY`], or deletes the key if the value is nil.
///
/// An entry that can never fit gives [`WriteResult::NoRoom`], unless `raises_if_too_large`.
pub fn encode_and_write(
    this: This,
    mode: WriteMode,
    flags: u32,
    nginx_time: f64,
    raises_if_too_large: bool,
) -> WriteResult {
    let lua = this.lua;
    let key = key_to_write(lua);
    let encoder = Encoder::new(lua, VALUE);
    let result = this.with_scratch(|handle, scratch| {
        let value = if lua.is_nil(VALUE) {
            None
        } else {
            Some(encoder.encode(flags, handle.cache.max_entry_bytes(), scratch)?)
        };
        Ok(Write { key, value: value.as_ref(), mode, nginx_time }.execute(handle)?)
    });
    match result {
        Ok(result) => result,
        Err(EncodeError::Cache(Error::TooLarge)) if !raises_if_too_large => WriteResult::NoRoom,
        Err(EncodeError::Cache(Error::NoRoom)) => WriteResult::NoRoom,
        Err(EncodeError::Cache(error)) => this.raise(error),
        Err(error) => encoder.raise(error),
    }
}

/// `incr(cache, key, amount, initial, ttl, nginx_time)` returns the sum, and whether a live entry was evicted for it.
/// If there is no sum, it returns nil, and whether that is because the key holds something other than a number.
pub fn incr(lua: Stack) -> c_int {
    const AMOUNT: c_int = 3;
    const INITIAL: c_int = 4;
    const TTL: c_int = 5;
    const NGINX_TIME: c_int = 6;
    let this = This::check(lua, NGINX_TIME);
    let key = key_to_write(lua);
    check_incr(lua, AMOUNT, INITIAL);
    let request = Incr {
        key,
        amount: scalar(lua, AMOUNT).unwrap_or(Item::Null),
        initial: if lua.is_true(INITIAL) { scalar(lua, INITIAL) } else { None },
        ttl: ttl_or_default(this, TTL),
        nginx_time: nginx_time(lua, NGINX_TIME),
    };
    match this.run(|handle| request.execute(handle)) {
        IncrResult::Sum(sum, result) => {
            push_item(lua, sum);
            lua.push_bool(result == WriteResult::WrittenByEvicting);
        }
        failure => {
            lua.push_nil();
            lua.push_bool(matches!(failure, IncrResult::NotANumber));
        }
    }
    2
}

/// `touch(cache, key, ttl, nginx_time)` returns whether the key had a live entry.
pub fn touch(lua: Stack) -> c_int {
    set_ttl(lua, true)
}

/// `expire(cache, key, ttl, nginx_time)` returns whether the key had an entry, even an expired one.
pub fn expire(lua: Stack) -> c_int {
    set_ttl(lua, false)
}

fn set_ttl(lua: Stack, is_touch: bool) -> c_int {
    const TTL: c_int = 3;
    const NGINX_TIME: c_int = 4;
    let this = This::check(lua, NGINX_TIME);
    let request = SetTtl {
        key: key_to_read(lua),
        ttl: ttl_or_default(this, TTL),
        is_touch,
        nginx_time: nginx_time(lua, NGINX_TIME),
    };
    lua.push_bool(this.run(|handle| request.execute(handle)));
    1
}

/// `seconds_left(cache, key, nginx_time)` returns the time until the entry's deadline. That is zero or less for an
/// expired entry, and nil if there is no entry.
pub fn seconds_left(lua: Stack) -> c_int {
    const NGINX_TIME: c_int = 3;
    let this = This::check(lua, NGINX_TIME);
    let request = SecondsLeft { key: key_to_read(lua), nginx_time: nginx_time(lua, NGINX_TIME) };
    match this.run(|handle| request.execute(handle)) {
        Some(seconds) => lua.push_number(seconds),
        None => lua.push_nil(),
    }
    1
}
