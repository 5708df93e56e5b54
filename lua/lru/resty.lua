-- The interface of lua-resty-lrucache, on the same core. docs/switching.md lists the differences.

local native = require "lru.native"

local core = native.core
core.hide_file_in_errors()

local type, setmetatable = type, setmetatable
local c, methods = native.compiles and require "lru.jit.resty" or core.resty, core.methods
local get, set = c.get, c.set

---@class lru.Resty
---@field private _cache lru.Cache
local M = { _VERSION = core.version }

local metatable = { __index = M }

---@return (fun(): number)?
local function nginx_clock()
    local ngx = native.host "ngx"
    return ngx and ngx.now or nil
end

-- As in lua-resty-lrucache, a stand-in that a test puts there later is not taken.
local clock_at_load = nginx_clock()

---@param instance any
---@return lru.Cache
local function cache_of(instance)
    return type(instance) == "table" and instance._cache or core.resty.raise_bad_self(instance)
end

---@param max_items number
---@return lru.Resty? cache
---@return string? err
function M.new(max_items)
    if type(max_items) == "number" and max_items < 1 then
        return nil, "size too small"
    end
    return setmetatable({ _cache = core.resty.new(max_items, clock_at_load or nginx_clock()) }, metatable)
end

---@param key any
---@return any value
---@return any stale_value
---@return integer? flags
function M:get(key)
    local value, stale_value, flags = get(cache_of(self), key)
    if not flags then
        return nil
    end
    return value, stale_value, flags
end

---@param key any
---@param value any
---@param ttl? number|string
---@param flags? number
function M:set(key, value, ttl, flags)
    set(cache_of(self), key, value, ttl, flags)
end

---@param key any
---@return boolean was_held
function M:delete(key)
    return c.delete(cache_of(self), key)
end

---@return integer
function M:count()
    return methods.count(cache_of(self))
end

---@return number
function M:capacity()
    return (methods.capacity(cache_of(self)))
end

---@param max_count? number
---@param res? any[]
---@return any[]
function M:get_keys(max_count, res)
    return core.resty.get_keys(cache_of(self), max_count, res)
end

function M:flush_all()
    methods.clear(cache_of(self))
end

return M
