//! A table of options, read onto the stack.

use std::ffi::{CStr, c_int};

use mlua::ffi;

use super::arguments::{byte_limit, check_callable, limit, optional_number, ratio, ttl};
use super::error::Described;
use super::stack::Stack;
use super::state::PerState;
use lru_core::{Config, Limit, LoadRules, Policy, Ttl};

#[derive(Clone, Copy)]
pub struct Options {
    pub lua: Stack,
    /// The value of each name is on the stack, in this order from `first` on.
    names: &'static [&'static CStr],
    first: c_int,
}

impl Options {
    /// Reads the table on top of the stack, and refuses a name that is unknown. May raise.
    pub fn read(lua: Stack, names: &'static [&'static CStr]) -> Self {
        let table = lua.top();
        let options = Self { lua, names, first: table + 1 };
        if !lua.make_room(names.len() as c_int + ffi::LUA_MINSTACK) {
            raise!(lua, "{}", lru_core::Error::OutOfMemory);
        }
        lua.push_nil();
        while lua.next(table) {
            lua.pop(1);
            if lua.string(-1).and_then(|name| options.find(name)).is_none() {
                raise!(lua, "unknown option {}; the options are {names:?}", Described(lua, -1));
            }
        }
        names.iter().for_each(|name| lua.push_field(table, name));
        lua.push_nil();
        options
    }

    fn find(self, name: &[u8]) -> Option<c_int> {
        (self.first..).zip(self.names).find(|(_, known)| known.to_bytes() == name).map(|(index, _)| index)
    }

    /// The stack index of an option's value; of a nil, for a name that is not among them.
    pub fn at(self, name: &str) -> c_int {
        self.find(name.as_bytes()).unwrap_or(self.first + self.names.len() as c_int)
    }

    pub fn has(self, name: &str) -> bool {
        self.lua.is_true(self.at(name))
    }

    pub fn limit(self, name: &str) -> Option<Limit> {
        limit(self.lua, self.at(name), name)
    }

    /// The stack index of a function, or of something falsy.
    pub fn function(self, name: &str) -> c_int {
        if self.has(name) {
            check_callable(self.lua, self.at(name), name);
        }
        self.at(name)
    }

    /// The choice that an option names.
    pub fn choice<T: Copy, const N: usize>(self, option: &str, choices: [(&str, T); N]) -> Option<T> {
        let (lua, index) = (self.lua, self.at(option));
        let chosen = choices.iter().find(|(name, _)| lua.string(index) == Some(name.as_bytes()));
        if chosen.is_none() && self.has(option) {
            raise!(
                lua,
                "{option} must be one of {:?}, got {}",
                choices.map(|(name, _)| name),
                Described(lua, index)
            );
        }
        chosen.map(|&(_, choice)| choice)
    }

    /// `defaults`, with whatever is given of the settings that all caches have.
    pub fn config(self, defaults: Config) -> Config {
        let lua = self.lua;
        let seconds = |name, must_be, accepts: fn(f64) -> bool| {
            optional_number(lua, self.at(name), name, must_be, |seconds| accepts(seconds).then_some(seconds))
        };
        let span = |name| seconds(name, "a number of at least 0", |seconds| seconds >= 0.0);
        let config = Config {
            max_size: self.limit("max_size").unwrap_or(defaults.max_size),
            max_bytes: byte_limit(lua, self.at("max_bytes")).or(defaults.max_bytes),
            ttl: ttl(lua, self.at("ttl")).unwrap_or(defaults.ttl),
            sliding: self.has("sliding") || defaults.sliding,
            load_rules: LoadRules {
                timeout: seconds("load_timeout", "a number above 0", |seconds| seconds > 0.0)
                    .unwrap_or(defaults.load_rules.timeout),
                stale: span("stale").unwrap_or(defaults.load_rules.stale),
                wait_timeout: span("wait_timeout").unwrap_or(defaults.load_rules.wait_timeout),
                error_ttl: span("error_ttl").unwrap_or(defaults.load_rules.error_ttl),
                background: self.has("background"),
            },
            policy: self.policy(defaults.policy),
            ..defaults
        };
        if self.has("sliding") && lua.type_of(self.at("sliding")) != ffi::LUA_TBOOLEAN {
            raise!(lua, "sliding must be true or false, got {}", Described(lua, self.at("sliding")));
        }
        if config.sliding && config.ttl == Ttl::FOREVER && !self.has("ttl") {
            raise!(lua, "sliding needs ttl");
        }
        if config.load_rules.background && config.load_rules.stale == 0.0 {
            raise!(lua, "background needs stale, because the caller gets the stale value during a reload");
        }
        config
    }

    /// The stack index of the function that runs background reloads, or of something falsy.
    /// `background = true` stands for the host's own.
    pub fn task_runner(self) -> c_int {
        let lua = self.lua;
        let index = self.at("background");
        if self.has("background") && lua.type_of(index) == ffi::LUA_TBOOLEAN {
            PerState::TaskRunner.push(lua);
            if !lua.is_true(-1) {
                raise!(
                    lua,
                    "background = true works only in nginx and HAProxy; pass a function that runs a task"
                );
            }
            lua.replace(index);
        }
        self.function("background")
    }

    fn policy(self, default: Policy) -> Policy {
        let mut policy =
            self.choice("policy", Policy::ALL.map(|policy| (policy.name(), policy))).unwrap_or(default);
        let [recent, ghost] = ["recent_ratio", "ghost_ratio"].map(|name| {
            if self.has(name) && !matches!(policy, Policy::TwoQueue { .. }) {
                raise!(self.lua, "{name} is an option of policy \"2q\" only");
            }
            ratio(self.lua, self.at(name), name)
        });
        if let Policy::TwoQueue { recent_ratio, ghost_ratio } = &mut policy {
            *recent_ratio = recent.unwrap_or(*recent_ratio);
            *ghost_ratio = ghost.unwrap_or(*ghost_ratio);
        }
        policy
    }
}
