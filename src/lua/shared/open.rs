//! The C functions that open a shared cache by name, and remove a name.
//!
//! [`lru_shared::names`] keeps the process's table of names, and decides whether a call joins an existing cache or
//! creates one. This file builds the handle, and words the errors. `lua/lru/names.lua` calls it, after it has worked
//! out what the host allows at the moment.

use std::ffi::c_int;
use std::fmt;

use super::handle::{Handle, SELF, This};
use super::load::save_settings;
use super::log;
use crate::runtime::error::{Described, Number, catch_panic};
use crate::runtime::options::{CacheKind, Name, Options};
use crate::runtime::stack::Stack;
use crate::runtime::state::{METATABLE, is_closing};
use lru_core::{Config, ExpiryRule, Limit};
use lru_shared::names::{self, OpenMode};
use lru_shared::{Access, OpenError, SharedConfig};

/// The stack index of the cache's name, in `open` and `remove`.
const NAME: c_int = 1;

/// `open(name, options, mode, is_dict, dict_size)` returns a handle, its table of fields, and the option `local_size`.
///
/// `mode` is `"join"`, `"create"` or `"replace"`; see [`OpenMode`]. A dict takes `max_bytes` as `dict_size`, and
/// not among its options.
pub fn open(lua: Stack) -> c_int {
    const OPTIONS: c_int = 2;
    const MODE: c_int = 3;
    const IS_DICT: c_int = 4;
    const DICT_SIZE: c_int = 5;
    lua.set_top(DICT_SIZE);
    let name = check_name(lua);
    let mut mode = match lua.string(MODE) {
        Some(b"join") => OpenMode::Join,
        Some(b"replace") => OpenMode::Replace,
        _ => OpenMode::Create,
    };
    let is_in_worker = mode == OpenMode::Join;
    let is_dict = lua.is_true(IS_DICT);
    let options = Options::read(lua, OPTIONS, if is_dict { CacheKind::Dict } else { CacheKind::Shared });
    if is_dict {
        options.set(Name::MaxBytes, DICT_SIZE);
    }

    let expiry = if is_dict { ExpiryRule::Lazy } else { ExpiryRule::Eager };
    let mut defaults = SharedConfig { config: Config { expiry, ..Config::new(Limit::NONE) }, shards: None };
    // Without `max_bytes` the call can only join a cache, and its options add to those of that cache.
    if !options.has(Name::MaxBytes)
        && let Some(existing) = raise_on_panic(lua, || names::describe(name))
    {
        defaults = existing;
        mode = OpenMode::Join;
    }
    let wanted = SharedConfig {
        config: options.config(defaults.config),
        shards: options.number(Name::Shards).map(|count| count as u32).or(defaults.shards),
    };
    if wanted.config.max_bytes.is_none() {
        raise_open_error(lua, NAME, OpenError::Unknown, wanted, is_in_worker);
    }
    if is_closing(lua) {
        raise!(lua, "cannot open a cache: the Lua state is closing");
    }

    // The handle takes the name's place on the stack, so this copy keeps the string alive.
    lua.push_copy(NAME);
    let name_index = lua.top();
    // The handle gets its finalizer before it gets the cache, so that a Lua error cannot leak the reference.
    let fields = create_handle(lua, wanted.config, options);
    // `check` cuts the stack to this many values, so the table of fields stays on top.
    let this = This::check(lua, fields);
    if let Err(error) = this.with_handle(|handle| attach(handle, name, wanted, mode)) {
        raise_open_error(lua, name_index, error, wanted, is_in_worker);
    }
    let stale = wanted.config.load_rules.stale;
    if stale > 0.0 {
        this.fold_shards(Access::Write, |(), shard| shard.retain_stale_for(stale));
    }
    lua.push_copy(SELF);
    lua.push_copy(fields);
    lua.push_copy(options.index_of(Name::LocalSize));
    3
}

/// Puts a handle without a cache at [`SELF`]. Pushes its table of fields, and returns the stack index of that.
fn create_handle(lua: Stack, config: Config, options: Options) -> c_int {
    lua.push_userdata(|| Handle::new(config));
    lua.replace(SELF);
    let fields = lua.push_table(0);
    lua.push_float(options.limit(Name::LocalBytes).map_or(config.byte_limit(), Limit::get));
    lua.set_field(fields, c"local_bytes");
    lua.push_float(config.load_rules.stale);
    lua.set_field(fields, c"stale");
    save_settings(lua, fields, options.index_of(Name::Sleep), options.index_of(Name::Background));
    lua.push_copy(fields);
    lua.set_user_table(SELF);
    lua.push_copy(METATABLE);
    lua.set_metatable(SELF);
    fields
}

/// Joins or creates the cache, and gives it to the handle.
fn attach(handle: &mut Handle, name: &[u8], wanted: SharedConfig, mode: OpenMode) -> Result<(), OpenError> {
    let opened = names::open(name, wanted, mode, log::warning)?;
    if let Some((existing, existing_shards)) = opened.displaced {
        let wanted = SharedConfig { shards: Some(opened.cache.shards()), ..wanted };
        log::error(format_args!(
            "this configuration has already opened the shared cache \"{}\" with{}. \
             It now has two separate caches, and the name leads to the second",
            name.escape_ascii(),
            Differences { existing, existing_shards, wanted },
        ));
    }
    handle.cache = Some(opened.cache);
    Ok(())
}

fn raise_open_error(
    lua: Stack,
    name_index: c_int,
    error: OpenError,
    wanted: SharedConfig,
    is_in_worker: bool,
) -> ! {
    let name = Described(lua, name_index);
    match error {
        OpenError::Unknown if is_in_worker => {
            raise!(
                lua,
                "there is no shared cache {name}: open it in init_by_lua, so that all workers have it"
            )
        }
        OpenError::Unknown => {
            raise!(lua, "there is no shared cache {name}, and max_bytes is required to make one")
        }
        OpenError::Mismatch(existing, existing_shards) => {
            let differences = Differences { existing, existing_shards, wanted };
            raise!(lua, "the shared cache {name} exists with{differences}")
        }
        OpenError::TooManyShards => raise!(lua, "there are too many shards for these limits"),
        OpenError::NotMapped(code) => {
            let bytes = Number(wanted.config.byte_limit());
            let cause = std::io::Error::from_raw_os_error(code).kind();
            raise!(lua, "the system refused max_bytes of shared memory, {bytes} bytes: {cause}")
        }
    }
}

/// Shows how an existing cache differs from the one that was asked for, as in ` max_size 10, not 20; shards 1, not 2`.
struct Differences {
    existing: Config,
    existing_shards: u32,
    wanted: SharedConfig,
}

impl fmt::Display for Differences {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let existing = self.existing;
        let wanted = self.wanted.config;
        let wanted_shards = self.wanted.shards.unwrap_or(self.existing_shards);
        let numbers = [
            ("max_bytes", existing.byte_limit(), wanted.byte_limit()),
            ("max_size", existing.max_size.get(), wanted.max_size.get()),
            ("shards", self.existing_shards.into(), wanted_shards.into()),
        ];
        let mut separator = " ";
        for (name, existing, wanted) in numbers {
            if existing != wanted {
                write!(f, "{separator}{name} {}, not {}", Number(existing), Number(wanted))?;
                separator = "; ";
            }
        }
        if existing.policy.name() != wanted.policy.name() {
            write!(f, "{separator}policy {:?}, not {:?}", existing.policy.name(), wanted.policy.name())?;
        } else if existing.policy != wanted.policy {
            write!(f, "{separator}another recent_ratio or ghost_ratio")?;
        }
        Ok(())
    }
}

/// `remove(name)` returns whether a cache had that name. Handles on the cache go on working.
pub fn remove(lua: Stack) -> c_int {
    let name = check_name(lua);
    lua.push_bool(raise_on_panic(lua, || names::remove(name)));
    1
}

/// `begin_configuration()` reports that nginx is loading a configuration in this Lua state, and returns an id for it.
pub fn begin_configuration(lua: Stack) -> c_int {
    lua.push_number(raise_on_panic(lua, names::begin_configuration).into());
    1
}

/// `end_configuration(id)` reports that nginx is closing the Lua state of that configuration.
pub fn end_configuration(lua: Stack) -> c_int {
    let id = lua.to_float(1) as u32;
    raise_on_panic(lua, || names::end_configuration(id));
    0
}

/// Returns the name, which must stay on the stack while it is used.
fn check_name<'a>(lua: Stack) -> &'a [u8] {
    lua.string(NAME).unwrap_or_else(|| raise!(lua, "name must be a string, got {}", Described(lua, NAME)))
}

/// Runs `work`, and turns a panic into a Lua error.
fn raise_on_panic<R>(lua: Stack, work: impl FnOnce() -> R) -> R {
    catch_panic(work).unwrap_or_else(|| raise!(lua, "internal error"))
}
