-- The cache. docs/reference.md describes every call.

local native = require "lru.native"

---@alias lru.Policy "lru"|"2q"|"arc"|"s3fifo"|"auto"
---@alias lru.Reason "evicted"|"expired"|"replaced"|"deleted"|"cleared"

---@class lru.Options
---@field max_size? number
---@field max_bytes? number|string
---@field ttl? number Default lifetime in seconds.
---@field sliding? boolean A hit starts the default lifetime anew.
---@field on_evict? fun(key: any, value: any, reason: lru.Reason)
---@field size_of? fun(value: any, key: any): number
---@field clock? fun(): number
---@field policy? lru.Policy
---@field recent_ratio? number For "2q".
---@field ghost_ratio? number For "2q".
---@field anchor? "registry"|"cache"
---@field sleep? fun(seconds: number) How `fetch` waits.
---@field load_timeout? number Seconds after which a waiting `fetch` starts another load.
---@field stale? number Seconds past its deadline that `fetch` may return an entry.
---@field wait_timeout? number Seconds after which a waiting `fetch` gives `nil, "timeout"`.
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

for _, source in ipairs { core.methods, native.compiles and require "lru.jit.methods" or {} } do
    for name, method in pairs(source) do
        methods[name] = method
    end
end

require "lru.loading"(methods, native.compiles and require "lru.jit.loading" or core.loads)

core.metatable.__index, core.metatable.__pairs, core.metatable.__len = methods, methods.pairs, methods.count

return {
    ---@type fun(max_size: number|lru.Options, max_bytes?: number|string): lru.Cache
    new = core.new,
    estimate_size = require "lru.estimate_size",
    _VERSION = core.version,
}
