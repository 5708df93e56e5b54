-- Loads the Rust library `lru.core`, and finds out what the running Lua offers.
--
-- The library has two interfaces: Lua C functions, which work everywhere, and entry points for LuaJIT's FFI, which
-- can be compiled into traces. One build serves both Lua 5.1 and LuaJIT, so the choice is made here, at run time.

-- What the library exports. src/lua/lib.rs builds this table.
---@class lru.Core
---@field new fun(...: any): lru.Cache
---@field methods table<string, function> The methods of a cache, as C functions.
---@field resty table<string, function> The C functions behind `lru.resty`.
---@field metatable table The metatable of every in-process cache.
---@field version string
---@field hide_file_in_errors fun() Keeps the calling file out of the positions in error messages.
---@field fail fun(message: string) Raises an error at the line of the user's call.
---@field locate fun(call: table): lru.Place?
---@field now fun(): number Reads the default clock, in seconds.
---@field process_id fun(): number
---@field loading table<string, integer> The constants of src/lua/loading/steps.rs.
---@field call_items table<string, integer> The array indexes that src/lua/loading/call.rs defines.
---@field local_loads_items table<string, integer> The array indexes that src/lua/loading/local.rs defines.
---@field running_thread fun(): thread
---@field set_task_runner fun(run_task: function|false)
---@field luajit_is_yieldable fun(): boolean?
---@field register_haproxy_task fun(register_task: function, task: function)
---@field is_lua51 boolean Whether this is the build for Lua 5.1 and LuaJIT.
---@field loads any The steps of a load, for an in-process cache.
---@field shared table<string, any> The exports for shared caches.
---@field write_measured function Finishes a write whose value the LuaJIT methods have measured.
---@field take_removal function Finishes one pending removal, and returns it.
---@field call_step function Calls the step function of a `pairs` loop.
---@field registry table The Lua registry.
---@field caches table<any, any[]> Maps each cache to its table of fields.
---@field fields table<string, integer> The indexes into a table of fields.
---@field reasons table<integer, lru.Reason?> The name of each reason for a removal.
---@field ffi table<string, any> The FFI's entry points and constants. Only the build for Lua 5.1 has them.

local loaded, core = pcall(require, "lru.core")
if not loaded then
    local explain = require "lru.load_error"
    error(explain(tostring(core)), 0)
end
---@cast core lru.Core

-- The standard libraries that this state has. They come from `require`'s own table, because a script may use
-- global variables of the same names for something else.
---@type table<string, any>
local libraries = {}
for _, name in ipairs { "bit", "coroutine", "debug", "jit" } do
    local library = core.registry._LOADED[name]
    libraries[name] = type(library) == "table" and library or nil
end

local globals = _G

-- Returns a global table of the host, such as `ngx`, or nil. The raw access avoids the error that a strict
-- environment raises for an undefined global.
---@param name string
---@return table?
local function host_table(name)
    local value = type(globals) == "table" and rawget(globals, name)
    return type(value) == "table" and value or nil
end

-- FFI calls are faster than C functions only in compiled code. So the JIT compiler must be on, and it must be
-- that of LuaJIT 2.1, since 2.0 cannot compile our calls.
---@return boolean
local function can_compile_ffi_calls()
    local jit = libraries.jit
    if not jit or not libraries.bit or jit.version_num < 20100 or not jit.status() then
        return false
    end
    local has_ffi = pcall(require, "ffi")
    return has_ffi
end

return {
    core = core,
    host = host_table,
    libraries = libraries,
    -- Whether to use the FFI modules in lru/jit/ in place of the C functions.
    compiles = can_compile_ffi_calls(),
}
