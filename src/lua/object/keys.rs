//! Converts Lua keys to the core's 64-bit keys. Two keys are equal exactly when they are the same key of a
//! Lua table.
//!
//! | Lua key | The core's key |
//! | --- | --- |
//! | a number | its own bits |
//! | an interned string | its address, which is stable while the value slot keeps the string alive |
//! | any other string | a hash of its text; a match is confirmed by comparing the strings |
//! | anything else (an *object key*) | a serial number, from a table with weak keys |
//!
//! An address would not do for an object key. LuaJIT cannot compile taking one, and a policy that remembers
//! evicted keys would mistake a new object for a dead one at the same address. The price of serial numbers is
//! a table lookup in each call, and an occasional sweep of that table.

use std::ffi::c_int;

use mlua::ffi;

use super::handle::{Field, SELF, This};
use super::header::ValueSlot;
use super::store::Store;
use crate::runtime::stack::Stack;
use crate::runtime::state::PerState;
use lru_core::{Key, KeyKind, LookupKey};

/// The stack index of the key in every method that takes one.
pub const KEY: c_int = 2;

/// The key of nil, and of an object without a serial number. Those start at 1, so no entry has this key.
const NO_SERIAL: Key = Key { kind: KeyKind::Serial, bits: 0 };

/// Returns the core's key for a serial number.
pub fn serial_key(serial: f64) -> Key {
    Key::new(KeyKind::Serial, serial.to_bits())
}

/// The Lua key at the stack index [`KEY`], in the form in which the core can look it up.
#[derive(Clone, Copy)]
pub struct LuaKey {
    lua: Stack,
    key: Key,
}

impl LookupKey<ValueSlot> for LuaKey {
    fn key(&self) -> Key {
        self.key
    }

    fn text(&self) -> &[u8] {
        self.lua.text(KEY)
    }

    #[inline(never)]
    fn matches_entry(&self, slot: ValueSlot) -> bool {
        let lua = self.lua;
        lua.push_user_table(SELF);
        lua.push_item(-1, Field::Keys as c_int);
        lua.push_item(-1, slot.key);
        let same = lua.raw_equal(-1, KEY);
        lua.pop(3);
        same
    }
}

impl LuaKey {
    /// Converts the key for a read. Nil, NaN and an object that was never written become keys that no entry
    /// has.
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

    /// Converts the key for a write. It raises for nil and NaN, and gives a new object its serial number.
    #[inline(always)]
    pub fn write(this: This) -> Self {
        let mut key = Self::read(this);
        key.check();
        if key.key.kind == KeyKind::Serial {
            key.key = assign_serial(this, key.key);
        }
        key
    }

    /// Calls `work` if the fast paths can take this key, and otherwise returns `None`. They take the keys
    /// that can be compared without Lua, and for which [`Self::write`] would give the same result as `read`.
    ///
    /// Each arm builds the key again with a constant kind, so that `work` is compiled once for each kind.
    #[inline(always)]
    pub fn with_fast_key<R>(self, work: impl FnOnce(Key) -> Option<R>) -> Option<R> {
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

    /// Raises if the key is nil or NaN, which cannot be the key of an entry.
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

/// Looks up the serial number of the object at `KEY`. The result is `NO_SERIAL` if it has none.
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

/// Makes sure that the object at `KEY` has a serial number. `known` is the result of an earlier lookup.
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

/// Returns how many serial numbers may be given out before the next sweep, if the last one kept `known_keys`.
///
/// The interval grows with the table, so sweeping takes constant time for each key on average. A key that was
/// removed keeps its number meanwhile, which makes writing it again cheap.
pub fn serials_until_sweep(known_keys: usize) -> i64 {
    (4 * known_keys + 1024) as i64
}

/// Forgets the serial numbers of keys that have no entry and that the policy does not remember. It may raise.
pub fn sweep_serials(this: This) {
    let lua = this.lua;
    let top = lua.top();
    let new = PerState::WeakKeysMetatable.push_instance(lua);
    // The old table goes just above the new one, at `new + 1`.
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
        store.slots.advance_epoch();
    });
    lua.set_top(top);
}

/// Finds out which strings this runtime interns, and returns the length in bytes that they are all below. It
/// may raise.
pub fn interned_below(lua: Stack) -> usize {
    /// The longest string that a standard build of Lua 5.2 or later interns.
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
