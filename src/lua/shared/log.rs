//! Writes to nginx's error log, and does nothing in other hosts.
//!
//! A merge or a reset can happen inside any call on a shared cache, including those that LuaJIT makes through its FFI,
//! where no Lua code may run. Asking after each call whether there is something to log would slow all of them. So this
//! calls the C function behind `ngx.errlog.raw_log`, which nginx's Lua modules export.

use std::ffi::{c_int, c_void};
use std::fmt;
use std::io::Write;

// These are nginx's `NGX_LOG_ERR` and `NGX_LOG_WARN`.
const ERROR: c_int = 4;
const WARNING: c_int = 5;

/// Messages are cut to this many bytes. They are built on the stack, so that logging does not allocate.
const MAX_MESSAGE_BYTES: usize = 1024;

/// The type of nginx's function. It takes a request, which may be null, a level, and a text with its length.
type RawLog = unsafe extern "C" fn(*mut c_void, c_int, *const u8, usize) -> c_int;

pub fn warning(message: fmt::Arguments) {
    log(WARNING, message);
}

pub fn error(message: fmt::Arguments) {
    log(ERROR, message);
}

fn log(level: c_int, message: fmt::Arguments) {
    let Some(raw_log) = find_raw_log() else { return };
    let mut text = [0; MAX_MESSAGE_BYTES];
    let mut rest = &mut text[..];
    let _ = write!(rest, "lru: {message}");
    let length = MAX_MESSAGE_BYTES - rest.len();
    // SAFETY: without a request it uses the main log, and it reads only `length` bytes.
    unsafe { raw_log(std::ptr::null_mut(), level, text.as_ptr(), length) };
}

/// Looks the function up in the running program, which has it only if it is nginx with a Lua module.
#[cfg(unix)]
fn find_raw_log() -> Option<RawLog> {
    [c"ngx_http_lua_ffi_raw_log", c"ngx_stream_lua_ffi_raw_log"].into_iter().find_map(|name| {
        // SAFETY: the name is a C string, and a function of that name has this type. Null becomes `None`.
        unsafe {
            std::mem::transmute::<*mut c_void, Option<RawLog>>(libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()))
        }
    })
}

#[cfg(not(unix))]
fn find_raw_log() -> Option<RawLog> {
    None
}
