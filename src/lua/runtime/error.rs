//! Raising Lua errors, and stopping Rust panics before they reach the host.
//!
//! An error is an ordinary string that starts with the file and line of the user's call, as the errors of Lua's
//! own libraries do. Some methods are written in Lua, so finding that line means skipping the module's own frames.
//!
//! Raising an error skips Rust's destructors, so a `String` would leak. Messages are therefore formatted into a
//! buffer on the stack, which limits their length.

use std::ffi::c_int;
use std::fmt::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use mlua::ffi;

use super::stack::Stack;
use super::state::PerState;

/// The capacity of a [`MessageBuffer`], in bytes. It must be enough for the longest message of the module.
const MAX_MESSAGE_BYTES: usize = 384;

/// The longest string that an error message quotes, in bytes. Longer ones would crowd out the rest of the message.
const MAX_QUOTED_BYTES: usize = 40;

/// Raises a Lua error. After the [`Stack`], it takes the same arguments as `format!`.
macro_rules! raise {
    ($lua:expr, $($message:tt)*) => {
        $crate::runtime::error::raise($lua, format_args!($($message)*))
    };
}

/// Formatted text that needs no destructor. The text ends before the first piece that does not fit.
struct MessageBuffer {
    bytes: [u8; MAX_MESSAGE_BYTES],
    length: usize,
}

impl Write for MessageBuffer {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let length = text.len().min(MAX_MESSAGE_BYTES - self.length);
        self.bytes[self.length..][..length].copy_from_slice(&text.as_bytes()[..length]);
        self.length += length;
        if length == text.len() { Ok(()) } else { Err(fmt::Error) }
    }
}

impl MessageBuffer {
    fn format(text: fmt::Arguments) -> Self {
        let mut buffer = Self { bytes: [0; MAX_MESSAGE_BYTES], length: 0 };
        let _ = buffer.write_fmt(text);
        buffer
    }

    fn push(&self, lua: Stack) {
        lua.push_string(&self.bytes[..self.length]);
    }
}

/// Pushes formatted text of up to [`MAX_MESSAGE_BYTES`] as a Lua string. May raise.
pub fn push_formatted(lua: Stack, text: fmt::Arguments) {
    MessageBuffer::format(text).push(lua);
}

/// Raises the error `file:line: lru: message`, where the position is that of the user's call.
#[cold]
#[inline(never)]
pub fn raise(lua: Stack, message: fmt::Arguments) -> ! {
    // Format before anything is pushed, because the message may refer to values by their stack index.
    let message = MessageBuffer::format(format_args!("lru: {message}"));
    let mut level = 1;
    // Skip the module's own Lua functions, and any C function that one of them called, such as `pcall`.
    while is_internal_frame(lua, level) || (is_c_frame(lua, level) && is_internal_frame(lua, level + 1)) {
        level += 1;
    }
    lua.push_position(level);
    message.push(lua);
    lua.concat(2);
    lua.throw()
}

/// Returns whether the function at this level of the call stack is in a file that called [`hide_file_in_errors`].
fn is_internal_frame(lua: Stack, level: c_int) -> bool {
    let top = lua.top();
    PerState::InternalSources.push(lua);
    let mut is_internal = false;
    if lua.push_source(level) {
        lua.raw_get(-2);
        is_internal = lua.is_true(-1);
    }
    lua.set_top(top);
    is_internal
}

/// Returns whether the function at this level of the call stack is a C function.
fn is_c_frame(lua: Stack, level: c_int) -> bool {
    let top = lua.top();
    let is_c = lua.push_source(level) && lua.string(-1) == Some(b"=[C]");
    lua.set_top(top);
    is_c
}

/// Raises the error for a method whose first argument is not a cache, as in `cache.get(key)`.
#[cold]
pub fn raise_bad_self(lua: Stack) -> ! {
    let is_table = lua.type_of(1) == ffi::LUA_TTABLE;
    let hint = if is_table {
        ", on the cache itself rather than a table that wraps, copies or inherits it"
    } else {
        ""
    };
    raise!(lua, "self must be a cache, got {}; call methods with a colon{hint}", Described(lua, 1))
}

/// `core.fail(message)` lets the module's Lua files raise an error in the same form as [`raise()`].
pub fn fail(lua: Stack) -> c_int {
    raise!(lua, "{}", MaybeUtf8(lua.string(1).unwrap_or_default()))
}

/// Shows bytes as text, with escapes for those that are not UTF-8.
struct MaybeUtf8<'a>(&'a [u8]);

impl fmt::Display for MaybeUtf8<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .utf8_chunks()
            .try_for_each(|chunk| write!(f, "{}{}", chunk.valid(), chunk.invalid().escape_ascii()))
    }
}

/// `core.hide_file_in_errors()` marks the calling file as part of the module, so that no error points at it.
pub fn hide_file_in_errors(lua: Stack) -> c_int {
    PerState::InternalSources.push(lua);
    if lua.push_source(1) {
        lua.push_bool(true);
        lua.raw_set(-3);
    }
    0
}

/// Runs `work`, and returns `None` if it panics.
///
/// `work` must not raise a Lua error, because LuaJIT's errors cannot unwind through `catch_unwind`.
#[inline(always)]
pub fn catch_panic<R>(work: impl FnOnce() -> R) -> Option<R> {
    catch_unwind(AssertUnwindSafe(work)).ok()
}

/// Displays the value at a stack index in an error message. A number or a short string is shown as it is, and
/// any other value by the name of its type.
pub struct Described(pub Stack, pub c_int);

impl fmt::Display for Described {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(lua, index) = *self;
        match lua.type_of(index) {
            ffi::LUA_TNUMBER => Number(lua.to_float(index)).fmt(f),
            ffi::LUA_TSTRING if lua.text(index).len() <= MAX_QUOTED_BYTES => {
                write!(f, "\"{}\"", lua.text(index).escape_ascii())
            }
            ffi::LUA_TNONE => f.write_str("nil"),
            _ => f.write_str(lua.type_name(index)),
        }
    }
}

/// Displays a number as a Lua user expects it: a whole number has no `.0`, and a very large or very small one has
/// an exponent in place of hundreds of digits.
pub struct Number(pub f64);

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.fract() == 0.0 && self.0.abs() < 1e16 {
            write!(f, "{}", self.0)
        } else {
            write!(f, "{:?}", self.0)
        }
    }
}
