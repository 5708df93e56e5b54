//! An ordinary cache as Lua holds it: a userdata, and the Lua tables that keep its keys and values alive.
//!
//! The core knows entries only as 64-bit keys and small values, and Lua knows nothing of eviction. This layer
//! joins the two. Its main invariant is that every entry of the core owns exactly one value slot, which holds
//! that entry's Lua key and value, and that a vacant slot keeps nothing alive.
//!
//! ```text
//!  userdata (Store)                          its table of fields (Field)
//!  +-------------------------------+         +---------------------------------------+
//!  | Header, which LuaJIT reads    |         | Keys     { [slot.key]   = Lua key   } |
//!  | vacant and pending slots      | ------> | Values   { [slot.value] = Lua value } |
//!  | core: Key -> ValueSlot        |         | Serials  { [object key] = number    } |
//!  +-------------------------------+         | on_evict, size_of, clock, ...         |
//!                                            +---------------------------------------+
//! ```
//!
//! By default the table of values is the Lua registry, which a C function reaches in one step. The price is
//! that a value which refers to its own cache keeps that cache alive. `anchor = "cache"` gives the cache its
//! own table instead.
//!
//! - [`header`], [`slots`], [`store`] and [`resty`] are the Rust side. They never call Lua, so both the C
//!   functions and the FFI entry points use them.
//! - [`handle`], [`keys`], [`tables`], [`removals`] and [`loops`] work on the Lua stack, for the C functions.
//! - [`lifecycle`] creates and frees a cache, and [`growth`] adds and drops its value slots.

pub mod growth;
pub mod handle;
pub mod header;
pub mod keys;
pub mod lifecycle;
pub mod loops;
pub mod removals;
pub mod resty;
pub mod slots;
pub mod store;
pub mod tables;
