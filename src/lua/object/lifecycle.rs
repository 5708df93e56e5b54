//! Creates a cache, and frees it however its life ends.
//!
//! A cache owns Rust memory and places in the registry, which Lua's collector does not free. Its finalizer
//! does that, but three cases need more care:
//!
//! - Another finalizer may use a cache that has been finalized. So [`finalize`] leaves an empty cache that
//!   works.
//! - Lua finalizes a userdata only once. A cache that is filled again gets a *guard*, a second userdata whose
//!   finalizer frees the cache.
//! - Lua never finalizes what is created while the state is closing. So every cache is listed in a weak
//!   table, and [`close_state`] frees those that remain.

use std::ffi::c_int;

use super::handle::{Field, SELF, This};
use super::header::{Header, NEEDS_LENGTH, ValueSlot};
use super::keys;
use super::slots::ValueSlots;
use super::store::{Hooks, Store};
use super::tables::SlotTables;
use crate::runtime::clock::CoarseClock;
use crate::runtime::collector::{pace_collector, record_dropped_values};
use crate::runtime::registry;
use crate::runtime::stack::{REGISTRY, Stack};
use crate::runtime::state::{self, METATABLE, PerState};
use lru_core::storage::allocator::CacheAllocator;
use lru_core::{Cache, Config, Policy};

/// The option `anchor`, which says where a cache's values are kept alive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Anchor {
    /// In the Lua registry, which is faster to reach.
    Registry,
    /// In a table of the cache's own, so that a cache to which its own values refer can be collected.
    Cache,
}

/// Creates a cache, and puts it at `SELF`. `hooks` are the stack indexes of `on_evict`, `size_of`, `clock`,
/// `sleep` and `background`, each of which is a function, nil or false.
pub fn create(lua: Stack, config: Config, anchor: Anchor, hooks: [c_int; 5]) {
    let [on_evict, size_of, clock, ..] = hooks.map(|index| lua.is_true(index));
    pace_collector(lua, 4 * std::mem::size_of::<Store>());
    let in_registry = anchor == Anchor::Registry;
    let scratch_value = if in_registry { PerState::ScratchSlot.number(lua) as i32 } else { 0 };
    let interned_below = PerState::InternedBelow.number(lua) as usize;
    let header = Header {
        values_in_registry: in_registry,
        values_only: in_registry,
        has_byte_limit: config.max_bytes.is_some(),
        predicts_puts: config.policy == Policy::Lru && config.max_bytes.is_none() && !on_evict,
        wants_length: config.policy != Policy::Lru,
        read_needs: if config.policy == Policy::Auto { NEEDS_LENGTH } else { 0 },
        ..Header::default()
    };
    lua.push_userdata(|| Store {
        slots: ValueSlots::new(scratch_value, header),
        cache: Cache::new(config),
        registry_keys: in_registry.then(|| CacheAllocator::default().new_vec()),
        hooks: Hooks { on_evict, size_of, clock },
        coarse_clock: CoarseClock::default(),
        predicted_at: f64::NAN,
        interned_below,
        serial: 0,
        sweep_after: keys::serials_until_sweep(0),
        awaits_finalizer: true,
        seal: 0,
    });
    let userdata = lua.top();

    let fields = lua.push_table(Field::Guard as usize);
    for field in Field::Keys as c_int..=Field::Guard as c_int {
        lua.push_bool(false);
        lua.set_item(fields, field);
    }
    let hook_fields = [Field::OnEvict, Field::SizeOf, Field::Clock, Field::Sleep, Field::Background];
    for (field, index) in hook_fields.into_iter().zip(hooks) {
        if lua.is_true(index) {
            lua.push_copy(index);
            lua.set_item(fields, field as c_int);
        }
    }
    lua.push_copy(userdata);
    lua.set_item(fields, Field::Owner as c_int);
    lua.push_table(0);
    lua.set_item(fields, Field::Keys as c_int);
    if in_registry {
        lua.push_copy(REGISTRY);
    } else {
        lua.push_table(0);
    }
    lua.set_item(fields, Field::Values as c_int);
    PerState::WeakKeysMetatable.push_instance(lua);
    lua.set_item(fields, Field::Serials as c_int);
    lua.set_user_table(userdata);

    lua.push_copy(METATABLE);
    lua.set_metatable(userdata);
    register(This::adopt(lua));
}

/// Lists the cache in `core.caches`, where `close_state` and the LuaJIT methods find its table of fields.
fn register(this: This) {
    PerState::Caches.push(this.lua);
    this.lua.push_copy(SELF);
    this.lua.push_user_table(SELF);
    this.lua.raw_set(-3);
    this.lua.pop(1);
}

/// Frees all that the cache owns. It leaves an empty cache that still works, because other finalizers may use
/// it.
fn finalize(this: This) {
    let lua = this.lua;
    let top = lua.top();
    let tables = SlotTables::push(this);
    this.with(|store| {
        for index in 1..=store.slots.count() as i32 {
            let value = store.registry_keys.as_ref().map_or(index, |keys| keys[index as usize - 1].id());
            tables.clear(ValueSlot { key: index, value });
        }
        if !store.cache.is_empty() {
            record_dropped_values(lua);
        }
        if let Some(keys) = &mut store.registry_keys {
            registry::release_keys(lua, keys, 0);
            *keys = CacheAllocator::default().new_vec();
        }
        store.cache = Cache::new(*store.cache.config());
        store.slots.reset();
        store.awaits_finalizer = false;
        // Lua may now free the userdata, and give its memory to one that is not a cache.
        store.seal = 0;
    });
    lua.push_bool(false);
    this.set_field(Field::Loops, lua.top());
    lua.set_top(top);
}

/// Makes sure that memory which the cache allocates from now on will be freed, by giving it a guard if it has
/// been finalized. It raises if the state is closing.
pub fn ensure_finalizer(this: This) {
    let lua = this.lua;
    if state::is_closing(lua) {
        raise!(lua, "cannot add entries: the Lua state is closing");
    }
    if this.with(|store| store.awaits_finalizer) {
        return;
    }
    register(this);
    lua.push_block(0);
    lua.push_user_table(SELF);
    lua.set_user_table(-2);
    PerState::GuardMetatable.push(lua);
    lua.set_metatable(-2);
    this.set_field(Field::Guard, lua.top());
    lua.pop(1);
    this.with(|store| store.awaits_finalizer = true);
}

/// The `__gc` metamethod of a cache.
pub fn finalize_cache(lua: Stack) -> c_int {
    // Lua also finalizes a table that was given our metatable. That is ignored, because an error from a
    // finalizer would be raised in unrelated code.
    let is_lookalike = lua.type_of(SELF) == mlua::ffi::LUA_TTABLE
        && lua.push_metatable(SELF)
        && lua.raw_equal(-1, METATABLE);
    if !is_lookalike {
        finalize(This::check(lua, 1));
    }
    0
}

/// The `__gc` metamethod of a guard, which shares its cache's table of fields.
pub fn finalize_guard(lua: Stack) -> c_int {
    lua.push_user_table(1);
    lua.push_item(2, Field::Guard as c_int);
    // If the cache has a newer guard, it is in use again, and that guard will free it.
    if lua.raw_equal(-1, 1) {
        finalize(This::owner_of(lua, 2));
    }
    0
}

/// Frees the caches that finalizers made while the state was closing, which Lua never finalizes.
pub fn close_state(lua: Stack) -> c_int {
    lua.push_bool(false);
    PerState::Sentinel.set(lua);
    lua.set_top(1);
    PerState::Caches.push(lua);
    lua.push_nil();
    while lua.next(2) {
        finalize(This::owner_of(lua, -1));
        lua.set_top(3);
    }
    0
}
