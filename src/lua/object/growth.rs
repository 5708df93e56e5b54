//! Adding cells as a cache fills, and dropping them when it has shrunk.

use std::ffi::c_int;

use mlua::ffi;

use super::cells::Cell;
use super::handle::{Field, SELF, This, seal};
use super::loops::Loops;
use super::store::Store;
use super::tables::Tables;
use super::{keys, life};
use crate::runtime::collector::{make_up_for_dropped_values, pace_collector};
use crate::runtime::registry;
use crate::runtime::stack::{REGISTRY, Stack};
use crate::runtime::state::PerState;
use lru_core::Error;

/// Cells are added in steps that double from the first of these to the second.
const MIN_GROWTH: usize = 8;
const MAX_GROWTH: usize = 1024;
/// About what an entry takes on the Rust side of a small cache.
const RUST_BYTES_PER_CELL: usize = 128;

/// Adds vacant cells.
#[cold]
pub fn grow(this: This) {
    let (lua, top) = (this.lua, this.lua.top());
    let more = this.with(|store| {
        // A full cache needs one cell more than its entries: the staging cell.
        let wanted = (store.cache.config().max_size.get() as usize).saturating_add(1);
        let count = store.cells.count();
        count.clamp(MIN_GROWTH, MAX_GROWTH).min(wanted.saturating_sub(count).max(1))
    });
    pace_collector(lua, more * RUST_BYTES_PER_CELL);
    make_up_for_dropped_values(lua);
    life::expect_finalizer(this);

    // No finalizer runs from here on.
    let in_registry = this.run(|store, _| {
        // A finalizer is now sure to run, and will remove the seal.
        store.seal = seal();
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
        PerState::Shrink.push(lua);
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
    Loops::push(this).close_abandoned();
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
    let cells = store.cache.values_mut().chain(store.cells.pending_cells_mut());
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
