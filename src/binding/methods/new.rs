//! `lru.new`, with limits or with a table of options.

use std::ffi::{CStr, c_int};

use mlua::ffi;

use crate::binding::object::handle::SELF;
use crate::binding::object::life::{Anchor, create};
use crate::binding::runtime::arguments::{check_callable, lifetime, limit, ratio, required_limit};
use crate::binding::runtime::fault::Given;
use crate::binding::runtime::stack::Stack;
use crate::{Config, Lifetime, Limit, Policy};

const OPTIONS: c_int = 1;

/// Each option is read onto the stack in this order, right above the table.
const NAMES: [&CStr; 10] = [
    c"max_size",
    c"max_bytes",
    c"ttl",
    c"policy",
    c"recent_ratio",
    c"ghost_ratio",
    c"anchor",
    c"on_evict",
    c"size_of",
    c"clock",
];

fn index_of(name: &[u8]) -> Option<c_int> {
    (OPTIONS + 1..).zip(NAMES).find(|(_, known)| known.to_bytes() == name).map(|(index, _)| index)
}

fn at(name: &str) -> c_int {
    index_of(name.as_bytes()).unwrap_or(OPTIONS)
}

pub fn new(lua: Stack) -> c_int {
    if lua.type_of(OPTIONS) == ffi::LUA_TTABLE {
        from_options(lua);
    } else {
        const ABSENT: c_int = 3;
        lua.set_top(2);
        lua.push_nil();
        let max_size = required_limit(lua, 1, "max_size");
        let config = Config { max_bytes: limit(lua, 2, "max_bytes"), ..Config::new(max_size) };
        create(lua, config, Anchor::Registry, [ABSENT; 3]);
    }
    lua.push_copy(SELF);
    1
}

fn from_options(lua: Stack) {
    if lua.is_true(2) {
        raise!(lua, "new takes a table of options or limits, not both; call it as lru.new(...)");
    }
    lua.set_top(OPTIONS);
    refuse_unknown_names(lua);
    for name in NAMES {
        lua.push_field(OPTIONS, name);
    }

    let [max_size, max_bytes] = ["max_size", "max_bytes"].map(|name| limit(lua, at(name), name));
    if max_size.is_none() && max_bytes.is_none() {
        raise!(lua, "max_size or max_bytes is required");
    }
    let config = Config {
        max_bytes,
        lifetime: lifetime(lua, at("ttl")).unwrap_or(Lifetime::FOREVER),
        policy: policy(lua),
        ..Config::new(max_size.unwrap_or(Limit::NONE))
    };
    let hooks = ["on_evict", "size_of", "clock"].map(|name| {
        if lua.is_true(at(name)) {
            check_callable(lua, at(name), name);
        }
        at(name)
    });
    let anchor = choice(lua, "anchor", [("registry", Anchor::Registry), ("cache", Anchor::Cache)]);
    create(lua, config, anchor, hooks);
}

fn refuse_unknown_names(lua: Stack) {
    lua.push_nil();
    while lua.next(OPTIONS) {
        lua.pop(1);
        if lua.string(-1).and_then(index_of).is_none() {
            raise!(lua, "unknown option {}; the options are {NAMES:?}", Given(lua, -1));
        }
    }
}

fn policy(lua: Stack) -> Policy {
    let mut policy = choice(lua, "policy", Policy::ALL.map(|policy| (policy.name(), policy)));
    let [recent, ghost] = ["recent_ratio", "ghost_ratio"].map(|name| {
        if lua.is_true(at(name)) && !matches!(policy, Policy::TwoQueue { .. }) {
            raise!(lua, "{name} is an option of policy \"2q\" only");
        }
        ratio(lua, at(name), name)
    });
    if let Policy::TwoQueue { recent_ratio, ghost_ratio } = &mut policy {
        *recent_ratio = recent.unwrap_or(*recent_ratio);
        *ghost_ratio = ghost.unwrap_or(*ghost_ratio);
    }
    policy
}

/// The choice that an option names; the first is the default.
fn choice<T: Copy, const N: usize>(lua: Stack, option: &str, choices: [(&str, T); N]) -> T {
    let index = at(option);
    let chosen =
        choices.iter().find(|(name, _)| !lua.is_true(index) || lua.string(index) == Some(name.as_bytes()));
    match chosen {
        Some(&(_, choice)) => choice,
        None => raise!(
            lua,
            "{option} must be one of {:?}, got {}",
            choices.map(|(name, _)| name),
            Given(lua, index)
        ),
    }
}
