//! Steering Lua's collector.

use std::ffi::c_int;

use mlua::ffi;

use super::stack::Stack;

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
