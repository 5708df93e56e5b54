//! Taking `RegistryKey`s from mlua and giving them back.
//!
//! mlua works on a thread of its own, where an error would have no handler, and protecting each of
//! its calls costs several times the call. So whatever may allocate is done first, on the running
//! thread, and mlua is left only to take slots off Lua's free list and put them back.

use std::ffi::c_int;

use mlua::{Lua, RegistryKey, ffi};

use super::collector::without_finalizers;
use super::error::{catch_panic, push_formatted};
use super::stack::{REGISTRY, Stack};
use lru_core::storage::allocator::CacheVec;
use lru_core::storage::column;

/// Lua up to 5.4.2 keeps the head of the free list here, and `luaL_unref` allocates if it is nil.
const FREE_LIST: c_int = 0;

/// Gives mlua a thread that lives as long as the state, unlike the one that calls `require`.
pub fn start_mlua(lua: Stack) {
    const HEADROOM: usize = 32 * 1024;
    let thread = lua.push_thread();
    lua.reference();
    // SAFETY: the thread is live and idle, and the reference is not kept.
    let start = || unsafe { Lua::get_or_init_from_ptr(thread) }.skip_memory_check(true);
    // Its new keys may make the registry double.
    let room = HEADROOM + 32 * lua.raw_len(REGISTRY);
    // mlua cannot survive every error while it starts, so no finalizer may throw, and no allocation fail.
    if !without_finalizers(lua, room, || lua.could_allocate(room) && catch_panic(start).is_some()) {
        push_formatted(lua, format_args!("{}", lru_core::Error::OutOfMemory));
        lua.throw();
    }
}

/// Puts the first slots on the free list. The registry keeps its newest few in its hash part until that is
/// full, where LuaJIT takes twice as long over a hit; and in a small cache those few could be all. May fail.
pub fn lengthen(lua: Stack) {
    let slots: [c_int; 200] = std::array::from_fn(|_| {
        lua.push_bool(false);
        lua.reference()
    });
    slots.into_iter().rev().for_each(|slot| lua.unreference(slot));
}

fn mlua<'a>(lua: Stack) -> &'a Lua {
    // SAFETY: `start_mlua` has run, and no key is made or left once the state is closing.
    unsafe { Lua::get_or_init_from_ptr(lua.state()) }
}

fn holds_nil(lua: Stack, slot: c_int) -> bool {
    lua.push_item(REGISTRY, slot);
    let is_nil = lua.type_of(-1) == ffi::LUA_TNIL;
    lua.pop(1);
    is_nil
}

/// Puts a slot on the free list, for `take_key`. May fail.
pub fn prepare_slot(lua: Stack) {
    if holds_nil(lua, FREE_LIST) {
        lua.push_integer(0);
        lua.set_item(REGISTRY, FREE_LIST);
    }
    lua.push_bool(false);
    lua.unreference(lua.reference());
}

/// A key whose slot holds `false`: a nil there would look free to `luaL_ref`.
pub fn take_key(lua: Stack) -> Option<RegistryKey> {
    mlua(lua).create_registry_value(false).ok()
}

/// Frees the keys past the first `kept`, and lets go of their values.
pub fn release_keys(lua: Stack, keys: &mut CacheVec<RegistryKey>, kept: usize) {
    if keys.len() == kept {
        return;
    }
    let (mlua, can_unreference) = (mlua(lua), !holds_nil(lua, FREE_LIST));
    for key in keys.drain(kept..).rev() {
        let slot = key.id();
        if !can_unreference {
            // Dropping the key leaves the slot with mlua, which uses it again.
            lua.push_bool(false);
            lua.set_item(REGISTRY, slot);
        } else if mlua.remove_registry_value(key).is_ok() && holds_nil(lua, slot + 1) {
            // The last slot is taken off the free list again and erased, so the registry can shrink.
            lua.push_bool(false);
            let slot = lua.reference();
            lua.push_nil();
            lua.set_item(REGISTRY, slot);
        }
    }
    column::shrink(keys);
}

/// A table shrinks only when a new key finds it full, so this tries new keys until it has. May fail.
pub fn shrink(lua: Stack) {
    // Positive, or Lua 5.5 would see no reason to look at the array part.
    const FAR_SLOTS: std::ops::Range<c_int> = 1 << 26..(1 << 26) + 1024;
    let before = lua.kilobytes_in_use();
    for unused in FAR_SLOTS.filter(|&slot| holds_nil(lua, slot)) {
        lua.push_bool(false);
        lua.set_item(REGISTRY, unused);
        lua.push_nil();
        lua.set_item(REGISTRY, unused);
        if lua.kilobytes_in_use() != before {
            break;
        }
    }
}
