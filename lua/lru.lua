-- The module `lru`: a cache inside one Lua state. docs/reference.md describes every call.
--
-- This file declares the public types, and assembles the method table from three layers:
-- 1. The C functions of the Rust library, which work on every version of Lua.
-- 2. On LuaJIT, replacements for the most used methods, which can be compiled into traces (lru/jit/).
-- 3. The methods that call a loader, which must be in Lua so that the loader can yield (lru/loading.lua).

local native = require "lru.native"

---@alias lru.Policy "lru"|"2q"|"arc"|"s3fifo"|"auto"
---@alias lru.Reason "evicted"|"expired"|"replaced"|"deleted"|"cleared"

---@class lru.Options
---@field max_size? number The maximum number of entries.
---@field max_bytes? number|string The maximum total size of the entries.
---@field ttl? number The default TTL, in seconds.
---@field sliding? boolean Whether a hit restarts the default TTL.
---@field on_evict? fun(key: any, value: any, reason: lru.Reason) Is called for each entry that is removed.
---@field size_of? fun(value: any, key: any): number Returns the size of an entry, in bytes.
---@field clock? fun(): number Returns the current time, in seconds.
---@field policy? lru.Policy The eviction policy.
---@field recent_ratio? number For "2q": the share of the cache for entries that were used only once.
---@field ghost_ratio? number For "2q": how many evicted keys are remembered, as a share of the cache.
---@field anchor? "registry"|"cache" Whether the Lua registry or the cache itself holds the values.
---@field sleep? fun(seconds: number) Is called by `fetch` to wait for another caller's load.
---@field load_timeout? number Seconds after which a waiting `fetch` starts another load.
---@field stale? number Seconds after its deadline during which `fetch` may still return an entry.
---@field wait_timeout? number Seconds after which a waiting `fetch` returns `nil, "timeout"`.
---@field error_ttl? number Seconds for which `fetch` repeats the error of a load.
---@field background? boolean|lru.TaskRunner Reloads a stale entry outside the caller's request.

---@class lru.Cache: userdata
---@field get fun(self: lru.Cache, key: any): any
---@field set fun(self: lru.Cache, key: any, value: any, bytes?: number|string)
---@field delete fun(self: lru.Cache, key: any)
---@field pairs fun(self: lru.Cache): (fun(): any, any)
---@field put fun(self: lru.Cache, key: any, value: any, ttl?: number, bytes?: number|string): any, any, any
---@field add fun(self: lru.Cache, key: any, value: any, ttl?: number, bytes?: number|string): boolean
---@field incr fun(self: lru.Cache, key: any, amount: number, initial?: number, ttl?: number): number?
---@field get_or_set fun(self: lru.Cache, key: any, loader: lru.Loader, ...: any): any, any
---@field fetch fun(self: lru.Cache, key: any, loader: lru.Loader, ...: any): any, any, boolean?
---@field fetch_many fun(self: lru.Cache, keys: any[], loader: lru.BatchLoader, ...: any): table, table?, table?
---@field delete_prefix fun(self: lru.Cache, prefix: string): integer
---@field peek fun(self: lru.Cache, key: any): any
---@field has fun(self: lru.Cache, key: any): boolean
---@field get_stale fun(self: lru.Cache, key: any): any, boolean?
---@field take fun(self: lru.Cache, key: any): any
---@field oldest fun(self: lru.Cache): any, any
---@field take_oldest fun(self: lru.Cache): any, any
---@field ttl fun(self: lru.Cache, key: any): number?
---@field touch fun(self: lru.Cache, key: any, ttl?: number): boolean
---@field purge fun(self: lru.Cache, limit?: number): integer
---@field keys fun(self: lru.Cache, limit?: number): any[]
---@field count fun(self: lru.Cache): integer
---@field bytes fun(self: lru.Cache): number
---@field capacity fun(self: lru.Cache): number, number
---@field resize fun(self: lru.Cache, max_size?: number, max_bytes?: number|string): integer
---@field clear fun(self: lru.Cache)
---@field stats fun(self: lru.Cache): table<string, number>
---@field reset_stats fun(self: lru.Cache)
local methods = {}

local core = native.core
core.hide_file_in_errors()

---@param source table<string, function>
local function add_methods(source)
    for name, method in pairs(source) do
        methods[name] = method
    end
end

add_methods(core.methods)
if native.compiles then
    add_methods(require "lru.jit.methods")
end

local add_loading_methods = require "lru.loading"
add_loading_methods(methods, native.compiles and require "lru.jit.loading" or core.loads)

core.metatable.__index = methods
core.metatable.__pairs = methods.pairs
core.metatable.__len = methods.count

return {
    ---@type fun(max_size: number|lru.Options, max_bytes?: number|string): lru.Cache
    new = core.new,
    estimate_size = require "lru.estimate_size",
    _VERSION = core.version,
}
