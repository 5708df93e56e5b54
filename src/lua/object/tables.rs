//! The Lua side of cells: the two tables that keep keys and values alive.
//!
//! Every cell exists in both tables from the moment it is made, so reading, filling and clearing
//! one never allocates.

use std::ffi::c_int;

use super::cells::Cell;
use super::handle::{Field, SELF, This};
use super::store::Pair;
use crate::runtime::stack::{REGISTRY, Stack};
use lru_core::KeyKind;

/// The stack indexes of the two tables. Shrinking replaces them, so they are good only until the
/// next call that may raise.
#[derive(Clone, Copy)]
pub struct Tables {
    pub lua: Stack,
    pub keys: c_int,
    pub values: c_int,
}

impl Tables {
    /// Pushes up to three values above `top`, which must be the top of the stack.
    pub fn push_above(this: This, top: c_int) -> Self {
        let (lua, fields) = (this.lua, top + 1);
        lua.push_user_table(SELF);
        lua.push_item(fields, Field::Keys as c_int);
        if this.with(|store| store.registry_keys.is_some()) {
            return Self { lua, keys: fields + 1, values: REGISTRY };
        }
        lua.push_item(fields, Field::Values as c_int);
        Self { lua, keys: fields + 1, values: fields + 2 }
    }

    pub fn push(this: This) -> Self {
        Self::push_above(this, this.lua.top())
    }

    pub fn push_key(self, (key, cell): Pair) {
        match key.kind {
            KeyKind::Integer => self.lua.push_integer(key.bits as _),
            KeyKind::Float => self.lua.push_float(f64::from_bits(key.bits)),
            _ => self.lua.push_item(self.keys, cell.key),
        }
    }

    pub fn push_pair(self, pair: Pair) {
        self.push_key(pair);
        self.push_value(pair.1);
    }

    pub fn push_value(self, cell: Cell) {
        self.lua.push_item(self.values, cell.value);
    }

    /// Pops the key.
    pub fn set_key(self, cell: Cell) {
        self.lua.set_item(self.keys, cell.key);
    }

    /// Pops the value.
    pub fn set_value(self, cell: Cell) {
        self.lua.set_item(self.values, cell.value);
    }

    /// Pushes the key and value of a cell that has been vacated, and clears it.
    pub fn hand_over(self, pair: Pair) {
        self.push_pair(pair);
        self.clear(pair.1);
    }

    pub fn clear(self, cell: Cell) {
        self.lua.push_bool(false);
        self.set_key(cell);
        self.lua.push_bool(false);
        self.set_value(cell);
    }
}

/// Pushes the value of a cell, perhaps with other things under it.
pub fn push_value(this: This, cell: Cell) {
    if this.with(|store| store.registry_keys.is_some()) {
        this.lua.push_item(REGISTRY, cell.value);
    } else {
        this.lua.push_user_table(SELF);
        this.lua.push_item(-1, Field::Values as c_int);
        this.lua.push_item(-1, cell.value);
    }
}

/// Stores the key and value at two stack indexes in a cell. It may leave other things on the stack.
#[inline(always)]
pub fn fill(this: This, cell: Cell, key: c_int, value: c_int) {
    let lua = this.lua;
    if this.with(|store| store.cells.header.values_only) {
        lua.push_copy(value);
        return lua.set_item(REGISTRY, cell.value);
    }
    let tables = Tables::push(this);
    lua.push_copy(key);
    tables.set_key(cell);
    lua.push_copy(value);
    tables.set_value(cell);
}
