//! The C functions that `lua/lru/loading/call.lua` calls. Each takes the cache and the key first.

use std::ffi::{CStr, c_int};

use super::call::{Call, Item};
use super::local::{Group, LocalLoads, Mailbox, RememberedError};
use super::{Answer, Backend, CACHE, KEY, PollRequest, Verdict};
use crate::runtime::arguments::check_callable;
use crate::runtime::stack::Stack;
use lru_core::{Action, Caller, Ending, FinishedLoad, Role};

/// What [`poll`] tells Lua to do.
#[derive(Clone, Copy)]
enum Reply {
    /// Return the value.
    Return,
    /// Return the value as a stale one.
    ReturnStale,
    /// Return the error.
    Fail,
    /// Return the result that is in the call's mailbox.
    ReadMailbox,
    /// Sleep, but not past `wait_timeout`, and poll again.
    Wait,
    /// Return the error `"timeout"`.
    TimeOut,
    /// Run the loader.
    Load,
    /// Load, in place of a load that has passed `load_timeout`.
    TakeOver,
    /// Return the value as a stale one, and load in the background.
    Reload,
    /// Others are busy with this key. Check on them, prepare to wait, and poll again.
    Contended,
}

// The kinds of poll.
/// The first poll of a call, which does not have a ticket or a mailbox yet.
const FIRST: i32 = 0;
/// A later poll, by a caller that is willing to sleep.
const CAN_WAIT: i32 = 1;
/// A later poll, by a caller that has found that it cannot sleep.
const CANNOT_WAIT: i32 = 2;

// The ways in which a loader ends, for `finish`.
/// It returned a value. An error in storing that is raised to the caller.
const RETURNED: i32 = 0;
/// It returned a value in a background task. An error in storing that becomes the load's error.
const RETURNED_IN_BACKGROUND: i32 = 1;
/// It failed, and its waiters get the error.
const FAILED: i32 = 2;
/// It failed or never ran, and nobody else gets the error. See [`Ending::FailedPrivately`].
const FAILED_PRIVATELY: i32 = 3;

/// The constants above, by the names under which Lua code finds them.
pub const CONSTANTS: [(&CStr, i32); 17] = [
    (c"RETURN", Reply::Return as i32),
    (c"RETURN_STALE", Reply::ReturnStale as i32),
    (c"FAIL", Reply::Fail as i32),
    (c"READ_MAILBOX", Reply::ReadMailbox as i32),
    (c"WAIT", Reply::Wait as i32),
    (c"TIME_OUT", Reply::TimeOut as i32),
    (c"LOAD", Reply::Load as i32),
    (c"TAKE_OVER", Reply::TakeOver as i32),
    (c"RELOAD", Reply::Reload as i32),
    (c"CONTENDED", Reply::Contended as i32),
    (c"FIRST", FIRST),
    (c"CAN_WAIT", CAN_WAIT),
    (c"CANNOT_WAIT", CANNOT_WAIT),
    (c"RETURNED", RETURNED),
    (c"RETURNED_IN_BACKGROUND", RETURNED_IN_BACKGROUND),
    (c"FAILED", FAILED),
    (c"FAILED_PRIVATELY", FAILED_PRIVATELY),
];

/// The stack index of the argument `call`, in every step that has one except [`finish`].
const CALL: c_int = 3;

/// `check(cache, key, loader)` raises an error if the key could not be stored or the loader called.
pub fn check<B: Backend>(lua: Stack) -> c_int {
    B::recognise(lua, 3).check_key();
    check_callable(lua, 3, "loader");
    0
}

/// `poll(cache, key, call, kind, known_version)` returns a [`Reply`], the value or error that goes with it, the
/// seconds left until `wait_timeout` for a `Wait`, [`Answer::version`] and [`Answer::encoded_bytes`].
///
/// Most misses find nobody else busy with the key, so Lua makes the `FIRST` poll without preparing to wait. If that
/// poll finds the key busy in this Lua state, or would have to wait, it leaves the key's state as it is and replies
/// `Contended`. Lua then adds a ticket and a mailbox to the call, and polls again.
pub fn poll<B: Backend>(lua: Stack) -> c_int {
    let backend = B::recognise(lua, 5);
    let call = Call { lua, index: CALL };
    let kind = lua.to_float(4) as i32;
    let now = backend.now();
    let local = backend.push_local_loads();
    let mut ticket = None;
    let mut newest_local_load = 0;
    if kind == FIRST {
        local.count_miss(backend, now);
        backend.prepare_poll();
        if local.is_busy() {
            return push_reply(lua, Reply::Contended);
        }
    } else {
        let group = local.push_group();
        backend.prepare_poll();
        if Mailbox::is_filled(call) {
            end_wait(backend, call);
            return push_reply(lua, Reply::ReadMailbox);
        }
        ticket = call.ticket();
        group.for_each_load(|load| newest_local_load = newest_local_load.max(load.load_id()));
    }

    let error = local.find_error();
    let caller = Caller {
        owner: backend.owner(),
        can_wait: kind != CANNOT_WAIT,
        ticket,
        newest_local_load,
        known_failure: error.map_or(0, RememberedError::load_id),
        has_ended: B::has_ended,
    };
    let known_version = lua.to_float(5) as u64;
    let answer = backend.poll(PollRequest { caller, may_start_waiting: kind != FIRST, known_version, now });
    let mut value_index = lua.top();

    let mut seconds_left = 0.0;
    let reply = match answer.verdict {
        Verdict::Act(Action::Wait(_)) if kind == FIRST => Reply::Contended,
        Verdict::Act(Action::Wait(ticket)) => {
            call.adopt_thread();
            call.set_ticket(Some(ticket));
            local.push_group().add_waiter(call, ticket.first_load);
            seconds_left = ticket.gives_up_at - now;
            Reply::Wait
        }
        Verdict::Act(Action::Load(role)) => {
            call.adopt_thread();
            call.set_number(Item::StartTime, now);
            register_load(local, call, &answer);
            if role == Role::Takeover { Reply::TakeOver } else { Reply::Load }
        }
        Verdict::Act(Action::Reload(())) => {
            call.set_flag(Item::Thread, false);
            register_load(local, call, &answer);
            Reply::Reload
        }
        Verdict::Act(Action::Fail) => {
            // The handle that ran the load gets the original error, in place of what the backend pushed.
            if let Some(error) = error.filter(|it| it.load_id() == answer.load_id && it.is_of_this_handle()) {
                error.push_error();
                value_index = lua.top();
            }
            Reply::Fail
        }
        Verdict::Act(Action::Hit(())) | Verdict::RemoteResult { has_failed: false } => Reply::Return,
        Verdict::RemoteResult { has_failed: true } => Reply::Fail,
        Verdict::Act(Action::Stale(())) => Reply::ReturnStale,
        Verdict::Act(Action::TimeOut) => Reply::TimeOut,
    };
    if ticket.is_some() && !matches!(reply, Reply::Wait) {
        call.set_ticket(None);
    }
    push_reply(lua, reply);
    lua.push_copy(value_index);
    lua.push_float(seconds_left);
    if answer.version == 0 {
        return 3;
    }
    lua.push_float(answer.version as f64);
    lua.push_float(answer.encoded_bytes as f64);
    5
}

/// Pushes a reply, and returns the number of values pushed.
fn push_reply(lua: Stack, reply: Reply) -> c_int {
    lua.push_integer(reply as _);
    1
}

fn register_load(local: LocalLoads, call: Call, answer: &Answer) {
    call.set_number(Item::LoadId, answer.load_id as f64);
    local.add_load(call);
}

/// Ends the call's wait, and returns whether it was waiting.
fn end_wait(backend: impl Backend, call: Call) -> bool {
    let Some(ticket) = call.ticket() else { return false };
    call.set_ticket(None);
    backend.stop_waiting(ticket);
    true
}

/// `cancel_wait(cache, key, call, has_slept)` ends the wait of a caller that cannot go on with it. One that has
/// never slept is taken out of `stats().waits` again.
pub fn cancel_wait<B: Backend>(lua: Stack) -> c_int {
    let backend = B::recognise(lua, 4);
    if end_wait(backend, Call { lua, index: CALL }) && !lua.is_true(4) {
        backend.change_counters(|counters| counters.waits = counters.waits.saturating_sub(1));
    }
    0
}

/// `running_loads(cache, key)` returns an array of this Lua state's calls that are loading the key, or nothing.
pub fn running_loads<B: Backend>(lua: Stack) -> c_int {
    let local = B::recognise(lua, 2).push_local_loads();
    if !local.is_busy() {
        return 0;
    }
    let group = local.push_group();
    let array = lua.push_table(1);
    let mut length = 0;
    group.for_each_load(|load| {
        length += 1;
        lua.push_copy(load.index);
        lua.set_item(array, length);
    });
    1
}

/// `abandon(cache, key, call)` lets others take over from a load whose caller is gone.
pub fn abandon<B: Backend>(lua: Stack) -> c_int {
    B::recognise(lua, 3).abandon(Call { lua, index: CALL }.load_id());
    0
}

/// `start(cache, key, call, is_timed)` says that the running coroutine is about to run this call's loader.
/// It is for a loader that does not run straight after its poll, in a batch or in the background.
pub fn start<B: Backend>(lua: Stack) -> c_int {
    let backend = B::recognise(lua, 4);
    let call = Call { lua, index: CALL };
    call.adopt_thread();
    if lua.is_true(4) {
        call.set_number(Item::StartTime, backend.now());
    } else {
        call.set_flag(Item::StartTime, false);
    }
    0
}

/// `decline_stale(cache, key)` says that the value of a `Reload` is not returned after all, because the
/// background task was refused.
pub fn decline_stale<B: Backend>(lua: Stack) -> c_int {
    let backend = B::recognise(lua, 2);
    backend.change_counters(|counters| counters.stale_hits = counters.stale_hits.saturating_sub(1));
    0
}

/// `finish(cache, key, result, ttl, call, how, message)` ends a load. It gives the result, which is a value or an
/// error, to the waiters, and stores or remembers it. `message` is the error as text, for a shared cache.
///
/// Storing can raise an error, for example in `size_of`. The load still ends, and the error is raised after that.
/// Nothing happens for a call that has no load, or that has been finished before.
pub fn finish<B: Backend>(lua: Stack) -> c_int {
    const RESULT: c_int = 3;
    const TTL: c_int = 4;
    const MESSAGE: c_int = 7;
    let backend = B::recognise(lua, MESSAGE);
    let call = Call { lua, index: 5 };
    let how = lua.to_float(6) as i32;
    let id = call.load_id();
    if id == 0 || call.flag(Item::HasReturned) {
        return 0;
    }
    call.set_flag(Item::HasReturned, true);

    let local = backend.push_local_loads();
    if how != FAILED_PRIVATELY
        && let Some(group) = Group::of(call).filter(|group| group.has_waiters_for(id))
    {
        if how == FAILED {
            group.deliver(id, true, RESULT);
        } else {
            let is_copied = backend.push_snapshot(RESULT);
            group.deliver(id, !is_copied, lua.top());
        }
    }

    let now = backend.now();
    let mut store_error = None;
    let ending = match how {
        FAILED => Ending::Failed,
        FAILED_PRIVATELY => Ending::FailedPrivately,
        _ => {
            local.push_store_function();
            [CACHE, KEY, RESULT, TTL].into_iter().for_each(|index| lua.push_copy(index));
            lua.push_float(id as f64);
            match lua.try_call(5, 1) {
                Ok(()) if lua.is_true(-1) => Ending::Unstored,
                Ok(()) => Ending::Done,
                // A background task has nobody to raise it to, so it becomes the load's error.
                Err(_) if how == RETURNED_IN_BACKGROUND => {
                    lua.push_copy(-1);
                    lua.replace(RESULT);
                    lua.replace(MESSAGE);
                    Ending::Failed
                }
                Err(_) => {
                    store_error = Some(lua.top());
                    Ending::Done
                }
            }
        }
    };

    // Making this table can run a finalizer, so it comes before the backend says whether it is needed.
    let error_ttl = (ending == Ending::Failed).then(|| backend.rules().error_ttl).filter(|&ttl| ttl > 0.0);
    let error = error_ttl.map(|ttl| RememberedError::push_new(lua, RESULT, id, now + ttl));
    let load = FinishedLoad::new(id, ending, call.number(Item::StartTime), now);
    let shared_result_index = if ending == Ending::Failed { MESSAGE } else { RESULT };
    let is_remembered = backend.finish(load, shared_result_index, now);
    local.remove_load(call);
    if let Some(error) = error.filter(|_| is_remembered) {
        local.remember(error);
    }
    if let Some(index) = store_error {
        lua.push_copy(index);
        lua.throw();
    }
    0
}

/// The functions above for one kind of cache, followed by the given ones, as a table for `set_functions`.
macro_rules! load_steps {
    ($backend:ty, $($name:literal => $function:expr),* $(,)?) => {
        functions! {
            c"check" => $crate::loading::steps::check::<$backend>,
            c"poll" => $crate::loading::steps::poll::<$backend>,
            c"cancel_wait" => $crate::loading::steps::cancel_wait::<$backend>,
            c"running_loads" => $crate::loading::steps::running_loads::<$backend>,
            c"abandon" => $crate::loading::steps::abandon::<$backend>,
            c"start" => $crate::loading::steps::start::<$backend>,
            c"decline_stale" => $crate::loading::steps::decline_stale::<$backend>,
            c"finish" => $crate::loading::steps::finish::<$backend>,
            $($name => $function),*
        }
    };
}
pub(crate) use load_steps;
