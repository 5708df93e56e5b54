-- Loads the Rust library, and decides which of its two bindings serves.

---@class lru.Core
---@field new fun(...: any): lru.Cache
---@field methods table<string, function>
---@field resty table<string, function>
---@field metatable table
---@field version string
---@field own_file fun()
---@field check_load fun(cache: any, key: any, loader: any)
---@field write_measured function
---@field caches table<any, any[]> Each cache's own table.
---@field fields table<string, integer> The items of that table.
---@field reasons table<integer, lru.Reason?>
---@field ffi table<string, any> Entry points and constants.

local loaded, core = pcall(require, "lru.core")
if not loaded then
    local version = _VERSION:match "%d+%.%d+"
    error(("lru: cannot load the native library on %s. It must be built for this version: run "
        .. "`luarocks --lua-version %s make` in lua-lru-rs, and check package.cpath. The cause: %s")
        :format(_VERSION, version, tostring(core)), 0)
end

local jit = package.loaded.jit --[[@as { status: fun(): boolean }?]]

return {
    core = core --[[@as lru.Core]],
    -- One build serves Lua 5.1 and LuaJIT, so this is decided here. FFI calls are the faster ones
    -- only in compiled code.
    compiles = jit ~= nil and jit.status() and (pcall(require, "ffi")),
}
