//! Loads and stores the contents of value slots, in the two Lua tables that keep keys and values alive.
//!
//! Every slot exists in both tables from the moment it is created, and holds `false` while it is vacant. So
//! reading, filling and clearing a slot never allocates, and can neither fail nor run a finalizer.

use std::ffi::c_int;

use super::handle::{Field, SELF, This};
use super::header::ValueSlot;
use super::store::KeyedSlot;
use crate::runtime::stack::{REGISTRY, Stack};
use lru_core::KeyKind;

/// The stack indexes of the table of keys and the table of values. Shrinking replaces the tables, so these
/// are valid only until the next call that may run Lua code.
#[derive(Clone, Copy)]
pub struct SlotTables {
    pub lua: Stack,
    pub keys: c_int,
    pub values: c_int,
}

impl SlotTables {
    /// Pushes the tables, which takes up to three places on the stack. `top` must be the present top of the
    /// stack; a caller that knows it saves a call.
    pub fn push_above(this: This, top: c_int) -> Self {
        let lua = this.lua;
        let fields = top + 1;
        lua.push_user_table(SELF);
        lua.push_item(fields, Field::Keys as c_int);
        if this.with(|store| store.registry_keys.is_some()) {
            return Self { lua, keys: fields + 1, values: REGISTRY };
        }
        lua.push_item(fields, Field::Values as c_int);
        Self { lua, keys: fields + 1, values: fields + 2 }
    }

    /// Pushes the tables, which takes up to three places on the stack.
    pub fn push(this: This) -> Self {
        Self::push_above(this, this.lua.top())
    }

    /// Pushes an entry's key. A number is rebuilt from the core's key, because it may not be in the slot.
    pub fn push_key(self, (key, slot): KeyedSlot) {
        match key.kind {
            KeyKind::Integer => self.lua.push_integer(key.bits as _),
            KeyKind::Float => self.lua.push_float(f64::from_bits(key.bits)),
            _ => self.lua.push_item(self.keys, slot.key),
        }
    }

    pub fn push_key_and_value(self, keyed_slot: KeyedSlot) {
        self.push_key(keyed_slot);
        self.push_value(keyed_slot.1);
    }

    pub fn push_value(self, slot: ValueSlot) {
        self.lua.push_item(self.values, slot.value);
    }

    /// Pops a key into a slot.
    pub fn set_key(self, slot: ValueSlot) {
        self.lua.set_item(self.keys, slot.key);
    }

    /// Pops a value into a slot.
    pub fn set_value(self, slot: ValueSlot) {
        self.lua.set_item(self.values, slot.value);
    }

    /// Pushes the key and value of a slot that has been vacated, and clears the slot.
    pub fn push_and_clear(self, keyed_slot: KeyedSlot) {
        self.push_key_and_value(keyed_slot);
        self.clear(keyed_slot.1);
    }

    /// Releases the key and value of a slot to the garbage collector.
    pub fn clear(self, slot: ValueSlot) {
        self.lua.push_bool(false);
        self.set_key(slot);
        self.lua.push_bool(false);
        self.set_value(slot);
    }
}

/// Pushes the value of a slot, in the fewest calls. It may leave other things on the stack below the value.
pub fn push_value(this: This, slot: ValueSlot) {
    if this.with(|store| store.registry_keys.is_some()) {
        this.lua.push_item(REGISTRY, slot.value);
    } else {
        this.lua.push_user_table(SELF);
        this.lua.push_item(-1, Field::Values as c_int);
        this.lua.push_item(-1, slot.value);
    }
}

/// Stores the key and value at two stack indexes in a slot. It may leave other things on the stack.
#[inline(always)]
pub fn fill(this: This, slot: ValueSlot, key: c_int, value: c_int) {
    let lua = this.lua;
    if this.with(|store| store.slots.header.values_only) {
        lua.push_copy(value);
        return lua.set_item(REGISTRY, slot.value);
    }
    let tables = SlotTables::push(this);
    lua.push_copy(key);
    tables.set_key(slot);
    lua.push_copy(value);
    tables.set_value(slot);
}
