//! Support for entry points: the Rust functions that LuaJIT calls through its FFI.
//!
//! LuaJIT can compile an FFI call into a trace, but not a call to a Lua C function. The price is that an entry
//! point cannot use the Lua API, and so cannot raise an error. When it meets anything unusual it *declines*: it
//! returns a special value, and the Lua code calls the ordinary C function instead.

use std::ffi::c_void;
use std::fmt;

use super::error::{catch_panic, push_formatted};
use super::stack::Stack;

/// Runs the body of an entry point. Returns `declined` if `work` returns `None` or panics.
#[inline(always)]
pub fn attempt<R: Copy>(declined: R, work: impl FnOnce() -> Option<R>) -> R {
    catch_panic(
        #[inline(always)]
        || work().unwrap_or(declined),
    )
    .unwrap_or(declined)
}

/// Pushes an array of function addresses, whose field `signature` is the C type of them all. May raise.
///
/// Lua casts an address to that type, so it needs neither exported symbols nor the path of the library.
pub fn push_entry_point(lua: Stack, signature: fmt::Arguments, addresses: &[*const c_void]) {
    let table = lua.push_table(addresses.len());
    push_formatted(lua, signature);
    lua.set_field(table, c"signature");
    for (index, &address) in (1..).zip(addresses) {
        lua.push_pointer(address);
        lua.set_item(table, index);
    }
}
