//! Makes Lua's garbage collector keep up with caches, and holds it back while no finalizer may run.
//!
//! The collector starts a cycle when the heap has grown by some factor since the last one. Caches mislead it in
//! two ways, and a program that keeps creating and dropping them would grow without limit:
//!
//! - It cannot see Rust's memory, and it counts an object that awaits its finalizer as live. [`pace_collector`]
//!   makes up for that by allocating ordinary garbage.
//! - The values of a dropped cache still count as live in the cycle that finalizes the cache. That delays the next
//!   cycle, so more caches are dropped before it, which delays the one after it even more.
//!   [`compensate_for_dropped_values`] breaks this loop by starting cycles early.
//!
//! The price is extra work for the collector while caches grow or are dropped. A collector that the host has
//! stopped always stays stopped.

use std::ffi::c_int;

use mlua::ffi;

use super::stack::Stack;
use super::state::PerState;

/// The `lua_gc` request that asks whether the collector is running. LuaJIT has it, but Lua 5.1 does not.
#[cfg(feature = "lua51")]
const IS_RUNNING: c_int = 9;
#[cfg(not(feature = "lua51"))]
const IS_RUNNING: c_int = ffi::LUA_GCISRUNNING;

/// The answer to [`IS_RUNNING`] when the collector has not been stopped.
const RUNNING: c_int = 1;
/// The answer to [`IS_RUNNING`] on Lua 5.1, and inside a finalizer from Lua 5.4 on.
const UNKNOWN: c_int = -1;

/// Cycles start early once the heap exceeds this multiple of its baseline. It is below the factor of two at which
/// the collector starts a cycle by default.
const START_EARLY_RATIO: f64 = 1.5;
/// Cycles stop starting early once one leaves more than this fraction of the heap, and so has gained little.
const STOP_EARLY_RATIO: f64 = 0.9;

/// Allocates `bytes` of garbage, so that the collector advances as if it saw that much of Rust's memory. May raise.
pub fn pace_collector(lua: Stack, bytes: usize) {
    lua.push_block(bytes);
    lua.pop(1);
}

/// Decides, for one Lua state, whether collection cycles should start early.
///
/// They do so when caches are being dropped and the heap has grown, and for as long as that shrinks the heap.
#[derive(Clone, Copy, Default)]
struct Pacing {
    /// Whether a cache has released its values since the last check.
    has_dropped_values: bool,
    /// Whether each cycle starts as soon as the previous one has ended.
    starts_early: bool,
    /// The smallest heap that was seen since early cycles last stopped, in kilobytes.
    baseline_kilobytes: f64,
    /// The size of the heap after the previous cycle, in kilobytes.
    previous_kilobytes: f64,
}

impl Pacing {
    /// Updates the decision after a cycle that has left a heap of `kilobytes`.
    fn record_cycle(&mut self, kilobytes: f64) {
        if self.starts_early && kilobytes > STOP_EARLY_RATIO * self.previous_kilobytes {
            self.starts_early = false;
            self.baseline_kilobytes = kilobytes;
        } else {
            self.starts_early |= kilobytes > START_EARLY_RATIO * self.baseline_kilobytes;
            self.baseline_kilobytes = self.baseline_kilobytes.min(kilobytes);
            self.previous_kilobytes = kilobytes;
        }
    }
}

/// Creates this state's [`Pacing`], with the weak table that [`has_cycle_passed`] uses. May raise.
pub fn start_pacing(lua: Stack) {
    lua.push_userdata(Pacing::default);
    PerState::WeakMetatable.push_instance(lua);
    lua.set_user_table(-2);
    PerState::Pacing.set(lua);
}

/// Lends this state's [`Pacing`] to `work`, which must not call Lua.
fn with_pacing<R>(lua: Stack, work: impl FnOnce(&mut Pacing) -> R) -> R {
    PerState::Pacing.push(lua);
    // SAFETY: the value is the userdata that `start_pacing` made. No `work` calls Lua, so this is the only borrow.
    let result = work(unsafe { &mut *lua.userdata(-1) });
    lua.pop(1);
    result
}

/// Records that a dropped cache has released values, which only the next cycle can free.
pub fn record_dropped_values(lua: Stack) {
    with_pacing(lua, |pacing| pacing.has_dropped_values = true);
}

/// Starts the next cycle early if the values of dropped caches have made the heap grow. May raise.
pub fn compensate_for_dropped_values(lua: Stack) {
    let kilobytes = f64::from(lua.kilobytes_in_use());
    let status = lua.gc_request(IS_RUNNING, 0);
    // Inside a finalizer, Lua 5.4 answers every request with -1.
    if kilobytes < 0.0 {
        return;
    }
    let needs_check = with_pacing(lua, |pacing| {
        let has_dropped_values = std::mem::take(&mut pacing.has_dropped_values);
        has_dropped_values || pacing.starts_early
    });
    if !needs_check {
        return;
    }
    let is_new_cycle = has_cycle_passed(lua);
    let starts_early = with_pacing(lua, |pacing| {
        if is_new_cycle {
            pacing.record_cycle(kilobytes);
        }
        pacing.starts_early
    });
    match status {
        // Restarting a collector that is running ends its pause between cycles.
        RUNNING if starts_early => {
            lua.gc_request(ffi::LUA_GCRESTART, 0);
        }
        // On Lua 5.1 the host may have stopped the collector. Garbage advances it only if it is running.
        UNKNOWN if starts_early && is_new_cycle => pace_collector(lua, kilobytes as usize * 1024),
        _ => {}
    }
}

/// Returns whether a collection cycle has ended since the last call. May raise.
///
/// Lua does not count cycles. So this leaves an empty table in a weak table, and looks whether it is still there.
fn has_cycle_passed(lua: Stack) -> bool {
    PerState::Pacing.push(lua);
    lua.push_user_table(-1);
    lua.push_item(-1, 1);
    let has_passed = lua.is_nil(-1);
    if has_passed {
        lua.push_table(0);
        lua.set_item(-3, 1);
    }
    lua.pop(3);
    has_passed
}

/// Runs `work` with the collector paused, so that no finalizer interrupts it. May raise before `work` starts.
///
/// `work` must not raise, and must allocate no more than `max_bytes`.
pub fn without_finalizers<R>(lua: Stack, max_bytes: usize, work: impl FnOnce() -> R) -> R {
    match lua.gc_request(IS_RUNNING, 0) {
        RUNNING => {
            lua.gc_request(ffi::LUA_GCSTOP, 0);
            let result = work();
            lua.gc_request(ffi::LUA_GCRESTART, 0);
            return result;
        }
        UNKNOWN => postpone_next_step(lua, max_bytes),
        _ => {}
    }
    work()
}

/// Makes sure that the collector takes no step during the next `bytes` of allocation. May raise.
///
/// Lua 5.1 cannot say whether the host has stopped the collector, so we cannot stop and restart it. Instead we
/// allocate a ballast, let the collector schedule its next step from that larger heap, and then free the ballast
/// without a collection. The heap must grow by the ballast's size again before the step is due.
#[cfg(feature = "lua51")]
fn postpone_next_step(lua: Stack, bytes: usize) {
    /// The least that an element of a Lua array takes, in bytes.
    const MIN_ELEMENT_BYTES: usize = 8;
    /// Lua's default pause between cycles, in percent. With a host's shorter one, the next step could be due at once.
    const DEFAULT_PAUSE: c_int = 200;

    fn take_steps(lua: Stack) -> c_int {
        // Two steps are needed, because the first may end a cycle that has not counted the ballast.
        pace_collector(lua, 0);
        pace_collector(lua, 0);
        0
    }

    let ballast = lua.push_table(bytes / MIN_ELEMENT_BYTES);
    lua.push_closure(c_function!(take_steps), 0);
    let host_pause = lua.gc_request(ffi::LUA_GCSETPAUSE, DEFAULT_PAUSE);
    // The call is protected so that the host's pause is restored even if a finalizer raises an error.
    let outcome = lua.try_call(0, 0);
    lua.gc_request(ffi::LUA_GCSETPAUSE, host_pause);
    if outcome.is_err() {
        lua.throw();
    }
    // Inserting a key outside the array part makes the table rehash, which frees that part because it is empty.
    lua.push_bool(true);
    lua.set_item(ballast, 0);
    lua.pop(1);
}

/// Later versions answer [`UNKNOWN`] only inside a finalizer, where no other finalizer can run.
#[cfg(not(feature = "lua51"))]
fn postpone_next_step(_: Stack, _: usize) {}
