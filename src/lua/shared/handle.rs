//! A Lua state's handle on a shared cache, which is the userdata that `open` returns.
//!
//! The entries are in shared memory. The handle holds what is private to one user of them: its options, its clocks
//! and a buffer for encoding. It is seen through three types:
//!
//! - [`Handle`] is the contents of the userdata.
//! - [`This`] points to it during a C function. It borrows the handle only for the length of a closure, because any
//!   Lua allocation can run a finalizer that uses the same handle. It also turns panics and errors into Lua errors.
//! - [`OpenHandle`] is such a borrow, once it is known that the handle has not been finalized.

use std::ffi::c_int;
use std::sync::Arc;

use crate::runtime::clock::{self, CoarseClock, WallOffset};
use crate::runtime::error::{catch_panic, raise_bad_self};
use crate::runtime::stack::Stack;
use crate::runtime::state::METATABLE;
use lru_core::{Config, Error, Now, Ttl};
use lru_shared::codec::{Item, Writer};
use lru_shared::{Access, Clock, CopyToken, CopyValidator, Shard, SharedCache, SharedKey};

/// The stack index of the handle, in every method.
pub const SELF: c_int = 1;

/// The value of `nginx_time` that selects the default clock.
pub const DEFAULT_CLOCK: f64 = f64::NAN;

/// A handle's sources of time.
#[derive(Default)]
pub struct Clocks {
    coarse: CoarseClock,
    /// Converts nginx's time to that of the default clock, which deadlines are stored in.
    nginx_offset: WallOffset,
}

impl Clocks {
    /// Returns the time for one operation.
    ///
    /// Most operations can do with the coarse clock. One that is sure to need the exact time passes
    /// `needs_exact_time`, so that the clock is read now and not while the shard is locked.
    #[inline]
    pub fn time(&mut self, nginx_time: f64, needs_exact_time: bool) -> Time<'_> {
        let exact = if nginx_time.is_finite() {
            Some(self.nginx_offset.translate(nginx_time))
        } else if needs_exact_time {
            Some(clock::seconds())
        } else {
            None
        };
        Time { exact, coarse: &mut self.coarse }
    }
}

/// The time of one operation.
pub struct Time<'a> {
    /// The exact time in seconds, if it was read before the operation.
    exact: Option<f64>,
    coarse: &'a mut CoarseClock,
}

impl Time<'_> {
    /// Locks the key's shard, and runs an operation on it at this time.
    ///
    /// `access` decides what is lost if the process is killed meanwhile. The operation may be run again, for example
    /// if the coarse clock was not precise enough for it.
    #[inline(always)]
    pub fn on_key<R>(
        mut self,
        cache: &SharedCache,
        access: Access,
        key: Item,
        mut operation: impl FnMut(&mut Shard, &SharedKey, Now) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let key = cache.key(key);
        cache.run_as(
            access,
            cache.shard_of(&key),
            &mut self,
            #[inline(always)]
            |shard, now| operation(shard, &key, now),
        )
    }
}

impl Clock for Time<'_> {
    #[inline]
    fn coarse(&mut self) -> Now {
        match self.exact {
            Some(seconds) => Now::At(seconds),
            None => Now::Before(self.coarse.bound()),
        }
    }

    fn exact(&mut self) -> f64 {
        self.exact.unwrap_or_else(clock::seconds)
    }
}

/// The contents of the userdata.
pub struct Handle {
    /// It is `None` until `open` has succeeded, and again once the handle has been finalized.
    pub cache: Option<Arc<SharedCache>>,
    /// This handle's options. Other handles on the cache may have another TTL, for example.
    pub config: Config,
    clocks: Clocks,
    /// The buffer that tables are encoded in. It is kept between calls to save an allocation.
    scratch: Writer,
    validator: CopyValidator,
}

/// A borrow of a handle that has not been finalized.
pub struct OpenHandle<'a> {
    pub cache: &'a SharedCache,
    pub config: &'a Config,
    pub clocks: &'a mut Clocks,
}

impl Handle {
    /// Makes a handle that has no cache yet, and so owns nothing that must be dropped.
    pub fn new(config: Config) -> Self {
        Self {
            cache: None,
            config,
            clocks: Clocks::default(),
            scratch: Writer::default(),
            validator: CopyValidator::default(),
        }
    }

    /// Returns `None` if the handle has been finalized.
    #[inline]
    pub fn open(&mut self) -> Option<OpenHandle<'_>> {
        self.open_with_scratch().map(|(handle, _)| handle)
    }

    #[inline(always)]
    fn open_with_scratch(&mut self) -> Option<(OpenHandle<'_>, &mut Writer)> {
        let Self { cache, config, clocks, scratch, .. } = self;
        Some((OpenHandle { cache: cache.as_deref()?, config, clocks }, scratch))
    }

    /// Returns whether a local copy is still the value of its key, and if so counts a hit.
    ///
    /// The token records the key's generation counter, which writes increment, so comparing the two needs no lock.
    /// If that does not settle it, this locks the shard, compares the versions, and renews the token.
    #[inline]
    pub fn validate_copy(&mut self, key: Item, token: &mut CopyToken) -> bool {
        let Self { cache: Some(cache), config, clocks, validator, .. } = self else { return false };
        if cache.validate_without_lock(token, validator, || clocks.coarse.bound()) {
            return true;
        }
        let sliding_ttl = config.sliding.then_some(config.ttl);
        let mut time = clocks.time(DEFAULT_CLOCK, config.sliding);
        cache.renew(&cache.key(key), token, validator, sliding_ttl, &mut time)
    }
}

/// The handle at [`SELF`], during a C function.
///
/// The closures that its methods take must not make a Lua API call that can raise an error or run a finalizer.
#[derive(Clone, Copy)]
pub struct This {
    pub lua: Stack,
    handle: *mut Handle,
}

impl This {
    /// Checks that `self` is a shared cache, and pads or cuts the stack to `arguments` values, `self` included.
    pub fn check(lua: Stack, arguments: c_int) -> Self {
        let handle = lua.self_with_metatable(METATABLE).unwrap_or_else(|| raise_bad_self(lua));
        lua.pop(1);
        lua.set_top(arguments);
        Self { lua, handle }
    }

    /// Runs `work` on the handle, even if that has been finalized. A panic becomes a Lua error.
    #[inline(always)]
    pub fn with_handle<R>(self, work: impl FnOnce(&mut Handle) -> R) -> R {
        // SAFETY: the userdata holds a handle and is kept alive at `SELF`. No other borrow exists: one
        // lasts only for `work`, during which no Lua code runs.
        let handle = unsafe { &mut *self.handle };
        catch_panic(|| work(handle)).unwrap_or_else(|| raise!(self.lua, "internal error"))
    }

    /// Runs `work` on the handle, or raises an error if that has been finalized.
    #[inline(always)]
    pub fn with<R>(self, work: impl FnOnce(OpenHandle) -> R) -> R {
        self.with_handle(|handle| handle.open().map(work)).unwrap_or_else(|| self.raise_finalized())
    }

    /// Like [`Self::with`], but `work` also gets the buffer for encoding, which is emptied afterwards.
    #[inline(always)]
    pub fn with_scratch<R>(self, work: impl FnOnce(OpenHandle, &mut Writer) -> R) -> R {
        let result = self.with_handle(|handle| {
            let (handle, scratch) = handle.open_with_scratch()?;
            let result = work(handle, scratch);
            scratch.reset();
            Some(result)
        });
        result.unwrap_or_else(|| self.raise_finalized())
    }

    /// Like [`Self::with`], but raises the error that `work` returns.
    #[inline(always)]
    pub fn run<R>(self, work: impl FnOnce(OpenHandle) -> Result<R, Error>) -> R {
        self.with(work).unwrap_or_else(|error| self.raise(error))
    }

    pub fn default_ttl(self) -> Ttl {
        self.with(|handle| handle.config.ttl)
    }

    /// Raises an error of the cache as a Lua error.
    #[cold]
    pub fn raise(self, error: Error) -> ! {
        if error == Error::TooLarge {
            let max_bytes = self.with(|handle| handle.cache.max_entry_bytes());
            raise!(self.lua, "{error} allows: this shared cache holds about {max_bytes} bytes in one entry");
        }
        raise!(self.lua, "{error}")
    }

    #[cold]
    fn raise_finalized(self) -> ! {
        raise!(self.lua, "this handle has been finalized; open the cache again")
    }

    /// Runs an operation on each shard in turn, with one lock at a time, and returns the total that it builds up.
    ///
    /// Shards can merge meanwhile. If the next shard has merged with one that was already visited, the total would
    /// count some entries twice, so this starts again from the first shard with a new total.
    pub fn try_fold_shards<T: Default>(
        self,
        access: Access,
        nginx_time: f64,
        mut operation: impl FnMut(&mut T, &mut Shard, Now) -> Result<(), Error>,
    ) -> T {
        self.run(|OpenHandle { cache, clocks, .. }| {
            let mut total = T::default();
            let mut index = 0;
            while index < cache.shards() {
                index = cache.run_as(access, index, &mut clocks.time(nginx_time, false), |shard, now| {
                    if shard.segments().start != index {
                        total = T::default();
                        return Ok(0);
                    }
                    operation(&mut total, shard, now)?;
                    Ok(shard.segments().end)
                })?;
            }
            Ok(total)
        })
    }

    /// Like [`Self::try_fold_shards`], for an operation that does not need the time and cannot fail.
    pub fn fold_shards<T: Default>(self, access: Access, mut visit: impl FnMut(&mut T, &mut Shard)) -> T {
        self.try_fold_shards(access, DEFAULT_CLOCK, |total, shard, _| {
            visit(total, shard);
            Ok(())
        })
    }
}

/// The `__gc` metamethod. It frees what the handle owns but leaves it valid, since another finalizer may still use it.
pub fn finalize(lua: Stack) -> c_int {
    // Lua also calls this for a table that was given our metatable.
    if lua.type_of(SELF) != mlua::ffi::LUA_TTABLE {
        This::check(lua, 1).with_handle(|handle| {
            handle.cache = None;
            handle.scratch = Writer::default();
        });
    }
    0
}
