//! Allocates and frees slots of the Lua registry, in which caches keep their values by default.
//!
//! Each slot is owned by an mlua `RegistryKey`. But mlua works on a Lua thread of its own, where an out-of-memory
//! error would have no handler, and protecting each of its calls would cost several times as much as the call.
//!
//! So a slot is allocated in two steps. [`prepare_slot`] runs on the current thread, where it may fail, and leaves
//! a slot on the free list of `luaL_ref`. [`take_key`] then lets mlua take that slot, which allocates nothing in
//! Lua. The price is that this file depends on how `luaL_ref` keeps its free list.

use std::ffi::c_int;

use mlua::{Lua, RegistryKey, ffi};

use super::collector::without_finalizers;
use super::error::{catch_panic, push_formatted};
use super::stack::{REGISTRY, Stack};
use lru_core::storage::allocator::CacheVec;
use lru_core::storage::column;

/// The registry index at which Lua up to 5.4.2 keeps the head of the free list. If that element is nil,
/// `luaL_unref` has to allocate it. Later versions keep the head elsewhere, and ignore this element.
const FREE_LIST_HEAD: c_int = 0;

/// Initialises mlua for this state. May raise.
///
/// mlua keeps the thread that it is given. The one that calls `require` may be a coroutine that dies, so mlua gets
/// a new thread, which lives as long as the state.
pub fn start_mlua(lua: Stack) {
    /// An allowance for the Lua objects that mlua creates as it starts, in bytes.
    const STARTUP_BYTES: usize = 32 * 1024;
    /// mlua's new keys may make the registry double. An element takes up to 16 bytes, and this is twice that.
    const BYTES_PER_REGISTRY_SLOT: usize = 32;

    let thread = lua.push_thread();
    lua.reference();
    // SAFETY: the thread is live and idle, and the Rust reference to mlua is not kept.
    let start = || unsafe { Lua::get_or_init_from_ptr(thread) }.skip_memory_check(true);
    let max_bytes = STARTUP_BYTES + BYTES_PER_REGISTRY_SLOT * lua.raw_len(REGISTRY);
    // mlua cannot survive every error while it starts, so no finalizer may run and no allocation may fail.
    let has_started =
        without_finalizers(lua, max_bytes, || lua.could_allocate(max_bytes) && catch_panic(start).is_some());
    if !has_started {
        push_formatted(lua, format_args!("{}", lru_core::Error::OutOfMemory));
        lua.throw();
    }
}

/// Grows the registry in advance, and puts the new slots on the free list. May fail.
///
/// A growing table keeps its newest few integer keys in its hash part until that is full. A hit on such a slot
/// takes twice as long on LuaJIT, and all the slots of a small cache could be among them.
pub fn preallocate_slots(lua: Stack) {
    /// Enough slots to overflow the registry's hash part, so that Lua moves them to the array part.
    const INITIAL_SLOTS: usize = 200;

    let slots: [c_int; INITIAL_SLOTS] = std::array::from_fn(|_| {
        lua.push_bool(false);
        lua.reference()
    });
    // The free list is a stack, so this order makes the lowest slot the first to be used.
    for slot in slots.into_iter().rev() {
        lua.unreference(slot);
    }
}

/// Returns mlua's handle for this state.
fn mlua<'a>(lua: Stack) -> &'a Lua {
    // SAFETY: `start_mlua` has run, and once the state is closing no key exists or is created.
    unsafe { Lua::get_or_init_from_ptr(lua.state()) }
}

fn holds_nil(lua: Stack, slot: c_int) -> bool {
    lua.push_item(REGISTRY, slot);
    let is_nil = lua.type_of(-1) == ffi::LUA_TNIL;
    lua.pop(1);
    is_nil
}

/// Makes sure that the free list has a slot for [`take_key`]. May fail.
pub fn prepare_slot(lua: Stack) {
    if holds_nil(lua, FREE_LIST_HEAD) {
        lua.push_integer(0);
        lua.set_item(REGISTRY, FREE_LIST_HEAD);
    }
    lua.push_bool(false);
    lua.unreference(lua.reference());
}

/// Takes the slot that [`prepare_slot`] left. It holds `false`, because `luaL_ref` would take a nil for a free slot.
pub fn take_key(lua: Stack) -> Option<RegistryKey> {
    mlua(lua).create_registry_value(false).ok()
}

/// Frees all but the first `kept` keys, so that their values can be collected. It allocates nothing in Lua.
pub fn release_keys(lua: Stack, keys: &mut CacheVec<RegistryKey>, kept: usize) {
    if keys.len() == kept {
        return;
    }
    let mlua = mlua(lua);
    let can_unreference = !holds_nil(lua, FREE_LIST_HEAD);
    for key in keys.drain(kept..).rev() {
        let slot = key.id();
        if !can_unreference {
            // `luaL_unref` might allocate, so only clear the value. mlua reuses the slot of a dropped key.
            lua.push_bool(false);
            lua.set_item(REGISTRY, slot);
        } else if mlua.remove_registry_value(key).is_ok() && holds_nil(lua, slot + 1) {
            // The next slot is nil, so this one ends the registry's array. It has just gone to the front of the free
            // list, so `reference` takes it off again. It can then be erased, which lets the table shrink.
            lua.push_bool(false);
            let slot = lua.reference();
            lua.push_nil();
            lua.set_item(REGISTRY, slot);
        }
    }
    column::shrink(keys);
}

/// Makes the registry release the memory of its erased slots. May fail.
///
/// Lua resizes a table only when a new key finds it full. So this inserts and removes unused keys until the size
/// of the heap changes.
pub fn shrink(lua: Stack) {
    /// The keys to try, which lie far beyond the slots that are normally in use. They are positive because
    /// Lua 5.5 would otherwise not consider resizing the array part.
    const TRIAL_KEYS: std::ops::Range<c_int> = 1 << 26..(1 << 26) + 1024;
    let kilobytes_before = lua.kilobytes_in_use();
    for unused in TRIAL_KEYS.filter(|&slot| holds_nil(lua, slot)) {
        lua.push_bool(false);
        lua.set_item(REGISTRY, unused);
        lua.push_nil();
        lua.set_item(REGISTRY, unused);
        if lua.kilobytes_in_use() != kilobytes_before {
            break;
        }
    }
}
