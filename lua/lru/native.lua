-- Loads the Rust library, and decides which of its two bindings serves.

---@class lru.Core
---@field new fun(...: any): lru.Cache
---@field methods table<string, function>
---@field resty table<string, function>
---@field metatable table
---@field version string
---@field hide_file_in_errors fun()
---@field fail fun(message: string)
---@field locate fun(call: table): lru.Place?
---@field now fun(): number The default clock.
---@field process_id fun(): number
---@field loading table<string, integer> The constants of src/lua/loading/steps.rs.
---@field call_items table<string, integer> Those of src/lua/loading/call.rs.
---@field local_loads_items table<string, integer> Those of src/lua/loading/local.rs.
---@field running_thread fun(): thread
---@field set_task_runner fun(run_task: function|false)
---@field luajit_is_yieldable fun(): boolean?
---@field register_haproxy_task fun(register_task: function, task: function)
---@field is_lua51 boolean
---@field loads any
---@field shared table<string, any>
---@field write_measured function
---@field take_departure function
---@field call_step function
---@field registry table
---@field caches table<any, any[]> Each cache's table of fields.
---@field fields table<string, integer> The items of that table.
---@field reasons table<integer, lru.Reason?>
---@field ffi table<string, any> Entry points and constants, in the build for Lua 5.1.

local loaded, core = pcall(require, "lru.core")
if not loaded then
    local version = tostring(_VERSION):match "^Lua (5%.%d)" or "VERSION"
    error(("lru: cannot load the native library. It must be built for this version of Lua: run "
        .. "`luarocks --lua-version %s make` in lua-lru-rs, and check package.cpath. The cause: %s")
        :format(version, tostring(core)), 0)
end
---@cast core lru.Core

-- The standard libraries as `require` knows them: a script may own the globals of their names.
---@type table<string, any>
local libraries = {}
for _, name in ipairs { "bit", "coroutine", "debug", "jit" } do
    local library = core.registry._LOADED[name]
    libraries[name] = type(library) == "table" and library or nil
end

local globals = _G

-- A table that the host may have put among the globals, such as `ngx`.
---@param name string
---@return table?
local function host(name)
    local value = type(globals) == "table" and rawget(globals, name)
    return type(value) == "table" and value or nil
end

return {
    core = core,
    host = host,
    libraries = libraries,
    -- One build serves Lua 5.1 and LuaJIT, so this is decided here. FFI calls are the faster ones
    -- only in compiled code, and LuaJIT 2.0 cannot compile ours.
    compiles = libraries.jit ~= nil and libraries.bit ~= nil and libraries.jit.version_num >= 20100
        and libraries.jit.status() and (pcall(require, "ffi")),
}
