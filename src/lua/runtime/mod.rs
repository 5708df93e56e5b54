//! The lowest layer of the binding: the Lua runtime and the operating system. Nothing here touches a cache.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`stack`] | Wraps the Lua C API. |
//! | [`state`] | Holds the values that the module needs once for each Lua state. |
//! | [`error`] | Raises Lua errors, and stops Rust panics. |
//! | [`arguments`], [`options`] | Read and check what the caller passed. |
//! | [`stats_table`] | Builds the result of `stats()`. |
//! | [`registry`] | Allocates and frees the registry slots that hold cached values. |
//! | [`collector`] | Makes the garbage collector take account of memory that it cannot see. |
//! | [`entry_point`], [`c_types`] | Export Rust functions to LuaJIT's FFI, and derive their C declarations. |
//! | [`clock`] | Reads the time. |
//! | [`host`] | Serves the adapters for nginx and HAProxy. |
//! | [`version`], [`pin`] | Refuse an incompatible Lua, and keep the library loaded. |
//!
//! # The main rule
//!
//! A call into Lua may never return. Lua raises an error with `longjmp`, which skips Rust's destructors, and LuaJIT
//! raises one by unwinding. A call that creates an object may also run a finalizer, which is the user's code and can
//! use any cache. Comments throughout the binding mark such calls with two fixed phrases:
//!
//! - **May raise.** The call can raise a Lua error or run a finalizer. The caller must hold no value that has a
//!   destructor, and no borrow of a cache.
//! - **May fail.** The call can raise an out-of-memory error, but runs no finalizer. A raw store that makes a
//!   table grow is such a call.

#[macro_use]
pub mod stack;
#[macro_use]
pub mod error;

pub mod arguments;
pub mod c_types;
pub mod clock;
pub mod collector;
pub mod entry_point;
pub mod host;
pub mod options;
pub mod pin;
pub mod registry;
pub mod state;
pub mod stats_table;
pub mod version;
