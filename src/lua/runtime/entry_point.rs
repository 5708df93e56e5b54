//! Rust functions that LuaJIT calls through its FFI.

use std::ffi::c_void;
use std::fmt;

use super::error::{catch_panic, push_formatted};
use super::stack::Stack;

/// Runs `work`, which declines with `None` or a panic.
#[inline(always)]
pub fn attempt<R: Copy>(declined: R, work: impl FnOnce() -> Option<R>) -> R {
    catch_panic(
        #[inline(always)]
        || work().unwrap_or(declined),
    )
    .unwrap_or(declined)
}

/// Pushes a table of the addresses, with the C type that they share. May raise.
pub fn push_entry_point(lua: Stack, signature: fmt::Arguments, addresses: &[*const c_void]) {
    let table = lua.push_table(addresses.len());
    push_formatted(lua, signature);
    lua.set_field(table, c"signature");
    for (index, &address) in (1..).zip(addresses) {
        lua.push_pointer(address);
        lua.set_item(table, index);
    }
}
