//! The methods, as C functions. Each returns how many results it left on the stack.

pub mod iterate;
mod manage;
mod read;
mod resty;
pub mod write;

use std::ffi::CStr;

use mlua::ffi::lua_CFunction;

type Functions = &'static [(&'static CStr, lua_CFunction)];

pub const METHODS: Functions = &[
    (c"get", c_function!(read::get)),
    (c"peek", c_function!(read::peek)),
    (c"has", c_function!(read::has)),
    (c"get_stale", c_function!(read::get_stale)),
    (c"ttl", c_function!(read::ttl)),
    (c"oldest", c_function!(read::oldest)),
    (c"set", c_function!(write::set)),
    (c"put", c_function!(write::put)),
    (c"delete", c_function!(write::delete)),
    (c"touch", c_function!(write::touch)),
    (c"take", c_function!(write::take)),
    (c"take_oldest", c_function!(write::take_oldest)),
    (c"pairs", c_function!(iterate::pairs)),
    (c"keys", c_function!(iterate::keys)),
    (c"count", c_function!(manage::count)),
    (c"bytes", c_function!(manage::bytes)),
    (c"capacity", c_function!(manage::capacity)),
    (c"purge", c_function!(manage::purge)),
    (c"resize", c_function!(manage::resize)),
    (c"clear", c_function!(manage::clear)),
    (c"stats", c_function!(manage::stats)),
    (c"reset_stats", c_function!(manage::reset_stats)),
];

pub const METAMETHODS: Functions = &[
    (c"__pairs", c_function!(iterate::pairs)),
    (c"__len", c_function!(manage::count)),
    (c"__close", c_function!(manage::clear)),
    (c"__tostring", c_function!(manage::describe)),
    (c"__gc", c_function!(super::userdata::finalize_cache)),
];

pub const RESTY: Functions = &[
    (c"new", c_function!(resty::new)),
    (c"refuse_self", c_function!(super::userdata::refuse_self)),
    (c"get", c_function!(resty::get)),
    (c"set", c_function!(resty::set)),
    (c"delete", c_function!(resty::delete)),
    (c"get_keys", c_function!(resty::get_keys)),
];
