//! Bytes as a Lua value. That can run a finalizer, so the bytes are first copied to a buffer of this
//! call's own, and the lock is released.

use std::ffi::c_int;

use super::encode::DEEPEST;
use crate::runtime::stack::Stack;
use lru_core::Error;
use lru_shared::codec::{Item, Reader};

/// Calls `copy` until the length that it returns fits its buffer, and then `finish` on those bytes.
#[inline(always)]
pub fn copy_out<T, R>(
    lua: Stack,
    mut copy: impl FnMut(&mut [u8]) -> (usize, T),
    finish: impl FnOnce(Reader, T) -> R,
) -> R {
    let (mut small, top) = ([0; 1024], lua.top());
    let mut buffer = &mut small[..];
    loop {
        let (length, result) = copy(buffer);
        if let Some(bytes) = buffer.get(..length) {
            return finish(Reader(bytes), result);
        }
        lua.set_top(top);
        // Another worker may be making it longer.
        buffer = lua.push_buffer(length + length / 8);
    }
}

/// Pushes the value, or nil for no bytes, and returns its flags. May raise.
pub fn push_value(lua: Stack, mut reader: Reader) -> u32 {
    let flags = reader.flags();
    if reader.0.is_empty() {
        lua.push_nil();
    } else {
        push_next(lua, &mut reader, 0);
    }
    flags
}

fn push_next(lua: Stack, reader: &mut Reader, depth: c_int) {
    let item = reader.item().filter(|_| depth <= DEEPEST).unwrap_or_else(|| raise!(lua, "internal error"));
    push_item(lua, item);
    let Item::Table { items, pairs } = item else { return };
    let table = lua.top();
    if !lua.make_room(mlua::ffi::LUA_MINSTACK) {
        raise!(lua, "{}", Error::OutOfMemory);
    }
    for index in 1..=items {
        push_next(lua, reader, depth + 1);
        lua.set_item(table, index as c_int);
    }
    for _ in 0..pairs {
        push_next(lua, reader, depth + 1);
        push_next(lua, reader, depth + 1);
        lua.raw_set(table);
    }
}

/// A table is pushed empty. May raise.
pub fn push_item(lua: Stack, item: Item) {
    match item {
        Item::Null => lua.push_pointer(std::ptr::null()),
        Item::Pointer(address) => lua.push_pointer(std::ptr::with_exposed_provenance(address as usize)),
        // Only `lru.shdict` has calls for a list. To the others it is an entry that reads as nil.
        Item::List { .. } => lua.push_nil(),
        Item::Boolean(flag) => lua.push_bool(flag),
        Item::Integer(integer) => lua.push_exact(integer),
        Item::Float(float) => lua.push_float(float),
        Item::Text(text) => lua.push_string(text),
        Item::Table { items, pairs } => drop(lua.push_mixed_table(items as usize, pairs as usize)),
    }
}
