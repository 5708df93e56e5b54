//! The entry points that LuaJIT calls through its FFI, from `lua/lru/jit/`.
//!
//! None calls Lua or raises. Whatever is out of the ordinary is *declined*, with nothing changed,
//! and the Lua side then calls the C function, which deals with it.
//!
//! Each takes a live cache's userdata. A key is `(number, text)`: a number, a serial number, or a
//! string's length and its bytes. `now` is NaN unless the user's clock was read.

mod call;
mod load;
mod put;
mod read;
mod write;

use std::ffi::{CStr, c_void};

use call::{DECLINED, NUMBER, SERIAL, STRING};

use super::object::cells::{HEADER_DECLARATION, NEEDS_CLOCK};
use super::runtime::entry_point::push_entry_point;
use super::runtime::stack::Stack;

/// Pushes all that the Lua side needs in order to call the entry points.
pub fn push_entry_points(lua: Stack) {
    const ASK: &str = "int32_t (*)(void *, double, const char *, double)";
    const EXCHANGE: &str =
        "int32_t (*)(void *, double, const char *, double, int32_t, int32_t, double, double)";
    // One that takes a key is compiled once for each kind.
    macro_rules! by_kind {
        ($($function:ident)::+ $(, $flag:literal)?) => {
            &[
                $($function)::+::<NUMBER $(, $flag)?> as _,
                $($function)::+::<STRING $(, $flag)?> as _,
                $($function)::+::<SERIAL $(, $flag)?> as _,
            ]
        };
    }
    let functions: [(&CStr, &str, &[*const c_void]); 21] = [
        (c"get", ASK, by_kind!(read::get, false)),
        (c"peek", ASK, by_kind!(read::peek)),
        (c"get_stale", ASK, by_kind!(read::get_stale)),
        (c"ttl", "double (*)(void *, double, const char *, double)", by_kind!(read::ttl)),
        (c"count", "int32_t (*)(void *)", &[read::count as _]),
        (c"resty_get", ASK, by_kind!(read::get, true)),
        (c"write", EXCHANGE, by_kind!(write::write, false)),
        (c"predict_put", ASK, by_kind!(put::predict)),
        (c"commit_put", EXCHANGE, by_kind!(put::commit)),
        (c"resty_write", EXCHANGE, by_kind!(write::resty_write)),
        (c"replace", EXCHANGE, by_kind!(write::replace)),
        (c"touch", "int32_t (*)(void *, double, const char *, double, double)", by_kind!(write::touch)),
        (c"take", ASK, by_kind!(write::take)),
        (c"delete", ASK, by_kind!(write::delete)),
        (c"now", "double (*)(void)", &[load::now as _]),
        (c"begin_load", "double (*)(void *, double, const char *, double)", by_kind!(load::begin)),
        (c"store_load", EXCHANGE, by_kind!(load::store)),
        (
            c"finish_load",
            "void (*)(void *, double, const char *, double, double, double)",
            by_kind!(load::finish),
        ),
        (c"release", EXCHANGE, &[write::release as _]),
        (c"show", "int32_t (*)(void *, int32_t)", &[write::show as _]),
        (c"next_serial", "double (*)(void *)", &[write::next_serial as _]),
    ];

    let table = lua.push_constants(&[
        (c"DECLINED", DECLINED),
        (c"SHOWN", read::SHOWN),
        (c"NEEDS_CLOCK", NEEDS_CLOCK.into()),
        (c"HAS_TTL", write::HAS_TTL),
        (c"WANTS_REPORT", write::WANTS_REPORT),
        (c"IF_ABSENT", write::IF_ABSENT),
        (c"REPLACES", put::REPLACES),
        (c"EVICTS", put::EVICTS),
        (c"AS_PREDICTED", write::AS_PREDICTED),
        (c"UNMET", write::UNMET),
    ]);
    for (name, signature, addresses) in functions {
        push_entry_point(lua, format_args!("{signature}"), addresses);
        lua.set_field(table, name);
    }
    lua.push_string(HEADER_DECLARATION.as_bytes());
    lua.set_field(table, c"header");
}
