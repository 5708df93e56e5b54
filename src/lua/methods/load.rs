//! An ordinary cache as the [`Backend`] of `fetch`.
//!
//! The steps of `fetch` in `loading/` are written once for both kinds of cache. This file gives them the
//! ordinary cache's entries and load states. `delete_prefix` is here too, because it must also invalidate the
//! loads that are in flight.

use std::ffi::c_int;

use mlua::ffi;

use super::size;
use super::write::{VALUE, write_if};
use crate::loading::local::LocalLoads;
use crate::loading::{Answer, Backend, PollRequest, Verdict};
use crate::object::handle::{Field, SELF, This};
use crate::object::header::ValueSlot;
use crate::object::keys::{KEY, LuaKey};
use crate::object::lifecycle::ensure_finalizer;
use crate::object::removals::{WriteContext, deliver};
use crate::object::tables;
use crate::runtime::arguments::{LoadedTtl, loaded_ttl, prefix};
use crate::runtime::stack::Stack;
use lru_core::{Action, Counters, FinishedLoad, Key, KeyKind, LoadRules, Owner, Poll, Ticket, WriteOptions};

impl Backend for This {
    const STORE: ffi::lua_CFunction = c_function!(store);

    fn recognise(lua: Stack, arguments: c_int) -> Self {
        Self::check(lua, arguments)
    }

    fn check_key(self) {
        LuaKey::read(self).check();
    }

    fn rules(self) -> LoadRules {
        self.with(|store| store.cache.config().load_rules)
    }

    fn now(self) -> f64 {
        self.read_clock().seconds().unwrap_or_default()
    }

    /// Only one Lua state ever uses an ordinary cache.
    fn owner(self) -> Owner {
        Owner::default()
    }

    fn has_ended(_: Owner) -> bool {
        false
    }

    fn push_local_loads(self) -> LocalLoads {
        let lua = self.lua;
        lua.push_user_table(SELF);
        lua.push_item(-1, Field::LocalLoads as c_int);
        if !lua.is_true(-1) {
            LocalLoads::push_new::<Self>(lua);
            // Making it may have run a finalizer that made one too.
            self.push_field(Field::LocalLoads);
            if !lua.is_true(-1) {
                lua.pop(1);
                self.set_field(Field::LocalLoads, lua.top());
            }
        }
        LocalLoads::on_top(lua)
    }

    fn prepare_poll(self) {
        ensure_finalizer(self);
        // A key that is a table or another object gets its serial number here.
        if !matches!(self.lua.type_of(KEY), ffi::LUA_TSTRING | ffi::LUA_TNUMBER) {
            LuaKey::write(self);
        }
    }

    fn poll(self, request: PollRequest) -> Answer {
        let key = LuaKey::read(self);
        let (action, serial) = self.run(|store, _| {
            // From now on every write must give the length of its key, so that the key's load can be found.
            store.slots.header.wants_length = true;
            let rules = store.cache.config().load_rules;
            let serial = store.next_serial() as u64;
            let poll = Poll { caller: request.caller, rules: &rules, serial, now: request.now };
            let mut action = store.cache.decide(&key, &poll);
            if request.may_start_waiting || !matches!(action, Action::Wait(_)) {
                action = store.cache.apply(&key, &poll, action)?;
            }
            Ok((action.map(|entry| store.cache.value(entry)), serial))
        });
        match action {
            Action::Hit(slot) | Action::Stale(slot) | Action::Reload(slot) => tables::push_value(self, slot),
            _ => self.lua.push_nil(),
        }
        Answer {
            load_id: if matches!(action, Action::Fail) { request.caller.known_failure } else { serial },
            verdict: Verdict::Act(action.map(drop)),
            version: 0,
            encoded_bytes: 0,
        }
    }

    fn stop_waiting(self, ticket: Ticket) {
        let key = LuaKey::read(self);
        self.with(|store| store.cache.stop_waiting(&key, ticket));
    }

    fn finish(self, load: FinishedLoad, _: c_int, now: f64) -> bool {
        let key = LuaKey::read(self);
        let rules = self.rules();
        self.with(|store| store.cache.finish_load(&key, load, &rules, now))
    }

    fn abandon(self, load_id: u64) {
        let key = LuaKey::read(self);
        self.with(|store| store.cache.abandon_load(&key, load_id));
    }

    /// All callers of an ordinary cache share one value.
    fn push_snapshot(self, index: c_int) -> bool {
        self.lua.push_copy(index);
        true
    }

    fn change_counters(self, change: fn(&mut Counters)) {
        self.with(|store| change(store.cache.counters()));
    }

    fn mark_state(self) {
        let key = LuaKey::read(self);
        self.with(|store| store.cache.mark_load_state(&key));
    }

    fn free_unmarked_states(self) {
        self.with(|store| store.cache.sweep_load_states());
    }
}

/// See [`Backend::STORE`].
fn store(lua: Stack) -> c_int {
    const TTL: c_int = 4;
    const ID: c_int = 5;
    let this = This::check(lua, ID);
    let id = lua.to_float(ID) as u64;
    let mut is_refused = false;
    if !lua.is_nil(VALUE)
        && let LoadedTtl::Keep(ttl) = loaded_ttl(lua, TTL)
    {
        let options = WriteOptions { ttl, size: size::of_value_without_bytes(this, VALUE), tag: 0 };
        let fits = this.with(|store| options.size.get() <= store.cache.config().byte_limit());
        if fits && write_if(this, ID, |_| options, None, |cache, key, _| Ok(cache.is_load_current(key, id))) {
            return 0;
        }
        is_refused = true;
    }
    // The origin has given a newer answer than the old entry, so that must not be served as stale any more.
    let key = LuaKey::read(this);
    let batch = this.run(|store, now| {
        let is_outdated = store.cache.is_load_current(&key, id) && store.cache.find(&key).is_some();
        if is_outdated { store.delete(&key, now) } else { Ok(0..0) }
    });
    deliver(this, batch, WriteContext::default()).rethrow(this);
    lua.push_bool(is_refused);
    1
}

/// `fall_back(cache, key)` returns the value to give along with an error and whether it has expired, or
/// nothing.
pub fn fall_back(lua: Stack) -> c_int {
    let this = This::check(lua, 2);
    let rules = this.rules();
    if rules.stale == 0.0 {
        return 0;
    }
    let now = this.now();
    let key = LuaKey::read(this);
    let found = this.with(|store| {
        let (entry, is_stale) = store.cache.find_fallback(&key, &rules, now)?;
        if is_stale {
            store.cache.count_stale_hit(entry);
        }
        Some((store.cache.value(entry), is_stale))
    });
    let Some((slot, is_stale)) = found else { return 0 };
    tables::push_value(this, slot);
    lua.push_bool(is_stale);
    2
}

/// `settings(cache)` returns the options `sleep` and `background`.
pub fn settings(lua: Stack) -> c_int {
    let this = This::check(lua, 1);
    this.push_field(Field::Sleep);
    this.push_field(Field::Background);
    2
}

/// `enforce_deadlines(cache)` does [`lru_core::Config::enforce_deadlines`] for `lru.redis`, and returns the
/// default TTL.
pub fn enforce_deadlines(lua: Stack) -> c_int {
    lua.push_float(This::check(lua, 1).with(|store| store.cache.enforce_deadlines()).seconds());
    1
}

/// `cache:delete_prefix(prefix)` removes the entries whose keys are strings with that prefix, and returns how
/// many. It also invalidates the loads of such keys.
pub fn delete_prefix(lua: Stack) -> c_int {
    let this = This::check(lua, 2);
    let prefix = prefix(lua, 2);
    // This copy keeps the prefix alive while its original stack index is used for keys.
    lua.push_copy(2);
    let has_prefix = |index| lua.string(index).is_some_and(|text| text.starts_with(prefix));

    let batch = this.run(|store, now| {
        // The user's clock may have replaced the table of keys, so it is looked up on each attempt.
        let top = lua.top();
        lua.push_user_table(SELF);
        lua.push_item(-1, Field::Keys as c_int);
        let keys = lua.top();
        let matches = |key: Key, slot: ValueSlot| {
            if !matches!(key.kind, KeyKind::Address | KeyKind::Digest) {
                return false;
            }
            lua.push_item(keys, slot.key);
            let is_match = has_prefix(-1);
            lua.pop(1);
            is_match
        };
        let batch = store.remove(|cache, mut sink| cache.remove_matching(matches, now, &mut sink));
        lua.set_top(top);
        batch
    });

    this.push_field(Field::LocalLoads);
    if lua.is_true(-1) {
        LocalLoads::on_top(lua).for_each_key(|| {
            if has_prefix(KEY) {
                let key = LuaKey::read(this);
                this.with(|store| store.cache.invalidate_loads(&key));
            }
        });
    }
    deliver(this, batch.clone(), WriteContext::default()).rethrow(this);
    lua.push_number(batch.len() as f64);
    1
}
