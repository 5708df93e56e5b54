//! C functions on the lists of `lru.shdict`, which has checked their arguments. Each returns a result, or nil and
//! nginx's words for why not.

use std::ffi::c_int;

use super::arguments::{key_to_write, wall};
use super::decode::{copy_out, push_value};
use super::encode::scalar;
use super::handle::{Open, This, on_key_as};
use crate::runtime::stack::Stack;
use lru_core::{Error, Now};
use lru_shared::codec::{Encoded, Item};
use lru_shared::{Access, ListEnd, ListResult, Shard, SharedKey};

const WALL: c_int = 3;
const ELEMENT: c_int = 4;

fn on_list(
    this: This,
    access: Access,
    call: impl FnMut(&mut Shard, &SharedKey, Now) -> Result<ListResult, Error>,
) -> ListResult {
    let (key, wall) = (key_to_write(this.lua), wall(this.lua, WALL));
    this.run(|Open { region, clocks, .. }| {
        match on_key_as(access, region, key, clocks.time(wall, false), call) {
            Err(Error::NoRoom) => Ok(ListResult::NoRoom),
            outcome => outcome,
        }
    })
}

fn answer(lua: Stack, listed: ListResult, push_result: impl FnOnce(usize)) -> c_int {
    let cause: &[u8] = match listed {
        ListResult::Length(length) => {
            push_result(length);
            return 1;
        }
        ListResult::NotAList => b"value not a list",
        ListResult::NoRoom => b"no memory",
    };
    lua.push_nil();
    lua.push_string(cause);
    2
}

fn push(lua: Stack, end: ListEnd) -> c_int {
    let this = This::check(lua, ELEMENT);
    let element = Encoded::new(scalar(lua, ELEMENT).unwrap_or(Item::Null), 0);
    let listed = on_list(this, Access::Write, |shard, key, now| shard.push(key, end, &element, now));
    answer(lua, listed, |length| lua.push_number(length as f64))
}

fn pop(lua: Stack, end: ListEnd) -> c_int {
    let this = This::check(lua, WALL);
    let copy = |buffer: &mut [u8]| match on_list(this, Access::Write, |shard, key, now| {
        shard.pop(key, end, buffer, now)
    }) {
        listed @ ListResult::Length(length) => (length, listed),
        listed => (0, listed),
    };
    copy_out(lua, copy, |bytes, listed| answer(lua, listed, |_| _ = push_value(lua, bytes)))
}

/// `lpush(cache, key, wall, element)`
pub fn push_left(lua: Stack) -> c_int {
    push(lua, ListEnd::Left)
}

pub fn push_right(lua: Stack) -> c_int {
    push(lua, ListEnd::Right)
}

/// `lpop(cache, key, wall)`
pub fn pop_left(lua: Stack) -> c_int {
    pop(lua, ListEnd::Left)
}

pub fn pop_right(lua: Stack) -> c_int {
    pop(lua, ListEnd::Right)
}

/// `llen(cache, key, wall)`
pub fn length(lua: Stack) -> c_int {
    let listed = on_list(This::check(lua, WALL), Access::Read, |shard, key, now| shard.list_length(key, now));
    answer(lua, listed, |length| lua.push_number(length as f64))
}
