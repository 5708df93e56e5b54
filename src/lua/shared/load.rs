//! Makes a shared cache a [`Backend`] of `fetch`, so that only one worker loads a missing key.
//!
//! [`crate::loading`] has the steps of `fetch` that all caches share. Here each step becomes a call on the key's
//! shard, which holds the state of the load. A value or an error message reaches the waiters of other workers in
//! encoded form, so a result that cannot be encoded cannot be passed on to them.

use std::ffi::c_int;

use super::arguments::{VALUE, key_to_write};
use super::decode::{copy_out, push_value};
use super::encode::Encoder;
use super::handle::{DEFAULT_CLOCK, OpenHandle, SELF, This};
use super::single_key::encode_and_write;
use crate::loading::local::LocalLoads;
use crate::loading::{Answer, Backend, PollRequest, Verdict};
use crate::runtime::arguments::{LoadedTtl, loaded_ttl};
use crate::runtime::clock;
use crate::runtime::stack::{REGISTRY, Stack};
use crate::runtime::state::{PerState, push_upvalues};
use lru_core::{Counters, Ending, Error, FinishedLoad, LoadRules, Now, Owner, Ticket};
use lru_shared::codec::Encoded;
use lru_shared::{
    Access, LoadOutcome, Output, Polled, Shard, SharedKey, WriteCondition, WriteMode, WriteResult, has_ended,
};

// These are keys in a handle's table of fields, and not stack indexes.
/// The cache's [`LocalLoads`], which this reference keeps alive.
const LOCAL_LOADS: c_int = 1;
/// The option `sleep`.
const SLEEP: c_int = 2;
/// The option `background`.
const BACKGROUND: c_int = 3;

/// Saves the options `sleep` and `background`, given their stack indexes, in a new handle's table of fields.
pub fn save_settings(lua: Stack, fields: c_int, sleep: c_int, background: c_int) {
    for (item, index) in [(SLEEP, sleep), (BACKGROUND, background)] {
        lua.push_copy(index);
        lua.set_item(fields, item);
    }
}

/// `settings(cache)` returns the options `sleep` and `background`.
pub fn settings(lua: Stack) -> c_int {
    This::check(lua, 1);
    lua.push_user_table(SELF);
    let fields = lua.top();
    lua.push_item(fields, SLEEP);
    lua.push_item(fields, BACKGROUND);
    2
}

/// Runs a step on the key's shard, under its lock.
fn on_shard_as<R>(
    this: This,
    access: Access,
    mut step: impl FnMut(&mut Shard, &SharedKey) -> Result<R, Error>,
) -> R {
    let key = key_to_write(this.lua);
    this.run(|OpenHandle { cache, clocks, .. }| {
        clocks.time(DEFAULT_CLOCK, false).on_key(cache, access, key, |shard, key, _| step(shard, key))
    })
}

/// Runs a step on the key's shard with write access.
fn on_shard<R>(this: This, step: impl FnMut(&mut Shard, &SharedKey) -> Result<R, Error>) -> R {
    on_shard_as(this, Access::Write, step)
}

/// Runs a step that gives a value, and pushes that value, or nil. Returns the step's own result, and the value's
/// version and encoded size. A value that still has `known_version` is not copied, since the caller has a local copy.
fn on_shard_with_value<R>(
    this: This,
    access: Access,
    known_version: u64,
    mut step: impl FnMut(&mut Shard, &SharedKey, &mut Output) -> Result<R, Error>,
) -> (R, u64, usize) {
    let copy = |buffer: &mut [u8]| {
        on_shard_as(this, access, |shard, key| {
            let mut output = Output::new(buffer, known_version);
            let result = step(shard, key, &mut output)?;
            Ok((output.length, (result, output.version, output.length)))
        })
    };
    copy_out(this.lua, copy, |bytes, results| {
        push_value(this.lua, bytes);
        results
    })
}

impl Backend for This {
    const STORE: mlua::ffi::lua_CFunction = c_function!(store);

    fn recognise(lua: Stack, arguments: c_int) -> Self {
        Self::check(lua, arguments)
    }

    fn check_key(self) {
        key_to_write(self.lua);
    }

    fn rules(self) -> LoadRules {
        self.with(|handle| handle.config.load_rules)
    }

    fn now(self) -> f64 {
        clock::seconds()
    }

    fn owner(self) -> Owner {
        Owner { process: std::process::id(), state: self.lua.address_of(REGISTRY) as u32 }
    }

    fn has_ended(owner: Owner) -> bool {
        has_ended(owner.process)
    }

    fn push_local_loads(self) -> LocalLoads {
        let lua = self.lua;
        lua.push_user_table(SELF);
        let fields = lua.top();
        lua.push_item(fields, LOCAL_LOADS);
        if !lua.is_true(-1) {
            // All handles on one cache in this Lua state share a `LocalLoads`. Make a new one first, and use it only
            // if the lookup finds none. In the other order, a finalizer could add one between the two.
            let cache_number = self.with(|handle| handle.cache.number) as c_int;
            PerState::SharedLoads.push(lua);
            let by_cache = lua.top();
            LocalLoads::push_new::<Self>(lua);
            lua.push_item(by_cache, cache_number);
            if !lua.is_true(-1) {
                lua.pop(1);
            }
            for (table, item) in [(by_cache, cache_number), (fields, LOCAL_LOADS)] {
                lua.push_copy(-1);
                lua.set_item(table, item);
            }
        }
        lua.replace(fields);
        lua.set_top(fields);
        LocalLoads::on_top(lua)
    }

    fn poll(self, request: PollRequest) -> Answer {
        let rules = self.rules();
        let PollRequest { caller, may_start_waiting, known_version, now } = request;
        let mut answer = (None, 0, 0);
        // A stale value or a remembered error can be served with read access, which loses no entries if the process
        // is killed. Without these options there is neither, so the attempt would only cost a lock.
        if caller.ticket.is_none() && (rules.stale > 0.0 || rules.error_ttl > 0.0) {
            answer = on_shard_with_value(self, Access::Read, known_version, |shard, key, output| {
                Ok(shard.poll_as_reader(key, caller, &rules, output, now))
            });
        }
        if answer.0.is_none() {
            answer = on_shard_with_value(self, Access::Write, known_version, |shard, key, output| {
                shard.poll(key, caller, may_start_waiting, &rules, output, now)
            });
        }
        let (polled, version, encoded_bytes) = answer;
        let (verdict, load_id) = match polled {
            Some(Polled::Act(action, load_id)) => (Verdict::Act(action.map(drop)), load_id),
            Some(Polled::Result(outcome)) => {
                (Verdict::RemoteResult { has_failed: outcome == LoadOutcome::Failure }, 0)
            }
            None => raise!(self.lua, "internal error"),
        };
        Answer { verdict, load_id, version, encoded_bytes }
    }

    fn stop_waiting(self, ticket: Ticket) {
        let now = self.now();
        on_shard(self, |shard, key| {
            shard.stop_waiting(key, ticket, now);
            Ok(())
        });
    }

    fn finish(self, load: FinishedLoad, result: c_int, now: f64) -> bool {
        let lua = self.lua;
        let rules = self.rules();
        let owner = self.owner();
        // Encoding is costly, so first try without the result. The shard returns `None` if it needs that.
        let without_result =
            on_shard(self, |shard, key| shard.finish_load(key, load, owner, None, &rules, now));
        if let Some(is_remembered) = without_result {
            return is_remembered;
        }

        let top = lua.top();
        let key = key_to_write(lua);
        let encoder = Encoder::new(lua, result);
        let is_remembered = self.with_scratch(|OpenHandle { cache, clocks, .. }, scratch| {
            let outcome =
                if load.ending == Ending::Failed { LoadOutcome::Failure } else { LoadOutcome::Value };
            let encoded = match encoder.encode(0, cache.max_entry_bytes(), scratch) {
                Ok(content) => (outcome, content),
                Err(_) if lua.is_nil(result) => (outcome, Encoded::default()),
                Err(_) => (LoadOutcome::Unshareable, Encoded::default()),
            };
            clocks.time(DEFAULT_CLOCK, false).on_key(cache, Access::Write, key, |shard, key, _| {
                shard.finish_load(key, load, owner, Some(encoded), &rules, now)
            })
        });
        let is_remembered = is_remembered.unwrap_or_else(|error| self.raise(error));
        lua.set_top(top);
        is_remembered == Some(true)
    }

    fn abandon(self, load_id: u64) {
        on_shard(self, |shard, key| {
            shard.abandon_load(key, load_id);
            Ok(())
        });
    }

    /// Each caller of a shared cache gets a table of its own, which it may change.
    fn push_snapshot(self, index: c_int) -> bool {
        let lua = self.lua;
        if lua.type_of(index) != mlua::ffi::LUA_TTABLE {
            lua.push_copy(index);
            return true;
        }
        lua.push_closure(c_function!(copy), push_upvalues(lua));
        lua.push_copy(SELF);
        lua.push_copy(index);
        lua.try_call(2, 1).is_ok()
    }

    fn change_counters(self, change: fn(&mut Counters)) {
        on_shard(self, |shard, _| {
            change(shard.counters());
            Ok(())
        });
    }
}

/// See [`Backend::STORE`].
fn store(lua: Stack) -> c_int {
    const TTL: c_int = 4;
    const LOAD_ID: c_int = 5;
    let this = This::check(lua, LOAD_ID);
    let load_id = lua.to_float(LOAD_ID) as u64;
    let mut has_failed_to_store = false;
    if !lua.is_nil(VALUE)
        && let LoadedTtl::Keep(ttl) = loaded_ttl(lua, TTL)
    {
        let mode = WriteMode {
            condition: WriteCondition::Load(load_id),
            ttl: Some(ttl.unwrap_or_else(|| this.default_ttl())),
            may_evict: true,
        };
        let raises_if_too_large = false;
        let result = encode_and_write(this, mode, 0, DEFAULT_CLOCK, raises_if_too_large);
        if matches!(result, WriteResult::Written | WriteResult::WrittenByEvicting) {
            return 0;
        }
        has_failed_to_store = true;
    }
    // The origin has given a newer answer than the old entry, so that must not be served as stale any more.
    let now = Now::At(this.now());
    on_shard(this, |shard, key| shard.remove_outdated(key, load_id, now));
    lua.push_bool(has_failed_to_store);
    1
}

/// `fall_back(cache, key, known_version)` returns the value to give along with an error or nil, whether it has
/// expired, its version, and its encoded size. The value is nil too if it still has the known version.
pub fn fall_back(lua: Stack) -> c_int {
    const KNOWN_VERSION: c_int = 3;
    let this = This::check(lua, KNOWN_VERSION);
    let rules = this.rules();
    let now = this.now();
    let (is_stale, version, encoded_bytes) =
        on_shard_with_value(this, Access::Read, lua.to_float(KNOWN_VERSION) as u64, |shard, key, output| {
            Ok(shard.fall_back(key, &rules, output, now))
        });
    lua.push_bool(is_stale);
    lua.push_float(version as f64);
    lua.push_float(encoded_bytes as f64);
    4
}

/// `copy(cache, table)` returns the table as if it had been stored and read again, even if it would not fit.
pub fn copy(lua: Stack) -> c_int {
    /// Encoding stops after this many bytes, because a small table that refers to another many times can have an
    /// encoding of any size.
    const MAX_BYTES: usize = 1 << 28;
    const TABLE: c_int = 2;
    let this = This::check(lua, TABLE);
    let copy = |buffer: &mut [u8]| {
        let encoder = Encoder::new(lua, TABLE);
        let length = this.with_scratch(|_, scratch| {
            let body = encoder.encode(0, MAX_BYTES, scratch)?.body;
            if let Some(destination) = buffer.get_mut(..body.len()) {
                destination.copy_from_slice(body);
            }
            Ok(body.len())
        });
        (length.unwrap_or_else(|error| encoder.raise(error)), ())
    };
    copy_out(lua, copy, |bytes, ()| push_value(lua, bytes));
    1
}

/// `enforce_deadlines(cache)` does [`lru_core::Config::enforce_deadlines`] for `lru.redis`, and returns the default TTL.
pub fn enforce_deadlines(lua: Stack) -> c_int {
    lua.push_float(This::check(lua, 1).with_handle(|handle| handle.config.enforce_deadlines()).seconds());
    1
}
