//! A Lua value as bytes. It calls nothing that may raise, so no finalizer can change a table meanwhile.

use std::ffi::c_int;
use std::fmt;

use mlua::ffi;

use crate::runtime::error::Described;
use crate::runtime::stack::Stack;
use lru_core::Error;
use lru_shared::codec::{Encoded, Item, Writer};

pub const DEEPEST: c_int = 100;

/// Anything but a table that can be shared. A string must stay on the stack while it is used.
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

/// Why a value cannot be shared. The part at fault is on top of the stack.
#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    Type,
    Cycle,
    Depth,
    Other(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

/// From `root` up, the stack holds each table that is being walked, and then its current key.
#[derive(Clone, Copy)]
pub struct Encoder {
    lua: Stack,
    root: c_int,
}

impl Encoder {
    /// Pushes a copy of the value. May raise.
    pub fn new(lua: Stack, value: c_int) -> Self {
        if lua.type_of(value) == ffi::LUA_TTABLE && !lua.make_room(2 * DEEPEST + ffi::LUA_MINSTACK) {
            raise!(lua, "{}", Error::OutOfMemory);
        }
        lua.push_copy(value);
        Self { lua, root: lua.top() }
    }

    /// Gives up past `most` bytes: a table that holds another many times can stand for any number.
    pub fn encode(self, flags: u32, most: usize, scratch: &mut Writer) -> Result<Encoded<'_>, Fault> {
        if let Some(item) = scalar(self.lua, self.root) {
            return Ok(Encoded::new(item, flags));
        }
        scratch.reset();
        self.write_top(most, scratch)?;
        Ok(scratch.encoded())
    }

    fn write_top(self, most: usize, writer: &mut Writer) -> Result<(), Fault> {
        let (lua, table) = (self.lua, self.lua.top());
        if writer.encoded().length() > most {
            return Err(Error::TooLarge.into());
        } else if let Some(item) = scalar(lua, table) {
            return Ok(writer.push(item).map(drop)?);
        } else if lua.type_of(table) != ffi::LUA_TTABLE {
            return Err(Fault::Type);
        } else if (self.root..table).step_by(2).any(|outer| lua.raw_equal(outer, table)) {
            return Err(Fault::Cycle);
        } else if table - self.root >= 2 * DEEPEST {
            return Err(Fault::Depth);
        }
        let (mut items, mut pairs) = (0, 0);
        let position = writer.push(Item::Table { items, pairs })?;
        lua.push_nil();
        while lua.next(table) {
            if pairs == 0 && lua.number(-2) == Some(f64::from(items + 1)) {
                items += 1;
            } else {
                pairs += 1;
                self.write_key(table, most, writer)?;
            }
            self.write_top(most, writer)?;
            lua.pop(1);
        }
        writer.correct(position, items, pairs);
        Ok(())
    }

    fn write_key(self, table: c_int, most: usize, writer: &mut Writer) -> Result<(), Fault> {
        let lua = self.lua;
        if let Some(item) = scalar(lua, -2) {
            return Ok(writer.push(item).map(drop)?);
        }
        lua.pop(1);
        lua.push_copy(-1);
        self.write_top(most, writer)?;
        lua.raw_get(table);
        Ok(())
    }

    #[cold]
    pub fn refuse(self, fault: Fault) -> ! {
        let (lua, top) = (self.lua, self.lua.top());
        let path = Path(self, top);
        match fault {
            Fault::Type => raise!(lua, "a {} cannot be shared, at {path}", lua.type_name(top)),
            Fault::Cycle => raise!(lua, "a cycle cannot be shared, at {path}"),
            Fault::Depth => raise!(lua, "tables nested more than {DEEPEST} deep cannot be shared, at {path}"),
            Fault::Other(error) => raise!(lua, "{error}"),
        }
    }
}

/// The way from the root to the value at an index.
struct Path(Encoder, c_int);

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(Encoder { lua, root }, top) = *self;
        f.write_str("value")?;
        for key in (root + 1..top).step_by(2) {
            let is_name = |text: &&[u8]| {
                text.first().is_some_and(|first| !first.is_ascii_digit())
                    && text.iter().all(|&byte| byte == b'_' || byte.is_ascii_alphanumeric())
            };
            match lua.string(key).filter(is_name) {
                Some(name) => write!(f, ".{}", name.escape_ascii())?,
                None if lua.type_of(key) == ffi::LUA_TBOOLEAN => write!(f, "[{}]", lua.is_true(key))?,
                None if scalar(lua, key).is_none() => write!(f, "[a key that is a {}]", lua.type_name(key))?,
                None => write!(f, "[{}]", Described(lua, key))?,
            }
        }
        Ok(())
    }
}
