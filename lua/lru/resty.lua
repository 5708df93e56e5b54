-- The module `lru.resty`: a replacement for lua-resty-lrucache. docs/switching.md lists the differences.
--
-- As in that library, an instance is an ordinary table whose metatable leads to this module. It wraps a cache of
-- the Rust library, which costs one table lookup for each call.

local native = require "lru.native"

local core = native.core
core.hide_file_in_errors()

local type = type
local setmetatable = setmetatable

-- `get`, `set` and `delete`: through the FFI on LuaJIT, and as C functions elsewhere.
local binding = native.compiles and require "lru.jit.resty" or core.resty
local get = binding.get
local set = binding.set
local methods = core.methods

---@class lru.Resty
---@field private _cache lru.Cache
local M = { _VERSION = core.version }

local metatable = { __index = M }

-- Inside nginx, TTLs follow its cached time, as they do in lua-resty-lrucache.
---@return (fun(): number)?
local function nginx_clock()
    local ngx = native.host "ngx"
    return ngx and ngx.now or nil
end

-- Like lua-resty-lrucache, we keep the `ngx.now` of the time of loading, even if a test replaces it later.
local clock_at_load = nginx_clock()

-- Returns the cache that an instance wraps. Raises an error for any other value.
---@param instance any
---@return lru.Cache
local function cache_of(instance)
    return type(instance) == "table" and instance._cache or core.resty.raise_bad_self(instance)
end

-- Creates a cache that holds up to `max_items` entries.
---@param max_items number
---@return lru.Resty? cache
---@return string? err
function M.new(max_items)
    if type(max_items) == "number" and max_items < 1 then
        return nil, "size too small"
    end
    return setmetatable({ _cache = core.resty.new(max_items, clock_at_load or nginx_clock()) }, metatable)
end

-- Returns the value and its flags. The value of an expired entry is the second result instead of the first.
---@param key any
---@return any value
---@return any stale_value
---@return integer? flags
function M:get(key)
    local value, stale_value, flags = get(cache_of(self), key)
    -- Every entry has flags, so this is a miss, for which lua-resty-lrucache returns a single nil.
    if not flags then
        return nil
    end
    return value, stale_value, flags
end

-- Stores a value, with an optional TTL in seconds and optional flags.
---@param key any
---@param value any
---@param ttl? number|string
---@param flags? number
function M:set(key, value, ttl, flags)
    set(cache_of(self), key, value, ttl, flags)
end

-- Removes an entry, and returns whether there was one.
---@param key any
---@return boolean was_present
function M:delete(key)
    return binding.delete(cache_of(self), key)
end

-- Returns the number of entries.
---@return integer
function M:count()
    return methods.count(cache_of(self))
end

-- Returns the maximum number of entries.
---@return number
function M:capacity()
    return (methods.capacity(cache_of(self)))
end

-- Returns up to `max_count` keys, the most recently used first. They are written into `res` if that is given.
---@param max_count? number
---@param res? any[]
---@return any[]
function M:get_keys(max_count, res)
    return core.resty.get_keys(cache_of(self), max_count, res)
end

-- Removes every entry.
function M:flush_all()
    methods.clear(cache_of(self))
end

return M
