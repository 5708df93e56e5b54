//! Opening a shared cache by name, and forgetting a name.

use std::ffi::{CStr, c_int};
use std::fmt;

use mlua::ffi;

use super::handle::{Handle, SELF, This};
use super::load::keep_settings;
use super::log;
use crate::runtime::arguments::{named_byte_limit, optional_number};
use crate::runtime::error::{Described, Number, catch_panic};
use crate::runtime::options::Options;
use crate::runtime::stack::Stack;
use crate::runtime::state::{METATABLE, is_closing};
use lru_core::{Config, ExpiryRule, Limit, LoadRules};
use lru_shared::names::{self, OpenMode, Opened};
use lru_shared::{Access, MIN_CACHE_BYTES, OpenError, SharedConfig};

const NAME: c_int = 1;
const OPTIONS: c_int = 2;

#[rustfmt::skip]
const NAMES: &[&CStr] = &[
    c"max_bytes", c"max_size", c"ttl", c"sliding", c"policy", c"recent_ratio", c"ghost_ratio", c"shards",
    c"local_size", c"local_bytes", c"sleep", c"load_timeout", c"stale", c"wait_timeout", c"error_ttl",
    c"background",
];

const NOT_OFFERED: [(&CStr, &str); 4] = [
    (c"on_evict", "an entry may leave in any worker, under a lock"),
    (c"size_of", "an entry counts for the memory that it takes"),
    (c"clock", "all workers must read the same one"),
    (c"anchor", "values are copied, not held"),
];

fn name<'a>(lua: Stack) -> &'a [u8] {
    lua.string(NAME).unwrap_or_else(|| raise!(lua, "name must be a string, got {}", Described(lua, NAME)))
}

fn safely<R>(lua: Stack, work: impl FnOnce() -> R) -> R {
    catch_panic(work).unwrap_or_else(|| raise!(lua, "internal error"))
}

/// `open(name, options, rights, is_dict)` returns a handle, its table of fields, `local_size`, `sleep`, `error_ttl`
/// and the cache's number. `rights` is "join", "make" or "replace". The table has the fields `local_bytes` and `stale`.
pub fn open(lua: Stack) -> c_int {
    lua.set_top(4);
    let rights = match lua.string(3) {
        Some(b"join") => OpenMode::Join,
        Some(b"replace") => OpenMode::Replace,
        _ => OpenMode::Make,
    };
    let (name, is_in_worker) = (name(lua), rights == OpenMode::Join);
    let expiry = if lua.is_true(4) { ExpiryRule::Lazy } else { ExpiryRule::Eager };
    let options = read_options(lua);
    let existing = safely(lua, || names::describe(name));
    // Without `max_bytes` the options only add to those of the cache that is joined.
    let (defaults, rights) = match existing.filter(|_| !options.has("max_bytes")) {
        Some(existing) => (existing, OpenMode::Join),
        None => {
            (SharedConfig { config: Config { expiry, ..Config::new(Limit::NONE) }, shards: None }, rights)
        }
    };
    let whole =
        |shards: f64| (shards.fract() == 0.0 && (1.0..=1024.0).contains(&shards)).then_some(shards as u32);
    let shards = optional_number(lua, options.at("shards"), "shards", "a whole number from 1 to 1024", whole);
    let wanted = SharedConfig { config: options.config(defaults.config), shards: shards.or(defaults.shards) };
    let (_, sleep) = (options.limit("local_size"), options.function("sleep"));
    let local_bytes = named_byte_limit(lua, options.at("local_bytes"), "local_bytes");
    let background = options.task_runner();
    match wanted.config.max_bytes.map(Limit::get) {
        None => refuse(lua, NAME, OpenError::Unknown, wanted, is_in_worker),
        Some(bytes) if bytes < MIN_CACHE_BYTES || bytes.is_infinite() => {
            raise!(
                lua,
                "max_bytes must be a finite number of at least {MIN_CACHE_BYTES}, got {}",
                Number(bytes)
            )
        }
        _ if is_closing(lua) => raise!(lua, "cannot open a cache: the Lua state is closing"),
        _ => {}
    }

    lua.push_copy(NAME);
    let kept_name = lua.top();
    lua.push_userdata(|| Handle {
        region: None,
        config: wanted.config,
        clocks: <_>::default(),
        scratch: <_>::default(),
        holder: <_>::default(),
    });
    lua.replace(SELF);
    let fields = lua.push_table(0);
    lua.push_float(local_bytes.map_or(wanted.config.byte_limit(), Limit::get));
    lua.set_field(fields, c"local_bytes");
    lua.push_float(wanted.config.load_rules.stale);
    lua.set_field(fields, c"stale");
    keep_settings(lua, fields, sleep, background);
    lua.push_copy(fields);
    lua.set_user_table(SELF);
    lua.push_copy(METATABLE);
    lua.set_metatable(SELF);
    let (this, LoadRules { stale, error_ttl, .. }) = (This::check(lua, fields), wanted.config.load_rules);
    let opened = this.with_handle(|handle| {
        let Opened { region, displaced } = names::open(name, wanted, rights, log::warning)?;
        if let Some((config, shards)) = displaced {
            log::error(format_args!(
                "this configuration has already opened the shared cache \"{}\" with{}. \
                 It now has two separate caches, and the name leads to the second",
                name.escape_ascii(),
                Differences(config, shards, SharedConfig { shards: Some(region.shards()), ..wanted }),
            ));
        }
        Ok(handle.region.insert(region).number)
    });
    let number = opened.unwrap_or_else(|refusal| refuse(lua, kept_name, refusal, wanted, is_in_worker));
    if stale > 0.0 {
        this.each(Access::Write, |(), shard| shard.retain_stale_for(stale));
    }
    [SELF, fields, options.at("local_size"), sleep].into_iter().for_each(|index| lua.push_copy(index));
    [error_ttl, number as f64].into_iter().for_each(|number| lua.push_float(number));
    6
}

fn read_options(lua: Stack) -> Options {
    if !lua.is_true(OPTIONS) {
        lua.push_table(0);
    } else if lua.type_of(OPTIONS) == ffi::LUA_TTABLE {
        lua.push_copy(OPTIONS);
    } else {
        raise!(lua, "options must be a table, got {}", Described(lua, OPTIONS));
    }
    for (option, reason) in NOT_OFFERED {
        lua.push_field(-1, option);
        if lua.is_true(-1) {
            raise!(lua, "a shared cache has no {}: {reason}", option.to_bytes().escape_ascii());
        }
        lua.pop(1);
    }
    Options::read(lua, NAMES)
}

fn refuse(lua: Stack, name: c_int, refusal: OpenError, wanted: SharedConfig, is_in_worker: bool) -> ! {
    let (name, bytes) = (Described(lua, name), Number(wanted.config.byte_limit()));
    match refusal {
        OpenError::Unknown if is_in_worker => {
            raise!(
                lua,
                "there is no shared cache {name}: open it in init_by_lua, so that all workers have it"
            )
        }
        OpenError::Unknown => {
            raise!(lua, "there is no shared cache {name}, and max_bytes is required to make one")
        }
        OpenError::Differs(config, shards) => {
            raise!(lua, "the shared cache {name} exists with{}", Differences(config, shards, wanted))
        }
        OpenError::TooManyShards => raise!(lua, "there are too many shards for these limits"),
        OpenError::NotMapped(code) => {
            let cause = std::io::Error::from_raw_os_error(code).kind();
            raise!(lua, "the system refused max_bytes of shared memory, {bytes} bytes: {cause}")
        }
    }
}

/// Of an existing config and its shards from what is wanted.
struct Differences(Config, u32, SharedConfig);

impl fmt::Display for Differences {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(existing, shards, SharedConfig { config: wanted, shards: wanted_shards }) = *self;
        let figures = [
            ("max_bytes", existing.byte_limit(), wanted.byte_limit()),
            ("max_size", existing.max_size.get(), wanted.max_size.get()),
            ("shards", shards.into(), wanted_shards.unwrap_or(shards).into()),
        ];
        let mut separator = " ";
        for (name, existing, wanted) in figures.into_iter().filter(|(_, existing, wanted)| existing != wanted)
        {
            write!(
                f,
                "{}{name} {}, not {}",
                std::mem::replace(&mut separator, "; "),
                Number(existing),
                Number(wanted)
            )?;
        }
        match (existing.policy.name(), wanted.policy.name()) {
            (existing, wanted) if existing != wanted => {
                write!(f, "{separator}policy {existing:?}, not {wanted:?}")
            }
            _ if existing.policy != wanted.policy => {
                write!(f, "{separator}another recent_ratio or ghost_ratio")
            }
            _ => Ok(()),
        }
    }
}

/// `remove(name)`
pub fn remove(lua: Stack) -> c_int {
    let name = name(lua);
    lua.push_bool(safely(lua, || names::remove(name)));
    1
}

pub fn begin_configuration(lua: Stack) -> c_int {
    lua.push_number(safely(lua, names::begin_configuration).into());
    1
}

/// `end_configuration(id)`
pub fn end_configuration(lua: Stack) -> c_int {
    let id = lua.to_float(1) as u32;
    safely(lua, || names::end_configuration(id));
    0
}
