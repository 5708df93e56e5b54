//! Small services for the host adapters in `lua/lru/host/`, which Lua code cannot provide for itself.

use std::ffi::c_int;

use super::stack::{REGISTRY, Stack};
use super::state::PerState;

/// `core.process_id()` returns the id of the current process, by which Lua code can detect a fork.
pub fn process_id(lua: Stack) -> c_int {
    lua.push_number(std::process::id().into());
    1
}

/// `core.set_task_runner(run_task)` sets the function that runs reloads for the option `background = true`.
pub fn set_task_runner(lua: Stack) -> c_int {
    lua.set_top(1);
    PerState::TaskRunner.set(lua);
    0
}

/// `core.luajit_is_yieldable()` is `coroutine.isyieldable()` for nginx, whose `coroutine` table lacks that.
/// It returns nothing if the process has no such function. It must be called only on LuaJIT.
pub fn luajit_is_yieldable(lua: Stack) -> c_int {
    let Some(is_yieldable) = find_is_yieldable() else { return 0 };
    // SAFETY: the state is the running one, and belongs to the LuaJIT that exports the function.
    lua.push_bool(unsafe { is_yieldable(lua.state()) } != 0);
    1
}

/// The signature of `lua_isyieldable`.
type IsYieldable = unsafe extern "C" fn(*mut mlua::lua_State) -> c_int;

/// Looks `lua_isyieldable` up at run time. It cannot be linked, because the same build serves Lua 5.1, which lacks it.
#[cfg(unix)]
fn find_is_yieldable() -> Option<IsYieldable> {
    static FOUND: std::sync::OnceLock<Option<IsYieldable>> = std::sync::OnceLock::new();
    *FOUND.get_or_init(|| {
        // SAFETY: the name is a C string. The result is null or Lua's function of that name, which has this type.
        unsafe {
            let address = libc::dlsym(libc::RTLD_DEFAULT, c"lua_isyieldable".as_ptr());
            std::mem::transmute::<*mut libc::c_void, Option<IsYieldable>>(address)
        }
    })
}

#[cfg(windows)]
fn find_is_yieldable() -> Option<IsYieldable> {
    use std::ffi::{c_char, c_void};
    #[link(name = "kernel32")]
    unsafe extern "system" {
        fn GetModuleHandleA(name: *const c_char) -> *mut c_void;
        fn GetProcAddress(module: *mut c_void, name: *const c_char) -> Option<IsYieldable>;
    }
    // SAFETY: both names are C strings. A library that is not loaded gives null, in which nothing is found.
    unsafe { GetProcAddress(GetModuleHandleA(c"lua51.dll".as_ptr()), c"lua_isyieldable".as_ptr()) }
}

/// `core.register_haproxy_task(register_task, task)` calls HAProxy's `core.register_task` without its leak.
///
/// Before version 2.8, that function puts the task in a new slot of the registry, copies it from there to the
/// task's own stack, and never uses or frees the slot again. Later versions free it before they return. So a
/// slot that still holds the task afterwards is a leaked one, and is freed here.
pub fn register_haproxy_task(lua: Stack) -> c_int {
    const TASK: c_int = 2;
    lua.set_top(TASK);
    // A slot that has just been freed is the next to be allocated, so this predicts the one that HAProxy gets.
    lua.push_bool(false);
    let slot = lua.reference();
    lua.unreference(slot);

    lua.push_copy(1);
    lua.push_copy(TASK);
    lua.call(1, 0);
    lua.push_item(REGISTRY, slot);
    if lua.raw_equal(-1, TASK) {
        lua.unreference(slot);
    }
    0
}
