//! Lua's keys as the core's keys, equal exactly when they are the same key of a Lua table.
//!
//! Anything but a number or a string gets a serial number, from a table with weak keys. An address
//! would not do: LuaJIT cannot compile taking one, and history would mistake a new object for a
//! dead one that lay in the same place.

use std::ffi::c_int;

use mlua::ffi;

use super::cells::Cell;
use super::handle::{Field, SELF, This};
use super::store::Store;
use crate::runtime::stack::Stack;
use crate::runtime::state::PerState;
use lru_core::{Key, KeyKind, LookupKey};

/// Where a method finds its key on the stack.
pub const KEY: c_int = 2;

/// Serial numbers start at 1, so this key is never held.
const NO_SERIAL: Key = Key { kind: KeyKind::Serial, bits: 0 };

pub fn serial_key(serial: f64) -> Key {
    Key::new(KeyKind::Serial, serial.to_bits())
}

/// The key at `KEY`.
#[derive(Clone, Copy)]
pub struct LuaKey {
    lua: Stack,
    key: Key,
}

impl LookupKey<Cell> for LuaKey {
    fn key(&self) -> Key {
        self.key
    }

    fn text(&self) -> &[u8] {
        self.lua.text(KEY)
    }

    #[inline(never)]
    fn matches_entry(&self, cell: Cell) -> bool {
        let lua = self.lua;
        lua.push_user_table(SELF);
        lua.push_item(-1, Field::Keys as c_int);
        lua.push_item(-1, cell.key);
        let same = lua.raw_equal(-1, KEY);
        lua.pop(3);
        same
    }
}

impl LuaKey {
    /// For reading: nil, NaN and an object that was never written are keys that nothing has.
    #[inline(always)]
    pub fn read(this: This) -> Self {
        let lua = this.lua;
        let key = match lua.type_of(KEY) {
            ffi::LUA_TNUMBER => match lua.to_integer(KEY) {
                Some(integer) => Key::new(KeyKind::Integer, integer as u64),
                None => Key::float(lua.to_float(KEY)),
            },
            ffi::LUA_TSTRING => {
                let text = lua.text(KEY);
                this.with(|store| match text.len() {
                    length if length < store.interned_below => {
                        Key::new(KeyKind::Address, text.as_ptr() as u64)
                    }
                    _ => store.cache.hasher().digest(text),
                })
            }
            ffi::LUA_TNONE | ffi::LUA_TNIL => NO_SERIAL,
            _ => serial_of(this),
        };
        Self { lua, key }
    }

    /// For writing: refuses nil and NaN, and numbers a new object. May raise.
    #[inline(always)]
    pub fn write(this: This) -> Self {
        let mut key = Self::read(this);
        key.check();
        if key.key.kind == KeyKind::Serial {
            key.key = assign_serial(this, key.key);
        }
        key
    }

    /// Compiles `work` once for each kind of key that the plain read and write take. Those need no more of
    /// Lua, and `write` would give the same key.
    #[inline(always)]
    pub fn if_plain<R>(self, work: impl FnOnce(Key) -> Option<R>) -> Option<R> {
        match self.key.kind {
            KeyKind::Integer => work(Key::new(KeyKind::Integer, self.key.bits)),
            KeyKind::Address => work(Key::new(KeyKind::Address, self.key.bits)),
            KeyKind::Float if !self.is_nan() => work(Key::new(KeyKind::Float, self.key.bits)),
            _ => None,
        }
    }

    fn is_nan(self) -> bool {
        self.key.kind == KeyKind::Float && f64::from_bits(self.key.bits).is_nan()
    }

    /// Refuses what cannot be the key of an entry.
    pub fn check(self) {
        if self.is_nan() {
            raise!(self.lua, "key must not be NaN");
        }
        self.refuse_nil();
    }

    pub fn refuse_nil(self) {
        if self.key == NO_SERIAL && self.lua.is_nil(KEY) {
            raise!(self.lua, "key must not be nil");
        }
    }
}

#[inline(never)]
fn serial_of(this: This) -> Key {
    let lua = this.lua;
    lua.push_user_table(SELF);
    lua.push_item(-1, Field::Serials as c_int);
    lua.push_copy(KEY);
    lua.raw_get(-2);
    let serial = lua.to_float(-1);
    lua.pop(3);
    serial_key(serial)
}

#[inline(never)]
fn assign_serial(this: This, mut known: Key) -> Key {
    let lua = this.lua;
    if this.with(|store| store.is_sweep_due()) {
        sweep_serials(this);
        known = serial_of(this);
    }
    if known != NO_SERIAL {
        return known;
    }
    let serial = this.with(Store::next_serial);
    this.push_field(Field::Serials);
    lua.push_copy(KEY);
    lua.push_float(serial);
    lua.raw_set(-3);
    lua.pop(1);
    serial_key(serial)
}

/// A key that has left keeps its number for a while, which makes its return cheap.
pub fn serials_until_sweep(known_keys: usize) -> i64 {
    (4 * known_keys + 1024) as i64
}

/// Forgets the numbers of keys that are neither held nor in history. May raise.
pub fn sweep_serials(this: This) {
    let (lua, top) = (this.lua, this.lua.top());
    let new = PerState::WeakKeysMetatable.push_instance(lua);
    this.push_field(Field::Serials);
    let mut kept = 0;
    lua.push_nil();
    while lua.next(new + 1) {
        let key = serial_key(lua.to_float(-1));
        if this.with(|store| store.cache.knows_key(&key)) {
            lua.push_copy(-2);
            lua.push_copy(-2);
            lua.raw_set(new);
            kept += 1;
        }
        lua.pop(1);
    }
    this.set_field(Field::Serials, new);
    this.with(|store| {
        store.sweep_after = store.serial + serials_until_sweep(kept);
        store.cells.move_epoch();
    });
    lua.set_top(top);
}

/// Strings shorter than the result are interned, so their address identifies them. May raise.
pub fn interned_below(lua: Stack) -> usize {
    const USUAL_SHORT_STRING: [u8; 40] = [b'x'; 40];
    if cfg!(feature = "lua51") {
        return usize::MAX;
    }
    // The limit is a setting of Lua's build, and 5.5 has external strings, which are never interned.
    lua.push_string(&USUAL_SHORT_STRING);
    lua.push_string(&USUAL_SHORT_STRING);
    let interned = lua.text(-1).as_ptr() == lua.text(-2).as_ptr() && cfg!(not(feature = "lua55"));
    lua.pop(2);
    if interned { USUAL_SHORT_STRING.len() + 1 } else { 0 }
}
