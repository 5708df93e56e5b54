//! Turns a Lua value into the bytes that a shared cache stores. [`lru_shared::codec`] defines the format.
//!
//! A string, number or boolean needs no buffer. A table is walked depth first with raw access, and written to the
//! handle's scratch buffer. The walk makes no call that can raise an error or run a finalizer, so nothing can change
//! the table or use the buffer meanwhile. An error is therefore returned first, and raised later.
//!
//! Metatables are not stored, and a table that occurs twice is stored twice.

use std::ffi::c_int;
use std::fmt;

use mlua::ffi;

use crate::runtime::error::Described;
use crate::runtime::stack::Stack;
use lru_core::Error;
use lru_shared::codec::{Encoded, Item, Writer};

/// The deepest nesting of tables that can be shared. It bounds the recursion of encoding and decoding.
pub const MAX_DEPTH: c_int = 100;

/// Returns the value at `index` if it is a string, number, boolean or light userdata. A string must stay on the
/// stack while the result is used.
#[inline]
pub fn scalar<'a>(lua: Stack, index: c_int) -> Option<Item<'a>> {
    match lua.type_of(index) {
        ffi::LUA_TSTRING => Some(Item::Text(lua.text(index))),
        ffi::LUA_TNUMBER if lua.is_integer(index) => {
            lua.to_integer(index).map(|integer| Item::Integer(integer as _))
        }
        ffi::LUA_TNUMBER => Some(Item::Float(lua.to_float(index))),
        ffi::LUA_TBOOLEAN => Some(Item::Boolean(lua.is_true(index))),
        ffi::LUA_TLIGHTUSERDATA => Some(match lua.userdata::<u8>(index).expose_provenance() {
            0 => Item::Null,
            address => Item::Pointer(address as u64),
        }),
        _ => None,
    }
}

/// Why a value cannot be stored. The part that caused the error is left on top of the stack.
#[derive(Clone, Copy, PartialEq)]
pub enum EncodeError {
    /// The value contains a function, a coroutine or another type that cannot be copied.
    UnsupportedType,
    /// A table contains itself.
    Cycle,
    /// Tables are nested more than [`MAX_DEPTH`] deep.
    TooDeep,
    /// The value is too large, or there is no memory for it.
    Cache(Error),
}

impl From<Error> for EncodeError {
    fn from(error: Error) -> Self {
        Self::Cache(error)
    }
}

/// Encodes one value.
///
/// From `root` upwards, the Lua stack holds each table that is being walked, followed by its current key. That is
/// enough to detect a cycle, and to say where in the value an error is.
#[derive(Clone, Copy)]
pub struct Encoder {
    lua: Stack,
    /// The stack index of the value.
    root: c_int,
}

impl Encoder {
    /// Pushes the value at index `value` again, and reserves the stack space that the walk needs. May raise.
    pub fn new(lua: Stack, value: c_int) -> Self {
        if lua.type_of(value) == ffi::LUA_TTABLE && !lua.make_room(2 * MAX_DEPTH + ffi::LUA_MINSTACK) {
            raise!(lua, "{}", Error::OutOfMemory);
        }
        lua.push_copy(value);
        Self { lua, root: lua.top() }
    }

    /// Encodes the value. Only a scalar can have `flags`.
    ///
    /// It gives up on a table after `max_bytes`, because a small table that refers to another many times can have
    /// an encoding of any size.
    pub fn encode(
        self,
        flags: u32,
        max_bytes: usize,
        scratch: &mut Writer,
    ) -> Result<Encoded<'_>, EncodeError> {
        if let Some(item) = scalar(self.lua, self.root) {
            return Ok(Encoded::new(item, flags));
        }
        scratch.reset();
        self.write_top(max_bytes, scratch)?;
        Ok(scratch.encoded())
    }

    /// Appends the value on top of the stack, and leaves it there.
    fn write_top(self, max_bytes: usize, writer: &mut Writer) -> Result<(), EncodeError> {
        let lua = self.lua;
        let top = lua.top();
        if writer.encoded().length() > max_bytes {
            return Err(Error::TooLarge.into());
        }
        if let Some(item) = scalar(lua, top) {
            writer.push(item)?;
            return Ok(());
        }
        if lua.type_of(top) != ffi::LUA_TTABLE {
            return Err(EncodeError::UnsupportedType);
        }
        let table = top;
        if (self.root..table).step_by(2).any(|outer| lua.raw_equal(outer, table)) {
            return Err(EncodeError::Cycle);
        }
        if table - self.root >= 2 * MAX_DEPTH {
            return Err(EncodeError::TooDeep);
        }
        // While the keys come as 1, 2, 3 and so on, only their values are written, as `items`. All the rest are
        // `pairs`. Both counts are filled in at the end.
        let mut items = 0;
        let mut pairs = 0;
        let position = writer.push(Item::Table { items, pairs })?;
        lua.push_nil();
        while lua.next(table) {
            if pairs == 0 && lua.number(-2) == Some(f64::from(items + 1)) {
                items += 1;
            } else {
                pairs += 1;
                self.write_key(table, max_bytes, writer)?;
            }
            self.write_top(max_bytes, writer)?;
            lua.pop(1);
        }
        writer.set_table_counts(position, items, pairs);
        Ok(())
    }

    /// Appends the current key of `table`. The key and its value are on top of the stack, before and afterwards.
    fn write_key(self, table: c_int, max_bytes: usize, writer: &mut Writer) -> Result<(), EncodeError> {
        let lua = self.lua;
        if let Some(item) = scalar(lua, -2) {
            writer.push(item)?;
            return Ok(());
        }
        // Walk the key in its value's place, to keep the layout of the stack, and then look the value up again.
        lua.pop(1);
        lua.push_copy(-1);
        self.write_top(max_bytes, writer)?;
        lua.raw_get(table);
        Ok(())
    }

    /// Raises an error that [`Self::encode`] returned. The stack must be as that left it.
    #[cold]
    pub fn raise(self, error: EncodeError) -> ! {
        let lua = self.lua;
        let top = lua.top();
        let path = Path { encoder: self, top };
        match error {
            EncodeError::UnsupportedType => {
                raise!(lua, "a {} cannot be shared, at {path}", lua.type_name(top))
            }
            EncodeError::Cycle => raise!(lua, "a cycle cannot be shared, at {path}"),
            EncodeError::TooDeep => {
                raise!(lua, "tables nested more than {MAX_DEPTH} deep cannot be shared, at {path}")
            }
            EncodeError::Cache(error) => raise!(lua, "{error}"),
        }
    }
}

/// Returns whether a key can be shown after a dot.
fn is_identifier(text: &[u8]) -> bool {
    text.first().is_some_and(|first| !first.is_ascii_digit())
        && text.iter().all(|&byte| byte == b'_' || byte.is_ascii_alphanumeric())
}

/// Shows the keys that lead from the root to the value at the stack index `top`, as in `value.users[3]`.
struct Path {
    encoder: Encoder,
    top: c_int,
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Encoder { lua, root } = self.encoder;
        f.write_str("value")?;
        for key in (root + 1..self.top).step_by(2) {
            match lua.string(key) {
                Some(name) if is_identifier(name) => write!(f, ".{}", name.escape_ascii())?,
                _ if lua.type_of(key) == ffi::LUA_TBOOLEAN => write!(f, "[{}]", lua.is_true(key))?,
                _ if scalar(lua, key).is_none() => write!(f, "[a key that is a {}]", lua.type_name(key))?,
                _ => write!(f, "[{}]", Described(lua, key))?,
            }
        }
        Ok(())
    }
}
