//! How a C function recognises its `self` argument as a cache, and borrows the Rust data in it.
//!
//! Lua code can pass anything as `self`, and can call back into the cache in the middle of a method. [`This`]
//! deals with both: it is made only for a real cache, and it lends the [`Store`] only to a closure during
//! which no Lua code runs. The price is that a method borrows the store many times, briefly, and must expect
//! it to have changed in between.

use std::ffi::{CStr, c_int};
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::store::Store;
use crate::runtime::clock;
use crate::runtime::error::{Described, catch_panic, raise_bad_self};
use crate::runtime::stack::Stack;
use crate::runtime::state::METATABLE;
use lru_core::{Error, Now};

/// The stack index of the cache in every method.
pub const SELF: c_int = 1;

/// The indexes in a cache's table of fields, which is the Lua table attached to its userdata. A field that is
/// not in use holds `false`.
///
/// A new callback needs a field here, a place among the `hooks` of [`create`](super::lifecycle::create), and
/// an option in `methods/new.rs`. If the LuaJIT methods must call it too, list it in [`Self::READ_BY_LUA`].
#[derive(Clone, Copy)]
pub enum Field {
    /// The table that holds the key of each value slot.
    Keys = 1,
    /// The table that holds the value of each value slot. This is either the registry or a table of the
    /// cache's own.
    Values,
    /// The serial number of each key that is neither a number nor a string. The table has weak keys.
    Serials,
    /// The option `on_evict`.
    OnEvict,
    /// The option `size_of`.
    SizeOf,
    /// The option `clock`.
    Clock,
    /// The option `sleep`.
    Sleep,
    /// The function that runs a background reload.
    Background,
    /// What this Lua state knows of the cache's loads. It is made at the first miss of `fetch`.
    LocalLoads,
    /// The tokens of the `pairs` loops that are under way. The table is made by the first loop.
    Loops,
    /// The cache's userdata, so that code which has only this table can find the cache.
    Owner,
    /// A userdata whose finalizer frees a cache that was used again after its own finalizer had run. This
    /// must be the last field.
    Guard,
}

impl Field {
    /// The fields that the LuaJIT methods read, by their names in `core.fields`.
    pub const READ_BY_LUA: [(&CStr, i32); 7] = [
        (c"keys", Self::Keys as i32),
        (c"values", Self::Values as i32),
        (c"serials", Self::Serials as i32),
        (c"on_evict", Self::OnEvict as i32),
        (c"size_of", Self::SizeOf as i32),
        (c"clock", Self::Clock as i32),
        (c"local_loads", Self::LocalLoads as i32),
    ];
}

/// A random number that marks a userdata as a cache. Comparing it takes half as long as comparing metatables,
/// which every C function would otherwise do.
///
/// A store carries the seal only while a finalizer is due to run for it, and the finalizer removes it. So the
/// seal is not left in freed memory that another userdata could be given. A userdata without the seal may
/// still be an empty cache, and is judged by its metatable.
static SEAL: AtomicU64 = AtomicU64::new(0);

/// Chooses the seal, once for the process. It must be called before any method is.
pub fn choose_seal() {
    // Zero stands for no seal, so the lowest bit is always set.
    let _ = SEAL.compare_exchange(0, RandomState::new().hash_one(()) | 1, Relaxed, Relaxed);
}

/// Returns the number that marks a userdata as a cache; see [`SEAL`].
pub fn seal() -> u64 {
    SEAL.load(Relaxed)
}

/// Raises unless `self` has the metatable of caches.
#[cold]
#[inline(never)]
fn check_metatable(lua: Stack) {
    lua.self_with_metatable::<Store>(METATABLE).unwrap_or_else(|| raise_bad_self(lua));
    lua.pop(1);
}

/// A handle to the cache at the stack index [`SELF`], which keeps the cache alive while the handle is used.
#[derive(Clone, Copy)]
pub struct This {
    pub lua: Stack,
    store: *mut Store,
}

impl This {
    /// Checks `self`, and pads or cuts the stack to `arguments` values, including `self`.
    pub fn check(lua: Stack, arguments: c_int) -> Self {
        let this = Self::recognise(lua);
        lua.set_top(arguments);
        this
    }

    /// Checks `self`, and leaves the stack as it is.
    #[inline(always)]
    pub fn recognise(lua: Stack) -> Self {
        let store = lua.userdata::<Store>(SELF);
        let is_sealed = !store.is_null()
            && lua.raw_len(SELF) == size_of::<Store>()
            // SAFETY: whoever made the userdata, it is as large as a store, and Lua has aligned it. The
            // read is volatile because another module's userdata may not have been initialised.
            && unsafe { (&raw const (*store).seal).read_volatile() } == seal();
        if !is_sealed {
            check_metatable(lua);
        }
        Self { lua, store }
    }

    /// Takes the table of fields at the stack index `fields`, and puts its cache at `SELF`.
    pub fn owner_of(lua: Stack, fields: c_int) -> Self {
        lua.push_item(fields, Field::Owner as c_int);
        Self::adopt(lua)
    }

    /// Pops a value that is known to be a cache into `SELF`.
    pub fn adopt(lua: Stack) -> Self {
        lua.replace(SELF);
        Self { lua, store: lua.userdata(SELF) }
    }

    /// Lends the store to `work`, and turns a panic into a Lua error.
    ///
    /// `work` must make no Lua call that may raise or run a finalizer, and must not call `with` again.
    #[inline(always)]
    pub fn with<R>(self, work: impl FnOnce(&mut Store) -> R) -> R {
        // SAFETY: the userdata holds a store and is kept alive at `SELF`. No other borrow exists:
        // one lasts only for `work`, during which no Lua code runs.
        let store = unsafe { &mut *self.store };
        catch_panic(|| work(store)).unwrap_or_else(|| raise!(self.lua, "internal error"))
    }

    /// Runs an operation of the core, and raises its error as a Lua error.
    ///
    /// The operation first gets [`Store::coarse_time`], which is at best an upper bound on the time. If it
    /// answers `NeedsClock`, it has changed nothing, and it runs again with the exact time. Only then may the
    /// user's clock run. The rules of [`Self::with`] apply to the operation.
    #[inline(always)]
    pub fn run<R>(self, mut operation: impl FnMut(&mut Store, Now) -> Result<R, Error>) -> R {
        let mut now = self.with(|store| store.coarse_time());
        loop {
            match self.with(|store| operation(store, now).inspect(|_| store.update_read_needs())) {
                Ok(result) => return result,
                Err(Error::NeedsClock) => now = self.read_clock(),
                Err(error) => raise!(self.lua, "{error}"),
            }
        }
    }

    /// Reads the exact time. The user's clock may raise, and may use the cache.
    #[inline(never)]
    pub fn read_clock(self) -> Now {
        let lua = self.lua;
        if !self.with(|store| store.hooks.clock) {
            return Now::At(clock::seconds());
        }
        self.push_field(Field::Clock);
        lua.call(0, 1);
        let Some(now) = lua.number(-1).and_then(Now::reading) else {
            raise!(lua, "clock must return a finite number, got {}", Described(lua, -1))
        };
        lua.pop(1);
        now
    }

    /// Pushes one of the cache's fields, and nothing else.
    pub fn push_field(self, field: Field) {
        self.lua.push_user_table(SELF);
        self.lua.push_item(-1, field as c_int);
        self.lua.replace(-2);
    }

    /// Sets a field to the value at the absolute index `value`.
    pub fn set_field(self, field: Field, value: c_int) {
        self.lua.push_user_table(SELF);
        self.lua.push_copy(value);
        self.lua.set_item(-2, field as c_int);
        self.lua.pop(1);
    }
}
