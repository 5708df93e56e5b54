//! The options of `lru.new`, `lru.shared.open` and `lru.shdict.open`.
//!
//! The three constructors have most options in common, and must agree on what each one accepts. So every option is
//! one row of the table [`OPTIONS`], with its type and the kinds of cache that take it. [`Options::read`] checks a
//! Lua table against those rows, and [`Options::config`] checks the rules that involve several options.
//!
//! To add an option, add a row, read its value in [`Options::config`] or in the constructor, and add it to the
//! LuaCATS class in `lua/lru.lua`, `lua/lru/shared.lua` or `lua/lru/shdict.lua`. The constructors are
//! `src/lua/methods/new.rs` and, for shared caches and dicts, `src/lua/shared/open.rs`.
//!
//! The defaults are those of [`Config::new`]. But a call that joins a shared cache without `max_bytes` takes its
//! defaults from that cache's [`Config`], so an option that is stored there can be inherited.
//!
//! The values stay on the Lua stack, because some of them are functions. `false` counts as absent, so it cannot
//! switch off an inherited option.

use std::ffi::{CStr, c_int};
use std::fmt;

use mlua::ffi;

use super::arguments::{check_callable, limit, named_byte_limit, optional_number, ttl};
use super::error::{Described, Number};
use super::stack::Stack;
use super::state::PerState;
use lru_core::{Config, Error, Limit, LoadRules, Policy, Ratio, Ttl};
use lru_shared::MIN_CACHE_BYTES;

/// Defines the enum [`Name`] and the table [`OPTIONS`] from one list, so that they have the same order.
macro_rules! define_options {
    ($($variant:ident = $name:literal, $value_type:expr, $scope:expr;)*) => {
        /// Identifies an option. As a number, it is the option's position in [`OPTIONS`].
        #[derive(Clone, Copy)]
        pub enum Name { $($variant),* }

        /// Every option, in the order in which they are checked and listed in errors.
        const OPTIONS: &[Definition] = &[$(Definition { name: $name, value_type: $value_type, scope: $scope }),*];
    };
}

define_options! {
    MaxSize     = c"max_size",     Type::Limit,           Scope::OrdinaryAndShared;
    MaxBytes    = c"max_bytes",    Type::ByteLimit,       Scope::OrdinaryAndShared;
    Ttl         = c"ttl",          Type::Ttl,             Scope::OrdinaryAndShared;
    Sliding     = c"sliding",      Type::Boolean,         Scope::OrdinaryAndShared;
    Policy      = c"policy",       Type::Policy,          Scope::All;
    RecentRatio = c"recent_ratio", Type::Ratio,           Scope::OrdinaryAndShared;
    GhostRatio  = c"ghost_ratio",  Type::Ratio,           Scope::OrdinaryAndShared;
    Anchor      = c"anchor",       Type::OneOf(&["registry", "cache"]),
                                                          Scope::Ordinary("values are copied, not held");
    OnEvict     = c"on_evict",     Type::Function,        Scope::Ordinary("an entry may leave in any worker, under a lock");
    SizeOf      = c"size_of",      Type::Function,        Scope::Ordinary("an entry counts for the memory that it takes");
    Clock       = c"clock",        Type::Function,        Scope::Ordinary("all workers must read the same one");
    Shards      = c"shards",       Type::ShardCount,      Scope::SharedAndDict;
    LocalSize   = c"local_size",   Type::Limit,           Scope::Shared;
    LocalBytes  = c"local_bytes",  Type::ByteLimit,       Scope::Shared;
    Sleep       = c"sleep",        Type::Function,        Scope::OrdinaryAndShared;
    LoadTimeout = c"load_timeout", Type::PositiveSeconds, Scope::OrdinaryAndShared;
    Stale       = c"stale",        Type::Seconds,         Scope::OrdinaryAndShared;
    WaitTimeout = c"wait_timeout", Type::Seconds,         Scope::OrdinaryAndShared;
    ErrorTtl    = c"error_ttl",    Type::Seconds,         Scope::OrdinaryAndShared;
    Background  = c"background",   Type::TaskRunner,      Scope::OrdinaryAndShared;
}

/// One row of [`OPTIONS`].
struct Definition {
    name: &'static CStr,
    value_type: Type,
    scope: Scope,
}

/// The values that an option accepts.
#[derive(Clone, Copy)]
enum Type {
    Boolean,
    /// A number of at least 1.
    Limit,
    /// A number of at least 1, or a size such as `"32m"`.
    ByteLimit,
    Ttl,
    /// A number of at least 0.
    Seconds,
    /// A number above 0.
    PositiveSeconds,
    /// A number from 0 to 1.
    Ratio,
    /// A whole number from 1 to 1024.
    ShardCount,
    /// The name of an eviction policy.
    Policy,
    /// One of these strings.
    OneOf(&'static [&'static str]),
    /// A function, or a value with a `__call` metamethod.
    Function,
    /// A function that runs a task, or `true` for the host's own.
    TaskRunner,
}

/// The kind of cache that a table of options is for.
#[derive(Clone, Copy, PartialEq)]
pub enum CacheKind {
    /// `lru.new`
    Ordinary,
    /// `lru.shared.open`
    Shared,
    /// `lru.shdict.open`
    Dict,
}

/// The kinds of cache that take an option.
#[derive(Clone, Copy)]
enum Scope {
    All,
    /// Only ordinary caches take it. The text tells the user why a shared cache cannot.
    Ordinary(&'static str),
    OrdinaryAndShared,
    /// Only `lru.shared.open` takes it. A dict does not, although it is built on a shared cache.
    Shared,
    SharedAndDict,
}

impl Definition {
    fn name(&self) -> &'static str {
        self.name.to_str().unwrap_or_default()
    }

    fn applies_to(&self, kind: CacheKind) -> bool {
        match self.scope {
            Scope::All => true,
            Scope::Ordinary(_) => kind == CacheKind::Ordinary,
            Scope::OrdinaryAndShared => kind != CacheKind::Dict,
            Scope::Shared => kind == CacheKind::Shared,
            Scope::SharedAndDict => kind != CacheKind::Ordinary,
        }
    }

    /// Raises an error unless the value at `index` is absent or has this option's type.
    ///
    /// It also replaces the two shorthands with what they stand for: a size such as `"32m"` with its number, and
    /// `background = true` with the host's function.
    fn check(&self, lua: Stack, index: c_int) {
        if !lua.is_true(index) {
            return;
        }
        let name = self.name();
        let is_boolean = lua.type_of(index) == ffi::LUA_TBOOLEAN;
        let check_number = |must_be: &str, is_valid: fn(f64) -> bool| {
            optional_number(lua, index, name, must_be, |number| is_valid(number).then_some(()));
        };
        let check_choice = |choices: &[&str]| {
            if !choices.iter().any(|choice| lua.string(index) == Some(choice.as_bytes())) {
                raise!(lua, "{name} must be one of {choices:?}, got {}", Described(lua, index));
            }
        };
        match self.value_type {
            Type::Boolean if is_boolean => {}
            Type::Boolean => raise!(lua, "{name} must be true or false, got {}", Described(lua, index)),
            Type::Limit => _ = limit(lua, index, name),
            Type::ByteLimit => {
                if let Some(bytes) = named_byte_limit(lua, index, name) {
                    lua.push_float(bytes.get());
                    lua.replace(index);
                }
            }
            Type::Ttl => _ = ttl(lua, index),
            Type::Seconds => check_number("a number of at least 0", |seconds| seconds >= 0.0),
            Type::PositiveSeconds => check_number("a number above 0", |seconds| seconds > 0.0),
            Type::Ratio => check_number("a number from 0 to 1", |ratio| Ratio::new(ratio).is_some()),
            Type::ShardCount => check_number("a whole number from 1 to 1024", |count| {
                count.fract() == 0.0 && (1.0..=1024.0).contains(&count)
            }),
            Type::Policy => check_choice(&Policy::ALL.map(|policy| policy.name())),
            Type::OneOf(choices) => check_choice(choices),
            Type::TaskRunner if is_boolean => {
                PerState::TaskRunner.push(lua);
                if !lua.is_true(-1) {
                    raise!(
                        lua,
                        "{name} = true works only in nginx and HAProxy; pass a function that runs a task"
                    );
                }
                lua.replace(index);
            }
            Type::Function | Type::TaskRunner => check_callable(lua, index, name),
        }
    }
}

/// Shows the names of the options that a kind of cache takes.
struct KnownNames(CacheKind);

impl fmt::Display for KnownNames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let known = OPTIONS.iter().filter(|option| option.applies_to(self.0));
        f.debug_list().entries(known.map(Definition::name)).finish()
    }
}

/// The checked options of one call. The stack holds a value for each row of [`OPTIONS`], in order.
#[derive(Clone, Copy)]
pub struct Options {
    lua: Stack,
    kind: CacheKind,
    /// The stack index of the first option's value.
    first: c_int,
}

impl Options {
    /// Checks the table of options at the absolute index `table`, and pushes their values. An absent table has no
    /// options. Raises an error for an unknown name or a value of the wrong type.
    pub fn read(lua: Stack, table: c_int, kind: CacheKind) -> Self {
        let has_table = lua.is_true(table);
        if has_table && lua.type_of(table) != ffi::LUA_TTABLE {
            raise!(lua, "options must be a table, got {}", Described(lua, table));
        }
        if !lua.make_room(OPTIONS.len() as c_int + ffi::LUA_MINSTACK) {
            raise!(lua, "{}", Error::OutOfMemory);
        }
        if has_table {
            check_names(lua, table, kind);
        }
        let first = lua.top() + 1;
        for option in OPTIONS {
            if has_table && option.applies_to(kind) {
                lua.push_field(table, option.name);
                option.check(lua, lua.top());
            } else {
                lua.push_nil();
            }
        }
        Self { lua, kind, first }
    }

    /// Checks and sets an option that was given as an argument of its own, at the stack index `value`.
    pub fn set(self, name: Name, value: c_int) {
        self.lua.push_copy(value);
        self.lua.replace(self.index_of(name));
        OPTIONS[name as usize].check(self.lua, self.index_of(name));
    }

    /// Returns the stack index of an option's value, which is nil or false if the option is absent.
    pub fn index_of(self, name: Name) -> c_int {
        self.first + name as c_int
    }

    pub fn has(self, name: Name) -> bool {
        self.lua.is_true(self.index_of(name))
    }

    /// Returns whether an option's value is this string.
    pub fn is(self, name: Name, choice: &str) -> bool {
        self.lua.string(self.index_of(name)) == Some(choice.as_bytes())
    }

    pub fn number(self, name: Name) -> Option<f64> {
        self.lua.number(self.index_of(name))
    }

    pub fn limit(self, name: Name) -> Option<Limit> {
        self.number(name).and_then(Limit::new)
    }

    /// Returns `defaults` with the given options applied. Raises an error if the result makes no sense.
    pub fn config(self, defaults: Config) -> Config {
        let rules = defaults.load_rules;
        let config = Config {
            max_size: self.limit(Name::MaxSize).unwrap_or(defaults.max_size),
            max_bytes: self.limit(Name::MaxBytes).or(defaults.max_bytes),
            ttl: self.number(Name::Ttl).and_then(Ttl::new).unwrap_or(defaults.ttl),
            sliding: self.has(Name::Sliding) || defaults.sliding,
            load_rules: LoadRules {
                timeout: self.number(Name::LoadTimeout).unwrap_or(rules.timeout),
                stale: self.number(Name::Stale).unwrap_or(rules.stale),
                wait_timeout: self.number(Name::WaitTimeout).unwrap_or(rules.wait_timeout),
                error_ttl: self.number(Name::ErrorTtl).unwrap_or(rules.error_ttl),
                background: self.has(Name::Background),
            },
            policy: self.policy(defaults.policy),
            ..defaults
        };
        self.check_combination(&config, &defaults);
        config
    }

    fn policy(self, default: Policy) -> Policy {
        // The default comes first, so that a call which repeats a shared cache's policy inherits its ratios too.
        let chosen =
            [default].into_iter().chain(Policy::ALL).find(|policy| self.is(Name::Policy, policy.name()));
        let ratio = |name| self.number(name).and_then(Ratio::new);
        match chosen.unwrap_or(default) {
            Policy::TwoQueue { recent_ratio, ghost_ratio } => Policy::TwoQueue {
                recent_ratio: ratio(Name::RecentRatio).unwrap_or(recent_ratio),
                ghost_ratio: ratio(Name::GhostRatio).unwrap_or(ghost_ratio),
            },
            policy => policy,
        }
    }

    /// Checks the rules that depend on several options, or on the kind of cache.
    fn check_combination(self, config: &Config, defaults: &Config) {
        let lua = self.lua;
        for name in [Name::RecentRatio, Name::GhostRatio] {
            if self.has(name) && !matches!(config.policy, Policy::TwoQueue { .. }) {
                raise!(lua, "{} is an option of policy \"2q\" only", OPTIONS[name as usize].name());
            }
        }
        let turns_on_sliding = config.sliding && !defaults.sliding;
        if turns_on_sliding && config.ttl == Ttl::FOREVER && !self.has(Name::Ttl) {
            raise!(lua, "sliding needs ttl");
        }
        if config.load_rules.background && config.load_rules.stale == 0.0 {
            raise!(lua, "background needs stale, because the caller gets the stale value during a reload");
        }
        if self.kind == CacheKind::Ordinary {
            if !self.has(Name::MaxSize) && !self.has(Name::MaxBytes) {
                raise!(lua, "max_size or max_bytes is required");
            }
        } else if let Some(bytes) = config.max_bytes.map(Limit::get)
            && (bytes < MIN_CACHE_BYTES || bytes.is_infinite())
        {
            let bytes = Number(bytes);
            raise!(lua, "max_bytes must be a finite number of at least {MIN_CACHE_BYTES}, got {bytes}");
        }
    }
}

/// Raises an error if the table has a key that is not an option of this kind of cache.
fn check_names(lua: Stack, table: c_int, kind: CacheKind) {
    if kind == CacheKind::Shared {
        for option in OPTIONS {
            let Scope::Ordinary(reason) = option.scope else { continue };
            lua.push_field(table, option.name);
            if lua.is_true(-1) {
                raise!(lua, "a shared cache has no {}: {reason}", option.name());
            }
            lua.pop(1);
        }
    }
    lua.push_nil();
    while lua.next(table) {
        // `false` counts as absent, so it is allowed for an option of another kind of cache too.
        let is_absent = !lua.is_true(-1);
        lua.pop(1);
        let key = lua.string(-1);
        let option = OPTIONS.iter().find(|option| key == Some(option.name.to_bytes()));
        if !option.is_some_and(|option| is_absent || option.applies_to(kind)) {
            raise!(lua, "unknown option {}; the options are {}", Described(lua, -1), KnownNames(kind));
        }
    }
}
