//! The Lua module `lru.core`, and the only home of `unsafe`.
//!
//! Lua keeps the keys and values, in *cells*; the core maps each key to its cell. [`store`] is the
//! safe layer that pairs the two. It has two thin callers: the C functions in [`methods`], and the
//! entry points in [`jit`] that LuaJIT calls through its FFI.
//!
//! A Lua error jumps or unwinds over Rust frames, and any Lua allocation can run a finalizer that
//! uses the same cache. So no frame here holds a value with a destructor across such a call, and
//! the store is borrowed only inside [`This::with`](userdata::This::with).

#[macro_use]
mod stack;
#[macro_use]
mod fault;

#[cfg(target_os = "linux")]
mod allocator;
mod anchor;
mod arguments;
mod collector;
mod departures;
mod host;
mod jit;
mod keys;
mod methods;
mod options;
mod registry;
mod store;
mod userdata;

use std::ffi::c_int;

use stack::Stack;

/// # Safety
///
/// Lua must be calling it as a C function.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn luaopen_lru_core(state: *mut mlua::lua_State) -> c_int {
    // SAFETY: the caller's promise.
    host::open(unsafe { Stack::new(state) })
}
