//! One Lua state's handle on a shared cache.

use std::ffi::c_int;
use std::sync::Arc;

use crate::runtime::clock::{self, CoarseClock, WallOffset};
use crate::runtime::error::{catch_panic, raise_bad_self};
use crate::runtime::stack::Stack;
use crate::runtime::state::METATABLE;
use lru_core::{Config, Error, Now};
use lru_shared::codec::{Item, Writer};
use lru_shared::{Access, Clock, CopyToken, CopyValidator, Shard, SharedCache, SharedKey};

pub const SELF: c_int = 1;

#[derive(Default)]
pub struct Clocks {
    coarse: CoarseClock,
    wall: WallOffset,
}

/// The contents of the userdata.
pub struct Handle {
    /// `None` once it has been finalized.
    pub region: Option<Arc<SharedCache>>,
    pub config: Config,
    pub clocks: Clocks,
    pub scratch: Writer,
    pub holder: CopyValidator,
}

/// The time of one operation.
pub struct Time<'a> {
    known: Option<f64>,
    coarse: &'a mut CoarseClock,
}

impl Clock for Time<'_> {
    #[inline]
    fn coarse(&mut self) -> Now {
        self.known.map_or_else(|| Now::Before(self.coarse.bound()), Now::At)
    }

    fn exact(&mut self) -> f64 {
        self.known.unwrap_or_else(clock::seconds)
    }
}

impl Clocks {
    /// `wall` is NaN for the default clock. A time that is sure to be wanted is read now, not under the lock.
    #[inline]
    pub fn time(&mut self, wall: f64, is_wanted: bool) -> Time<'_> {
        let known =
            if wall.is_finite() { Some(self.wall.translate(wall)) } else { is_wanted.then(clock::seconds) };
        Time { known, coarse: &mut self.coarse }
    }
}

/// A handle that has not been finalized, borrowed.
pub struct Open<'a> {
    pub region: &'a SharedCache,
    pub config: &'a Config,
    pub clocks: &'a mut Clocks,
    pub scratch: &'a mut Writer,
}

impl Handle {
    #[inline]
    pub fn open(&mut self) -> Option<Open<'_>> {
        let Self { region, config, clocks, scratch, .. } = self;
        Some(Open { region: region.as_deref()?, config, clocks, scratch })
    }

    /// Whether a copy is still its key's value, which is then a hit.
    #[inline]
    pub fn confirm(&mut self, key: Item, pass: &mut CopyToken) -> bool {
        let Self { region: Some(region), config, clocks, holder, .. } = self else { return false };
        region.validate_without_lock(pass, holder, || clocks.coarse.bound()) || {
            let (sliding, mut time) =
                (config.sliding.then_some(config.ttl), clocks.time(f64::NAN, config.sliding));
            region.renew(&region.key(key), pass, holder, sliding, &mut time)
        }
    }
}

/// Runs an operation that may change anything on a key's shard.
#[inline(always)]
pub fn on_key<R>(
    region: &SharedCache,
    key: Item,
    time: Time,
    operation: impl FnMut(&mut Shard, &SharedKey, Now) -> Result<R, Error>,
) -> Result<R, Error> {
    on_key_as(Access::Write, region, key, time, operation)
}

/// Runs an operation on a key's shard. The access says what a kill during the operation would cost.
#[inline(always)]
pub fn on_key_as<R>(
    access: Access,
    region: &SharedCache,
    key: Item,
    mut time: Time,
    mut operation: impl FnMut(&mut Shard, &SharedKey, Now) -> Result<R, Error>,
) -> Result<R, Error> {
    let key = region.key(key);
    region.run_as(
        access,
        region.shard_of(&key),
        &mut time,
        #[inline(always)]
        |shard, now| operation(shard, &key, now),
    )
}

/// The handle at `SELF`.
#[derive(Clone, Copy)]
pub struct This {
    pub lua: Stack,
    handle: *mut Handle,
}

impl This {
    /// Checks `self`, and makes the stack `arguments` long, `self` included.
    pub fn check(lua: Stack, arguments: c_int) -> Self {
        let handle = lua.self_with(METATABLE).unwrap_or_else(|| raise_bad_self(lua));
        lua.pop(1);
        lua.set_top(arguments);
        Self { lua, handle }
    }

    /// `work` must make no call that may raise or fail.
    #[inline(always)]
    pub fn with_handle<R>(self, work: impl FnOnce(&mut Handle) -> R) -> R {
        // SAFETY: the userdata holds a handle and is kept alive at `SELF`. No other borrow exists: one
        // lasts only for `work`, during which no Lua code runs.
        let handle = unsafe { &mut *self.handle };
        catch_panic(|| work(handle)).unwrap_or_else(|| raise!(self.lua, "internal error"))
    }

    #[inline(always)]
    pub fn with<R>(self, work: impl FnOnce(Open) -> R) -> R {
        let result = self.with_handle(|handle| handle.open().map(work));
        result.unwrap_or_else(|| raise!(self.lua, "this handle has been finalized; open the cache again"))
    }

    /// `with`, which raises the error.
    #[inline(always)]
    pub fn run<R>(self, work: impl FnOnce(Open) -> Result<R, Error>) -> R {
        self.with(work).unwrap_or_else(|error| self.refuse(error))
    }

    #[cold]
    pub fn refuse(self, error: Error) -> ! {
        if error == Error::TooLarge {
            let most = self.with(|open| open.region.max_entry_bytes());
            raise!(self.lua, "{error} allows: this shared cache holds about {most} bytes in one entry");
        }
        raise!(self.lua, "{error}")
    }

    /// `on_all` for an operation that needs no time and cannot fail.
    pub fn each<T: Default>(self, access: Access, mut visit: impl FnMut(&mut T, &mut Shard)) -> T {
        self.on_all_as(access, f64::NAN, |total, shard, _| {
            visit(total, shard);
            Ok(())
        })
    }

    /// Runs an operation on each shard in turn, and starts over if one has merged with another that had its turn.
    pub fn on_all<T: Default>(
        self,
        wall: f64,
        operation: impl FnMut(&mut T, &mut Shard, Now) -> Result<(), Error>,
    ) -> T {
        self.on_all_as(Access::Write, wall, operation)
    }

    /// `on_all`, with the given access to each shard.
    pub fn on_all_as<T: Default>(
        self,
        access: Access,
        wall: f64,
        mut operation: impl FnMut(&mut T, &mut Shard, Now) -> Result<(), Error>,
    ) -> T {
        self.run(|Open { region, clocks, .. }| {
            let (mut total, mut index) = (T::default(), 0);
            while index < region.shards() {
                index = region.run_as(access, index, &mut clocks.time(wall, false), |shard, now| {
                    if shard.parts().start != index {
                        total = T::default();
                        return Ok(0);
                    }
                    operation(&mut total, shard, now).map(|()| shard.parts().end)
                })?;
            }
            Ok(total)
        })
    }
}

pub fn finalize(lua: Stack) -> c_int {
    // A table that was given our metatable is finalized too.
    if lua.type_of(SELF) != mlua::ffi::LUA_TTABLE {
        This::check(lua, 1).with_handle(|handle| (handle.region, handle.scratch) = Default::default());
    }
    0
}
