//! The steps of `fetch`, as C functions that serve both ordinary and shared caches.
//!
//! A loader or a sleep may yield, and nothing can yield across a C function, so Lua code drives `fetch`
//! (`lua/lru/loading/`). But Lua code can be interrupted between any two instructions: HAProxy suspends it, and
//! a finalizer may use the same cache. So Lua code changes no state that another caller can see. Each change is
//! one of the C functions in [`steps`], which run to their end. The one exception is the fast path for LuaJIT,
//! `lua/lru/jit/loading.lua`, which starts and ends an uncontended load without them. So a rule or a counter that
//! must cover every load belongs in [`lru_core::loading`] and the cache, and not here.
//!
//! A load's state is in three places:
//!
//! | Where | What |
//! | --- | --- |
//! | [`lru_core::loading`], in the cache | Who leads, who waits, and whether the key has changed |
//! | A [`call::Call`], a Lua table | One caller's coroutine, load id and ticket |
//! | [`local::LocalLoads`], Lua tables | The calls of this Lua state by key, and the errors that it remembers |
//!
//! [`Backend`] is what the steps need from either kind of cache. A *handle* is the Lua object through which a cache
//! is used. An ordinary cache has one, and a shared cache may have several in one Lua state.

pub mod call;
pub mod local;
pub mod steps;

use std::ffi::c_int;

use crate::runtime::stack::Stack;
use lru_core::{Action, Caller, Counters, FinishedLoad, LoadRules, Owner, Ticket};

/// Every step has the cache at this stack index, and the key at the next.
pub const CACHE: c_int = 1;
pub const KEY: c_int = 2;

/// What a poll says, beside the value or error that the backend leaves on top of the stack.
pub struct Answer {
    pub verdict: Verdict,
    /// The id of the load that the caller starts, or of the load that failed.
    pub load_id: u64,
    /// In a shared cache, the version of the entry that goes with the answer. Otherwise it is zero.
    pub version: u64,
    /// In a shared cache, the size of the encoded value. It is zero if the caller's local copy is still valid.
    pub encoded_bytes: usize,
}

/// The outcome of a poll. Only a shared cache has an outcome that the state machine does not decide.
pub enum Verdict {
    /// The state machine's decision.
    Act(Action<()>),
    /// A load in another Lua state has ended the wait, with a value or with an error.
    RemoteResult { has_failed: bool },
}

/// The arguments of [`Backend::poll`].
#[derive(Clone, Copy)]
pub struct PollRequest {
    pub caller: Caller,
    /// If false, an [`Action::Wait`] is reported but not recorded.
    pub may_start_waiting: bool,
    /// The version of the caller's local copy of a shared value, or zero.
    pub known_version: u64,
    pub now: f64,
}

/// The cache at [`CACHE`]. The methods work on the key at [`KEY`], and any of them may raise a Lua error.
pub trait Backend: Copy {
    /// The C function `store(cache, key, value, ttl, load_id)`. It stores a loaded value if the load is current,
    /// and returns true if there was a value that it could not store. A nil or a TTL of zero removes the old entry.
    const STORE: mlua::ffi::lua_CFunction;

    /// Checks that the first argument is this kind of cache, and makes the stack `arguments` long.
    fn recognise(lua: Stack, arguments: c_int) -> Self;

    /// Raises an error unless the key is one that can be stored.
    fn check_key(self);

    fn rules(self) -> LoadRules;

    /// Reads the cache's clock, which may be a Lua function.
    fn now(self) -> f64;

    /// The running Lua state, as the other users of this cache know it.
    fn owner(self) -> Owner;

    /// Whether that Lua state has ceased to exist.
    fn has_ended(owner: Owner) -> bool;

    /// Pushes what this Lua state knows of the cache's loads, and makes it on first use.
    /// It may push other things under that.
    fn push_local_loads(self) -> local::LocalLoads;

    /// Does whatever [`Self::poll`] needs that could run a finalizer.
    fn prepare_poll(self) {}

    /// Polls, and pushes the value or error message that goes with the answer, or nil. It may push other
    /// things under that.
    fn poll(self, request: PollRequest) -> Answer;

    /// Stops counting the waiter that holds this ticket.
    fn stop_waiting(self, ticket: Ticket);

    /// Ends a load, and returns whether its error is remembered. `result` is the stack index of its value,
    /// or of its error message.
    fn finish(self, load: FinishedLoad, result: c_int, now: f64) -> bool;

    /// Stops others from waiting for a load whose caller is gone.
    fn abandon(self, load_id: u64);

    /// Pushes the value at `index` in a form that the loader's caller cannot change while waiters sleep.
    /// If that fails, it pushes the error and returns false.
    fn push_snapshot(self, index: c_int) -> bool;

    fn change_counters(self, change: fn(&mut Counters));

    /// Keeps the key's load state through the next [`Self::free_unmarked_states`]. A backend with a fixed
    /// number of states needs neither this method nor that one.
    fn mark_state(self) {}

    /// Frees the load states that were not marked, which lost loads and old errors have left behind.
    fn free_unmarked_states(self) {}
}
