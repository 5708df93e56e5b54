//! Errors: plain strings at the caller's line, made without Rust's heap.

use std::ffi::c_int;
use std::fmt::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use mlua::ffi;

use super::stack::Stack;
use super::state::PerState;

macro_rules! raise {
    ($lua:expr, $($message:tt)*) => {
        $crate::runtime::error::raise($lua, format_args!($($message)*))
    };
}

/// Text on the stack, which a Lua error may jump over. What does not fit is cut.
struct Buffer {
    bytes: [u8; 384],
    length: usize,
}

impl Write for Buffer {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let room = self.bytes.get_mut(self.length..self.length + text.len()).ok_or(fmt::Error)?;
        room.copy_from_slice(text.as_bytes());
        self.length += text.len();
        Ok(())
    }
}

impl Buffer {
    fn of(text: fmt::Arguments) -> Self {
        let mut buffer = Self { bytes: [0; 384], length: 0 };
        let _ = buffer.write_fmt(text);
        buffer
    }

    fn push(&self, lua: Stack) {
        lua.push_string(&self.bytes[..self.length]);
    }
}

pub fn push_formatted(lua: Stack, text: fmt::Arguments) {
    Buffer::of(text).push(lua);
}

#[cold]
#[inline(never)]
pub fn raise(lua: Stack, message: fmt::Arguments) -> ! {
    // First, because the message may show values by their place on the stack.
    let message = Buffer::of(format_args!("lru: {message}"));
    let mut level = 1;
    // One of them may have called through `pcall`.
    while is_own_frame(lua, level) || (is_c_frame(lua, level) && is_own_frame(lua, level + 1)) {
        level += 1;
    }
    lua.push_position(level);
    message.push(lua);
    lua.concat(2);
    lua.throw()
}

/// Whether a frame belongs to one of the module's own Lua files, which are not the caller.
fn is_own_frame(lua: Stack, level: c_int) -> bool {
    let top = lua.top();
    PerState::OwnSources.push(lua);
    let own = lua.push_source(level) && {
        lua.raw_get(-2);
        lua.is_true(-1)
    };
    lua.set_top(top);
    own
}

fn is_c_frame(lua: Stack, level: c_int) -> bool {
    let top = lua.top();
    let is_c = lua.push_source(level) && lua.string(-1) == Some(b"=[C]");
    lua.set_top(top);
    is_c
}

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

/// `core.fail(message)`: raises an error of the module's Lua files.
pub fn fail(lua: Stack) -> c_int {
    raise!(lua, "{}", lua.string(1).and_then(|text| str::from_utf8(text).ok()).unwrap_or_default())
}

/// `core.hide_file_in_errors()`: errors will skip the frames of the file that calls it.
pub fn hide_file_in_errors(lua: Stack) -> c_int {
    PerState::OwnSources.push(lua);
    if lua.push_source(1) {
        lua.push_bool(true);
        lua.raw_set(-3);
    }
    0
}

/// Stops a panic. `work` must not raise: LuaJIT's errors cannot pass through here.
#[inline(always)]
pub fn catch_panic<R>(work: impl FnOnce() -> R) -> Option<R> {
    catch_unwind(AssertUnwindSafe(work)).ok()
}

/// Shows a value that was refused: a number or a short string as it is, else its type.
pub struct Described(pub Stack, pub c_int);

impl fmt::Display for Described {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(lua, index) = *self;
        match lua.type_of(index) {
            ffi::LUA_TNUMBER => Number(lua.to_float(index)).fmt(f),
            ffi::LUA_TSTRING if lua.text(index).len() <= 40 => {
                write!(f, "\"{}\"", lua.text(index).escape_ascii())
            }
            ffi::LUA_TNONE => f.write_str("nil"),
            _ => f.write_str(lua.type_name(index)),
        }
    }
}

/// Shows a number without the hundreds of digits that Rust gives a very large or small one.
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
