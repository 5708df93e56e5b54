//! The entry points that LuaJIT calls through its FFI, from `lua/lru/jit/`.
//!
//! A call to a C function ends a LuaJIT trace, whereas an FFI call is compiled into it. But a function that
//! is called through the FFI must not call Lua or raise. So the work is split: Lua loads and stores keys and
//! values, and the entry points decide where. An entry point *declines* anything unusual, with nothing
//! changed, and Lua then calls the C function of the same method.
//!
//! # Arguments
//!
//! - `store` is the userdata of a cache, which Lua has checked.
//! - `number` and `text` are the key. `number` is a key that is a number, the serial number of an object key,
//!   or the length of the string at `text`. Lua passes a length of zero if the header says that the text is
//!   not needed. A function that takes a key is compiled once for each of these three kinds.
//! - `now` is the time of the user's clock, or NaN if Lua did not read that.
//! - `epoch` is the header's epoch at the time when Lua filled the staging slot.
//! - `mode` has the flags of a write, which are defined in [`mod@write`].
//!
//! All the entry points that commit a staged write have one signature, because one Lua function calls them
//! all. Their last argument has a different meaning in each.
//!
//! # Making another method compile
//!
//! Write its entry point, and list it under its signature in [`push_entry_points`]. Then add a method to
//! `lua/lru/jit/methods.lua` that calls it. `count` is the simplest example.

mod call;
mod header_type;
mod load;
mod put;
mod read;
mod write;

use call::{DECLINED, NUMBER, SERIAL, STRING, StoreRef};
use header_type::push_header_type;

use super::object::header::NEEDS_CLOCK;
use super::runtime::entry_point::export;
use super::runtime::stack::Stack;

/// Lists the versions of an entry point for a number, a string and an object key, which is the order in which
/// `entry_points` in `lua/lru/jit/slots.lua` returns them.
macro_rules! by_kind {
    ($($function:ident)::+ $(, $flag:literal)?) => {
        [
            $($function)::+::<NUMBER $(, $flag)?>,
            $($function)::+::<STRING $(, $flag)?>,
            $($function)::+::<SERIAL $(, $flag)?>,
        ]
    };
}

/// Pushes the table `core.ffi`, which has the entry points, their constants and the C type of the header.
pub fn push_entry_points(lua: Stack) {
    let table = lua.push_constants(&[
        (c"DECLINED", DECLINED),
        (c"RESULT_IN_HEADER", read::RESULT_IN_HEADER),
        (c"NEEDS_CLOCK", NEEDS_CLOCK.into()),
        (c"HAS_TTL", write::HAS_TTL),
        (c"WANTS_REPORT", write::WANTS_REPORT),
        (c"IF_ABSENT", write::IF_ABSENT),
        (c"REPLACES", put::REPLACES),
        (c"EVICTS", put::EVICTS),
        (c"AS_PREDICTED", write::AS_PREDICTED),
        (c"KEY_EXISTS", write::KEY_EXISTS),
    ]);
    export! { lua, table,
        fn(StoreRef, f64, *const u8, f64) -> i32 {
            c"get" => by_kind!(read::get, false),
            c"resty_get" => by_kind!(read::get, true),
            c"peek" => by_kind!(read::peek),
            c"get_stale" => by_kind!(read::get_stale),
            c"predict_put" => by_kind!(put::predict),
            c"take" => by_kind!(write::take),
            c"delete" => by_kind!(write::delete),
        }
        fn(StoreRef, f64, *const u8, f64, i32, i32, f64, f64) -> i32 {
            c"write" => by_kind!(write::write, false),
            c"resty_write" => by_kind!(write::resty_write),
            c"commit_put" => by_kind!(put::commit),
            c"replace" => by_kind!(write::replace),
            c"store_load" => by_kind!(load::store),
            c"release" => [write::release],
        }
        fn(StoreRef, f64, *const u8, f64) -> f64 {
            c"ttl" => by_kind!(read::ttl),
            c"begin_load" => by_kind!(load::begin),
        }
        fn(StoreRef, f64, *const u8, f64, f64) -> i32 { c"touch" => by_kind!(write::touch), }
        fn(StoreRef, f64, *const u8, f64, f64, f64) -> () { c"finish_load" => by_kind!(load::finish), }
        fn(StoreRef, i32) -> i32 { c"describe_removal" => [write::describe_removal], }
        fn(StoreRef) -> i32 { c"count" => [read::count], }
        fn(StoreRef) -> f64 { c"next_serial" => [write::next_serial], }
        fn() -> f64 { c"now" => [load::now], }
    }
    push_header_type(lua);
    lua.set_field(table, c"header");
}
