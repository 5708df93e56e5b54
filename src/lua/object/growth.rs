//! Adds value slots as a cache fills, and drops them when it has shrunk.
//!
//! A cache's memory should follow its contents and not its limit, so slots are added a few at a time. Lua
//! tables do not shrink when their items are cleared. To give memory back, [`shrink`] therefore copies the
//! slots in use to new tables, which takes time in proportion to the number of entries.

use std::ffi::c_int;

use mlua::ffi;

use super::handle::{Field, SELF, This, seal};
use super::header::ValueSlot;
use super::loops::Loops;
use super::store::Store;
use super::tables::SlotTables;
use super::{keys, lifecycle};
use crate::runtime::collector::{compensate_for_dropped_values, pace_collector};
use crate::runtime::registry;
use crate::runtime::stack::{REGISTRY, Stack};
use crate::runtime::state::PerState;
use lru_core::Error;

/// The number of slots that an empty cache adds, unless its limit needs fewer. Each later step doubles the
/// total.
const MIN_GROWTH: usize = 8;
/// The most slots that are added in one step, which bounds the pause and the number of unused slots.
const MAX_GROWTH: usize = 1024;
/// About how many bytes an entry of a small cache takes on the Rust side. Lua's collector cannot see that
/// memory, so it is told this estimate.
const RUST_BYTES_PER_SLOT: usize = 128;

/// Adds vacant slots. It may raise, and may run finalizers.
#[cold]
pub fn grow(this: This) {
    let lua = this.lua;
    let top = lua.top();
    let more = this.with(|store| {
        // A full cache needs one slot more than its entries: the staging slot.
        let wanted = (store.cache.config().max_size.get() as usize).saturating_add(1);
        let count = store.slots.count();
        count.clamp(MIN_GROWTH, MAX_GROWTH).min(wanted.saturating_sub(count).max(1))
    });
    pace_collector(lua, more * RUST_BYTES_PER_SLOT);
    compensate_for_dropped_values(lua);
    lifecycle::ensure_finalizer(this);

    // No finalizer runs from here on.
    let in_registry = this.run(|store, _| {
        // A finalizer is now sure to run, and will remove the seal.
        store.seal = seal();
        store.slots.reserve(more)?;
        let Some(keys) = &mut store.registry_keys else { return Ok(false) };
        keys.try_reserve(more)?;
        Ok(true)
    });
    let tables = SlotTables::push(this);
    for _ in 0..more {
        let index = this.with(|store| store.slots.count()) as i32 + 1;
        let slot = ValueSlot { key: index, value: index };
        if in_registry {
            lua.push_bool(false);
            tables.set_key(slot);
            registry::prepare_slot(lua);
        } else {
            tables.clear(slot);
        }
        this.run(|store, _| add_slot(lua, store, slot));
    }
    lua.set_top(top);
}

/// Records a new slot. If values are in the registry, the slot gets the place that `prepare_slot` made ready.
fn add_slot(lua: Stack, store: &mut Store, mut slot: ValueSlot) -> Result<(), Error> {
    if let Some(keys) = &mut store.registry_keys {
        let key = registry::take_key(lua).ok_or(Error::OutOfMemory)?;
        slot.value = key.id();
        keys.push(key);
    }
    store.slots.add(slot);
    Ok(())
}

/// Shrinks a cache that has many more slots than it uses. The cache works without this, so running out of
/// memory here is not an error.
pub fn give_back_memory(this: This) {
    let lua = this.lua;
    let top = lua.top();
    let count = this.with(|store| store.slots.count());
    let in_use = this.with(|store| store.slots.in_use());
    let tolerated_vacant = in_use / 4 + 2 * MIN_GROWTH;
    if count - in_use > tolerated_vacant {
        PerState::Shrink.push(lua);
        lua.push_copy(SELF);
        if lua.try_call(1, 0).is_err_and(|status| status != ffi::LUA_ERRMEM) {
            lua.throw();
        }
        lua.set_top(top);
    }
}

/// Moves the slots in use to the front of new tables, and drops the rest. It is a C function, so that
/// [`give_back_memory`] can call it in protected mode.
pub fn shrink(lua: Stack) -> c_int {
    let this = This::check(lua, 1);
    Loops::push(this).close_abandoned();
    let room = this.with(|store| store.slots.in_use());
    let new = SlotTables { lua, keys: lua.push_table(room), values: lua.push_table(room) };
    let count = this.with(|store| store.slots.count());
    let in_use = this.with(|store| store.slots.in_use());
    if in_use > room {
        return 0; // A finalizer has been filling the cache.
    }

    let old = SlotTables::push(this);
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

/// Renumbers the slots in use from 1, and copies their keys and values. The new tables must have room for
/// them all, so that nothing is allocated.
fn relocate(store: &mut Store, old: SlotTables, new: SlotTables) {
    let slots = store.cache.values_mut().chain(store.slots.pending_slots_mut());
    for (index, slot) in (1..).zip(slots) {
        old.lua.push_item(old.keys, slot.key);
        old.push_value(*slot);
        *slot = ValueSlot { key: index, value: index };
        new.set_value(*slot);
        new.set_key(*slot);
        if let Some(keys) = &store.registry_keys {
            slot.value = keys[index as usize - 1].id();
        }
    }
    let kept = store.slots.drop_vacant();
    if let Some(keys) = &mut store.registry_keys {
        // A slot's new place in the registry may have been another slot's old place. So the values were
        // parked in the new table, and only now go back.
        for (index, key) in (1..).zip(&keys[..kept]) {
            new.lua.push_item(new.values, index);
            new.lua.set_item(REGISTRY, key.id());
        }
        registry::release_keys(new.lua, keys, kept);
    }
}
