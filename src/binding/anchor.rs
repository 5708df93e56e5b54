//! The Lua side of cells: the two tables that keep keys and values alive.
//!
//! Every cell exists in both tables from the moment it is made, so reading, filling and clearing
//! one never allocates.

use std::ffi::c_int;

use mlua::ffi;

use super::collector::pace_collector;
use super::host::Shared;
use super::methods::iterate::close_abandoned_loops;
use super::stack::{REGISTRY, Stack};
use super::store::{Cell, Pair, Store};
use super::userdata::{Field, SELF, This};
use super::{keys, registry};
use crate::{Error, Kind};

/// Cells are added in steps that double from the first of these to the second.
const MIN_GROWTH: usize = 8;
const MAX_GROWTH: usize = 1024;
/// About what an entry takes on the Rust side of a small cache.
const RUST_BYTES_PER_CELL: usize = 128;

/// The stack indexes of the two tables. Shrinking replaces them, so they are good only until the
/// next call that may raise.
#[derive(Clone, Copy)]
pub struct Tables {
    lua: Stack,
    keys: c_int,
    values: c_int,
}

impl Tables {
    /// Pushes up to three values above `top`, which must be the top of the stack.
    #[inline]
    pub fn push_above(this: This, top: c_int) -> Self {
        let (lua, own) = (this.lua, top + 1);
        lua.push_user_table(SELF);
        lua.push_item(own, Field::Keys as c_int);
        if this.with(|store| store.registry_keys.is_some()) {
            return Self { lua, keys: own + 1, values: REGISTRY };
        }
        lua.push_item(own, Field::Values as c_int);
        Self { lua, keys: own + 1, values: own + 2 }
    }

    pub fn push(this: This) -> Self {
        Self::push_above(this, this.lua.top())
    }

    pub fn push_key(self, (key, cell): Pair) {
        match key.kind {
            Kind::Integer => self.lua.push_integer(key.bits as _),
            Kind::Float => self.lua.push_float(f64::from_bits(key.bits)),
            _ => self.lua.push_item(self.keys, cell.key),
        }
    }

    pub fn push_pair(self, pair: Pair) {
        self.push_key(pair);
        self.push_value(pair.1);
    }

    fn push_value(self, cell: Cell) {
        self.lua.push_item(self.values, cell.value);
    }

    /// Pops the key.
    #[inline]
    fn set_key(self, cell: Cell) {
        self.lua.set_item(self.keys, cell.key);
    }

    /// Pops the value.
    #[inline]
    fn set_value(self, cell: Cell) {
        self.lua.set_item(self.values, cell.value);
    }

    pub fn clear(self, cell: Cell) {
        self.lua.push_bool(false);
        self.set_key(cell);
        self.lua.push_bool(false);
        self.set_value(cell);
    }
}

/// Pushes the value of a cell, perhaps with other things under it.
#[inline]
pub fn push_value(this: This, cell: Cell) {
    if this.with(|store| store.registry_keys.is_some()) {
        this.lua.push_item(REGISTRY, cell.value);
    } else {
        this.lua.push_user_table(SELF);
        this.lua.push_item(-1, Field::Values as c_int);
        this.lua.push_item(-1, cell.value);
    }
}

/// Stores the key and value at two stack indexes in a cell. It may leave other things above `top`.
#[inline(always)]
pub fn fill(this: This, top: c_int, cell: Cell, key: c_int, value: c_int) {
    let lua = this.lua;
    if this.with(|store| store.cells.port.values_only != 0) {
        lua.push_copy(value);
        return lua.set_item(REGISTRY, cell.value);
    }
    let tables = Tables::push_above(this, top);
    lua.push_copy(key);
    tables.set_key(cell);
    lua.push_copy(value);
    tables.set_value(cell);
}

/// Adds vacant cells.
#[cold]
pub fn grow(this: This) {
    let (lua, top) = (this.lua, this.lua.top());
    let more = this.with(|store| {
        // A full cache needs one cell more than its entries: the spare.
        let wanted = (store.cache.config().max_size.get() as usize).saturating_add(1);
        let count = store.cells.count();
        count.clamp(MIN_GROWTH, MAX_GROWTH).min(wanted.saturating_sub(count).max(1))
    });
    pace_collector(lua, more * RUST_BYTES_PER_CELL);
    this.expect_finalizer();

    // No finalizer runs from here on.
    let in_registry = this.run(|store, _| {
        store.cells.reserve(more)?;
        store.registry_keys.as_mut().map_or(Ok(false), |keys| Ok(keys.try_reserve(more).map(|()| true)?))
    });
    let tables = Tables::push(this);
    for _ in 0..more {
        let index = this.with(|store| store.cells.count()) as i32 + 1;
        let cell = Cell { key: index, value: index };
        if in_registry {
            lua.push_bool(false);
            tables.set_key(cell);
            registry::prepare_slot(lua);
        } else {
            tables.clear(cell);
        }
        this.run(|store, _| add_cell(lua, store, cell));
    }
    lua.set_top(top);
}

fn add_cell(lua: Stack, store: &mut Store, mut cell: Cell) -> Result<(), Error> {
    if let Some(keys) = &mut store.registry_keys {
        let key = registry::take_key(lua).ok_or(Error::OutOfMemory)?;
        cell.value = key.id();
        keys.push(key);
    }
    store.cells.add(cell);
    Ok(())
}

/// Shrinks a cache that has many more cells than it uses. The cache is whole without this, so a
/// lack of memory is no error.
pub fn give_back_memory(this: This) {
    let (lua, top) = (this.lua, this.lua.top());
    let (count, in_use) = this.with(|store| (store.cells.count(), store.cells.in_use()));
    if count - in_use > in_use / 4 + 2 * MIN_GROWTH {
        Shared::Shrink.push(lua);
        lua.push_copy(SELF);
        if lua.try_call(1, 0).is_err_and(|status| status != ffi::LUA_ERRMEM) {
            lua.throw();
        }
        lua.set_top(top);
    }
}

/// Moves the cells in use to the front of new tables, and drops the rest.
pub fn shrink(lua: Stack) -> c_int {
    let this = This::check(lua, 1);
    close_abandoned_loops(this);
    let room = this.with(|store| store.cells.in_use());
    let new = Tables { lua, keys: lua.push_table(room), values: lua.push_table(room) };
    let (count, in_use) = this.with(|store| (store.cells.count(), store.cells.in_use()));
    if in_use > room {
        return 0; // A finalizer has been filling the cache.
    }

    let old = Tables::push(this);
    this.with(|store| {
        relocate(store, old, new);
        // If this fails, the larger slab still serves.
        let _ = store.cache.shrink();
    });
    this.set_field(Field::Keys, new.keys);
    if old.values != REGISTRY {
        this.set_field(Field::Values, new.values);
    } else if count - in_use > lua.raw_len(REGISTRY).max(MAX_GROWTH) {
        registry::shrink(lua);
    }
    keys::sweep_serials(this);
    0
}

fn relocate(store: &mut Store, old: Tables, new: Tables) {
    let cells = store.cache.values_mut().chain(store.cells.parked_cells_mut());
    for (index, cell) in (1..).zip(cells) {
        old.lua.push_item(old.keys, cell.key);
        old.push_value(*cell);
        *cell = Cell { key: index, value: index };
        new.set_value(*cell);
        new.set_key(*cell);
        if let Some(keys) = &store.registry_keys {
            cell.value = keys[index as usize - 1].id();
        }
    }
    let kept = store.cells.drop_vacant();
    if let Some(keys) = &mut store.registry_keys {
        // The new table of values only held them while their slots changed hands.
        for (index, key) in (1..).zip(&keys[..kept]) {
            new.lua.push_item(new.values, index);
            new.lua.set_item(REGISTRY, key.id());
        }
        registry::release_keys(new.lua, keys, kept);
    }
}

/// Lets go of every key and value, and of the registry's slots.
pub fn release_all(this: This) {
    let (lua, top) = (this.lua, this.lua.top());
    let tables = Tables::push(this);
    this.with(|store| {
        for index in 1..=store.cells.count() as i32 {
            lua.push_bool(false);
            lua.set_item(tables.keys, index);
            if store.registry_keys.is_none() {
                lua.push_bool(false);
                lua.set_item(tables.values, index);
            }
        }
        if let Some(keys) = &mut store.registry_keys {
            registry::release_keys(lua, keys, 0);
            *keys = Vec::new();
        }
    });
    lua.set_top(top);
}
