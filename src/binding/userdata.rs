//! The userdata: making one, recognising one as `self`, and finalizing it.

use std::ffi::{CStr, c_int};

use super::collector::pace_collector;
use super::fault::{Given, without_panic};
use super::host::{self, METATABLE, Shared};
use super::stack::{REGISTRY, Stack};
use super::store::{Cells, Hooks, Port, Store};
use super::{anchor, keys};
use crate::{Cache, Config, Error, Now, Policy};

/// Where a method finds its cache on the stack.
pub const SELF: c_int = 1;

/// The items of a cache's own table. One that is not in use holds `false`.
#[derive(Clone, Copy)]
pub enum Field {
    Keys = 1,
    /// The registry, or a table like `Keys`.
    Values,
    Serials,
    OnEvict,
    SizeOf,
    Clock,
    HasByteLimit,
    Loops,
    Owner,
    Guard,
}

impl Field {
    pub const READ_BY_LUA: [(&CStr, Self); 7] = [
        (c"keys", Self::Keys),
        (c"values", Self::Values),
        (c"serials", Self::Serials),
        (c"on_evict", Self::OnEvict),
        (c"size_of", Self::SizeOf),
        (c"clock", Self::Clock),
        (c"has_byte_limit", Self::HasByteLimit),
    ];
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Anchor {
    Registry,
    Cache,
}

/// The cache at `SELF`.
#[derive(Clone, Copy)]
pub struct This {
    pub lua: Stack,
    store: *mut Store,
}

impl This {
    /// Puts a new cache at `SELF`. `hooks` are the stack indexes of `on_evict`, `size_of` and
    /// `clock`, each a function or falsy.
    pub fn create(lua: Stack, config: Config, anchor: Anchor, hooks: [c_int; 3]) -> Self {
        let [on_evict, size_of, clock] = hooks.map(|index| lua.is_true(index));
        pace_collector(lua, 4 * std::mem::size_of::<Store>());
        let in_registry = anchor == Anchor::Registry;
        let scratch_value = if in_registry { Shared::ScratchSlot.number(lua) as i32 } else { 0 };
        let interned_below = Shared::InternedBelow.number(lua) as usize;
        let port = Port {
            values_in_registry: in_registry.into(),
            values_only: (in_registry && !clock && config.max_bytes.is_none()).into(),
            keeps_history: (config.policy != Policy::Lru).into(),
            ..Port::default()
        };
        let store = lua.push_userdata(|| Store {
            cells: Cells::new(scratch_value, port),
            cache: Cache::new(config),
            registry_keys: in_registry.then(Vec::new),
            hooks: Hooks { on_evict, size_of, clock },
            interned_below,
            sweep_after: keys::serials_until_sweep(0),
            awaits_finalizer: true,
        });
        let userdata = lua.top();

        let own = lua.push_table(Field::Guard as usize);
        for field in Field::Keys as c_int..=Field::Guard as c_int {
            lua.push_bool(false);
            lua.set_item(own, field);
        }
        let functions = [Field::OnEvict, Field::SizeOf, Field::Clock].into_iter().zip(hooks);
        for (field, index) in
            functions.chain([(Field::Owner, userdata)]).filter(|&(_, index)| lua.is_true(index))
        {
            lua.push_copy(index);
            lua.set_item(own, field as c_int);
        }
        lua.push_bool(config.max_bytes.is_some());
        lua.set_item(own, Field::HasByteLimit as c_int);
        lua.push_table(0);
        lua.set_item(own, Field::Keys as c_int);
        if in_registry {
            lua.push_copy(REGISTRY);
        } else {
            lua.push_table(0);
        }
        lua.set_item(own, Field::Values as c_int);
        keys::push_serials_table(lua);
        lua.set_item(own, Field::Serials as c_int);
        lua.set_user_table(userdata);

        lua.push_copy(METATABLE);
        lua.set_metatable(userdata);
        lua.replace(SELF);
        let this = Self { lua, store };
        this.enrol();
        this
    }

    /// Checks `self`, and makes the stack `arguments` long, `self` included.
    #[inline]
    pub fn check(lua: Stack, arguments: c_int) -> Self {
        let this = Self::check_untidily(lua);
        // The metatable may be standing where a missing argument belongs.
        lua.pop(1);
        lua.set_top(arguments);
        this
    }

    /// Checks `self`, and leaves its metatable on the stack.
    #[inline]
    pub fn check_untidily(lua: Stack) -> Self {
        let store = lua.userdata::<Store>(SELF);
        if store.is_null() || !lua.push_metatable(SELF) || !lua.raw_equal(-1, METATABLE) {
            refuse_self(lua);
        }
        Self { lua, store }
    }

    /// Puts at `SELF` the cache whose own table is at `own`.
    pub fn owner_of(lua: Stack, own: c_int) -> Self {
        lua.push_item(own, Field::Owner as c_int);
        Self::adopt(lua)
    }

    /// Pops a value that is known to be a cache into `SELF`.
    pub fn adopt(lua: Stack) -> Self {
        lua.replace(SELF);
        Self { lua, store: lua.userdata(SELF) }
    }

    /// Borrows the store. `work` must make no call that may raise or fail, nor use `with` again.
    #[inline(always)]
    pub fn with<R>(self, work: impl FnOnce(&mut Store) -> R) -> R {
        // SAFETY: the userdata holds a store and is kept alive at `SELF`. No other borrow exists:
        // one lasts only for `work`, during which no Lua code runs.
        let store = unsafe { &mut *self.store };
        without_panic(|| work(store)).unwrap_or_else(|| raise!(self.lua, "internal error"))
    }

    /// Runs an operation, reading the user's clock if it asks, and raises its error.
    #[inline(always)]
    pub fn run<R: Clone>(self, mut operation: impl FnMut(&mut Store, Now) -> Result<R, Error>) -> R {
        let mut now = self.with(|store| store.clock());
        loop {
            match self.with(|store| operation(store, now)) {
                Ok(result) => return result,
                Err(Error::NeedsClock) => now = self.read_clock(),
                Err(error) => raise!(self.lua, "{error}"),
            }
        }
    }

    #[inline(never)]
    pub fn read_clock(self) -> Now {
        let lua = self.lua;
        self.push_field(Field::Clock);
        lua.call(0, 1);
        let Some(now) = lua.number(-1).and_then(Now::reading) else {
            raise!(lua, "clock must return a finite number, got {}", Given(lua, -1))
        };
        lua.pop(1);
        now
    }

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

    fn enrol(self) {
        Shared::Caches.push(self.lua);
        self.lua.push_copy(SELF);
        self.lua.push_user_table(SELF);
        self.lua.raw_set(-3);
        self.lua.pop(1);
    }

    /// Leaves an empty cache that owns nothing and still works: other finalizers may yet use it.
    pub fn finalize(self) {
        anchor::release_all(self);
        self.with(Store::reset);
        self.lua.push_bool(false);
        self.set_field(Field::Loops, self.lua.top());
        self.lua.pop(1);
    }

    /// Makes sure that memory taken from now on will be freed. Lua finalizes a userdata only once,
    /// so one that is written to afterwards gets a guard to be finalized in its place.
    pub fn expect_finalizer(self) {
        let lua = self.lua;
        if host::is_closing(lua) {
            raise!(lua, "cannot add entries: the Lua state is closing");
        }
        if self.with(|store| store.awaits_finalizer) {
            return;
        }
        self.enrol();
        lua.push_block(0);
        lua.push_user_table(SELF);
        lua.set_user_table(-2);
        Shared::GuardMetatable.push(lua);
        lua.set_metatable(-2);
        self.set_field(Field::Guard, lua.top());
        lua.pop(1);
        self.with(|store| store.awaits_finalizer = true);
    }
}

#[cold]
pub fn refuse_self(lua: Stack) -> ! {
    raise!(lua, "self must be a cache, got {}; call methods with a colon", Given(lua, SELF))
}

pub fn finalize_cache(lua: Stack) -> c_int {
    // A table that was given our metatable is finalized too, and an error there would land anywhere.
    let is_lookalike = lua.type_of(SELF) == mlua::ffi::LUA_TTABLE
        && lua.push_metatable(SELF)
        && lua.raw_equal(-1, METATABLE);
    if !is_lookalike {
        This::check(lua, 1).finalize();
    }
    0
}

pub fn finalize_guard(lua: Stack) -> c_int {
    lua.push_user_table(1);
    lua.push_item(2, Field::Guard as c_int);
    // A guard that has been superseded says nothing about its cache.
    if lua.raw_equal(-1, 1) {
        This::owner_of(lua, 2).finalize();
    }
    0
}
