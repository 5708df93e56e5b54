//! Steering Lua's collector.

use std::ffi::c_int;

use mlua::ffi;

use super::stack::Stack;
use super::state::PerState;

/// LuaJIT has this request too. Lua 5.1 answers it with -1.
#[cfg(feature = "lua51")]
const IS_RUNNING: c_int = 9;
#[cfg(not(feature = "lua51"))]
const IS_RUNNING: c_int = ffi::LUA_GCISRUNNING;

/// Gives the collector plain garbage to pace itself by. It cannot see Rust's memory, and it counts
/// what awaits a finalizer as live, so that alone would make each cycle wait longer. May raise.
pub fn pace_collector(lua: Stack, bytes: usize) {
    lua.push_block(bytes);
    lua.pop(1);
}

/// A dropped cache's values count as live in the cycle that finalizes it. That puts
/// the next cycle off, which lets more caches be dropped, without end. So while caches are being
/// dropped and the heap has grown, each cycle starts at once, for as long as that shrinks the heap.
#[derive(Clone, Copy, Default)]
struct Pacing {
    has_dropped: bool,
    is_hurrying: bool,
    /// The heap in kilobytes: when hurrying last gained nothing, and at the last cycle.
    settled: f64,
    last: f64,
}

pub fn start_pacing(lua: Stack) {
    lua.push_userdata(Pacing::default);
    PerState::WeakMetatable.push_instance(lua);
    lua.set_user_table(-2);
    PerState::Pacing.set(lua);
}

fn with_pacing<R>(lua: Stack, work: impl FnOnce(&mut Pacing) -> R) -> R {
    PerState::Pacing.push(lua);
    // SAFETY: the item is the userdata that `start_pacing` made, and no `work` calls Lua.
    let result = work(unsafe { &mut *lua.userdata(-1) });
    lua.pop(1);
    result
}

pub fn note_dropped_values(lua: Stack) {
    with_pacing(lua, |pacing| pacing.has_dropped = true);
}

/// Starts the next cycle early if dropped values call for it, but never a stopped collector. May raise.
pub fn make_up_for_dropped_values(lua: Stack) {
    let (heap, is_running) = (f64::from(lua.kilobytes_in_use()), lua.ask_collector(IS_RUNNING, 0));
    // Lua 5.4 answers nothing inside a finalizer.
    if heap < 0.0 || !with_pacing(lua, |pacing| std::mem::take(&mut pacing.has_dropped) || pacing.is_hurrying)
    {
        return;
    }
    let is_new_cycle = has_cycle_passed(lua);
    let is_hurrying = with_pacing(lua, |pacing| {
        if is_new_cycle && pacing.is_hurrying && heap > 0.9 * pacing.last {
            (pacing.is_hurrying, pacing.settled) = (false, heap);
        } else if is_new_cycle {
            pacing.is_hurrying |= heap > 1.5 * pacing.settled;
            (pacing.settled, pacing.last) = (pacing.settled.min(heap), heap);
        }
        pacing.is_hurrying
    });
    match is_running {
        1 if is_hurrying => drop(lua.ask_collector(ffi::LUA_GCRESTART, 0)),
        // Lua 5.1 cannot say whether it is stopped, but garbage moves only a collector that runs.
        -1 if is_hurrying && is_new_cycle => pace_collector(lua, heap as usize * 1024),
        _ => {}
    }
}

/// Whether the table that the last call left in a weak one has been collected. May raise.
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

/// Runs `work`, which must not raise, with the collector at rest. May raise before that.
pub fn without_finalizers<R>(lua: Stack, most_bytes: usize, work: impl FnOnce() -> R) -> R {
    match lua.ask_collector(IS_RUNNING, 0) {
        1 => {
            lua.ask_collector(ffi::LUA_GCSTOP, 0);
            let result = work();
            lua.ask_collector(ffi::LUA_GCRESTART, 0);
            return result;
        }
        -1 => put_off_next_step(lua, most_bytes),
        _ => {}
    }
    work()
}

/// Lua 5.1 cannot say whether the host has stopped the collector, so restarting it could be wrong.
/// This lets it take its steps while a ballast is held, and then frees that behind its back.
#[cfg(feature = "lua51")]
fn put_off_next_step(lua: Stack, bytes: usize) {
    const SMALLEST_ITEM: usize = 8;
    const USUAL_PAUSE: c_int = 200;

    fn take_steps(lua: Stack) -> c_int {
        // The first may end a cycle that has not counted the ballast.
        pace_collector(lua, 0);
        pace_collector(lua, 0);
        0
    }

    let ballast = lua.push_table(bytes / SMALLEST_ITEM);
    lua.push_closure(c_function!(take_steps), 0);
    let pause = lua.ask_collector(ffi::LUA_GCSETPAUSE, USUAL_PAUSE);
    let outcome = lua.try_call(0, 0);
    lua.ask_collector(ffi::LUA_GCSETPAUSE, pause);
    if outcome.is_err() {
        lua.throw();
    }
    // A key outside the array makes the table drop its empty one.
    lua.push_bool(true);
    lua.set_item(ballast, 0);
    lua.pop(1);
}

/// Later versions answer -1 only inside a finalizer, where no other can run.
#[cfg(not(feature = "lua51"))]
fn put_off_next_step(_: Stack, _: usize) {}
