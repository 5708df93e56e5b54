//! Turns the bytes of a shared key or value into a Lua value.
//!
//! Creating a Lua value can raise an error or run a finalizer, and neither may happen while a shard is locked. So
//! [`copy_out`] first copies the bytes to a buffer that belongs to this call alone, and they are decoded after the
//! lock is released. The price is one more copy, and a second lookup for a value that does not fit the first buffer.

use std::ffi::c_int;

use super::encode::MAX_DEPTH;
use crate::runtime::stack::Stack;
use lru_core::Error;
use lru_shared::codec::{Item, Reader};

/// The size in bytes of the first buffer, which is on the Rust stack. Larger ones are Lua userdata.
const STACK_BUFFER_BYTES: usize = 1024;

/// Gets bytes out of the cache with `copy`, and passes them to `finish`.
///
/// `copy` returns the length that the bytes need, and a result of its own for `finish`. If the length exceeds its
/// buffer, it is called again with a larger one. That buffer stays on the Lua stack, under whatever `finish` pushes.
#[inline(always)]
pub fn copy_out<T, R>(
    lua: Stack,
    mut copy: impl FnMut(&mut [u8]) -> (usize, T),
    finish: impl FnOnce(Reader, T) -> R,
) -> R {
    let top = lua.top();
    let mut stack_buffer = [0; STACK_BUFFER_BYTES];
    let mut buffer = &mut stack_buffer[..];
    loop {
        let (length, result) = copy(buffer);
        if let Some(bytes) = buffer.get(..length) {
            return finish(Reader(bytes), result);
        }
        lua.set_top(top);
        // Leave some room to spare, because another worker may be making the value longer.
        buffer = lua.push_buffer(length + length / 8);
    }
}

/// Pushes the decoded value, or nil if there are no bytes, and returns its flags. May raise.
pub fn push_value(lua: Stack, mut reader: Reader) -> u32 {
    let flags = reader.flags();
    if reader.0.is_empty() {
        lua.push_nil();
    } else {
        push_next(lua, &mut reader, 0);
    }
    flags
}

/// Decodes and pushes the next value, which is nested in `depth` tables.
fn push_next(lua: Stack, reader: &mut Reader, depth: c_int) {
    let item = match reader.item() {
        Some(item) if depth <= MAX_DEPTH => item,
        _ => raise!(lua, "internal error"),
    };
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

/// Pushes one item. A table is pushed empty, with room for its contents. May raise.
pub fn push_item(lua: Stack, item: Item) {
    match item {
        Item::Null => lua.push_pointer(std::ptr::null()),
        Item::Pointer(address) => lua.push_pointer(std::ptr::with_exposed_provenance(address as usize)),
        // Only the list methods of `lru.shdict` can read a list. Other reads find an entry whose value is nil.
        Item::List { .. } => lua.push_nil(),
        Item::Boolean(flag) => lua.push_bool(flag),
        Item::Integer(integer) => lua.push_i64(integer),
        Item::Float(float) => lua.push_float(float),
        Item::Text(text) => lua.push_string(text),
        Item::Table { items, pairs } => drop(lua.push_mixed_table(items as usize, pairs as usize)),
    }
}
