//! The C functions behind the list methods of `lru.shdict`: `lpush`, `rpush`, `lpop`, `rpop` and `llen`.
//!
//! `lua/lru/shdict.lua` has already checked their arguments. Each returns its result, or nil and the same error
//! message as nginx's dict.

use std::ffi::c_int;

use super::arguments::{key_to_write, nginx_time};
use super::decode::{copy_out, push_value};
use super::encode::scalar;
use super::handle::{OpenHandle, This};
use crate::runtime::stack::Stack;
use lru_core::{Error, Now};
use lru_shared::codec::{Encoded, Item};
use lru_shared::{Access, ListEnd, ListResult, Shard, SharedKey};

// The stack indexes of the arguments after the cache and the key.
const NGINX_TIME: c_int = 3;
const ELEMENT: c_int = 4;

/// `lpush(cache, key, nginx_time, element)` returns the new length of the list.
pub fn push_left(lua: Stack) -> c_int {
    push(lua, ListEnd::Left)
}

/// `rpush(cache, key, nginx_time, element)` returns the new length of the list.
pub fn push_right(lua: Stack) -> c_int {
    push(lua, ListEnd::Right)
}

/// `lpop(cache, key, nginx_time)` returns the first element, or nil if there is no list.
pub fn pop_left(lua: Stack) -> c_int {
    pop(lua, ListEnd::Left)
}

/// `rpop(cache, key, nginx_time)` returns the last element, or nil if there is no list.
pub fn pop_right(lua: Stack) -> c_int {
    pop(lua, ListEnd::Right)
}

/// `llen(cache, key, nginx_time)` returns the number of elements.
pub fn length(lua: Stack) -> c_int {
    let this = This::check(lua, NGINX_TIME);
    let result = on_list(this, Access::Read, |shard, key, now| shard.list_length(key, now));
    push_result(lua, result, |length| lua.push_number(length as f64))
}

fn push(lua: Stack, end: ListEnd) -> c_int {
    let this = This::check(lua, ELEMENT);
    let element = Encoded::new(scalar(lua, ELEMENT).unwrap_or(Item::Null), 0);
    let result = on_list(this, Access::Write, |shard, key, now| shard.push(key, end, &element, now));
    push_result(lua, result, |length| lua.push_number(length as f64))
}

fn pop(lua: Stack, end: ListEnd) -> c_int {
    let this = This::check(lua, NGINX_TIME);
    let copy = |buffer: &mut [u8]| {
        let result = on_list(this, Access::Write, |shard, key, now| shard.pop(key, end, buffer, now));
        match result {
            // Here the length is that of the encoded element.
            ListResult::Length(length) => (length, result),
            _ => (0, result),
        }
    };
    copy_out(lua, copy, |bytes, result| {
        push_result(lua, result, |_| {
            push_value(lua, bytes);
        })
    })
}

/// Runs an operation on the key's shard. A lack of room is a result, and any other error is raised.
fn on_list(
    this: This,
    access: Access,
    operation: impl FnMut(&mut Shard, &SharedKey, Now) -> Result<ListResult, Error>,
) -> ListResult {
    let key = key_to_write(this.lua);
    let nginx_time = nginx_time(this.lua, NGINX_TIME);
    this.run(|OpenHandle { cache, clocks, .. }| {
        match clocks.time(nginx_time, false).on_key(cache, access, key, operation) {
            Err(Error::NoRoom) => Ok(ListResult::NoRoom),
            result => result,
        }
    })
}

/// Pushes one value with `push_success`, or else nil and an error message. Returns how many values it pushed.
fn push_result(lua: Stack, result: ListResult, push_success: impl FnOnce(usize)) -> c_int {
    let message: &[u8] = match result {
        ListResult::Length(length) => {
            push_success(length);
            return 1;
        }
        ListResult::NotAList => b"value not a list",
        ListResult::NoRoom => b"no memory",
    };
    lua.push_nil();
    lua.push_string(message);
    2
}
