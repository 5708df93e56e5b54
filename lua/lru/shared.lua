-- One cache for all workers. docs/sharing.md describes it.

local names = require "lru.names"
local native = require "lru.native"

local core = native.core
core.hide_file_in_errors()

---@class lru.SharedOptions
---@field max_bytes? number|string All the memory. Required to make a cache.
---@field max_size? number
---@field ttl? number Default lifetime in seconds.
---@field sliding? boolean
---@field policy? lru.Policy
---@field recent_ratio? number For "2q".
---@field ghost_ratio? number For "2q".
---@field shards? integer
---@field local_size? number Decoded values that this handle keeps.
---@field local_bytes? number|string The total encoded size of those values. By default `max_bytes`.
---@field sleep? fun(seconds: number)
---@field load_timeout? number
---@field stale? number
---@field wait_timeout? number
---@field error_ttl? number
---@field background? boolean|lru.TaskRunner

---@alias lru.SharedKey string|number|boolean

-- A local copy of an entry, which a handle with `local_size` keeps.
---@class lru.Copy
---@field value any
---@field version number
---@field pass any

---@class lru.Shared: userdata
---@field get_or_set fun(self: lru.Shared, key: lru.SharedKey, loader: lru.Loader, ...: any): any, any
---@field fetch fun(self: lru.Shared, key: lru.SharedKey, loader: lru.Loader, ...: any): any, any, boolean?
---@field fetch_many fun(self: lru.Shared, keys: any[], loader: lru.BatchLoader, ...: any): table, table?, table?
---@field delete_prefix fun(self: lru.Shared, prefix: string): integer
---@field count fun(self: lru.Shared): integer
---@field bytes fun(self: lru.Shared): number
---@field capacity fun(self: lru.Shared): number, number
---@field stats fun(self: lru.Shared): table<string, number>
---@field reset_stats fun(self: lru.Shared)
local methods = {}

local c, type = core.shared, type
local hot = native.compiles and require "lru.jit.shared" or c
local read, write, incr, seconds_left, handles = hot.read, hot.write, hot.incr, hot.seconds_left, c.handles
local confirm = hot.confirm
local GET, PEEK, GET_STALE = c.reads.get, c.reads.peek, c.reads.get_stale
local SET, SWAP, REFUSED = c.writes.set, c.writes.swap, c.outcomes.refused

for name, method in pairs(c.methods) do
    methods[name] = method
end

-- Keeps a local copy of a value, or else drops the key's old copy. Numbers and booleans cost nothing to decode.
---@param own table The fields of a handle that keeps copies.
---@param key lru.SharedKey
---@param value any
---@param version number
---@param bytes number? The encoded size of the value. It may be left out for a string.
local function keep_copy(own, key, value, version, bytes)
    if type(value) == "table" or type(value) == "string" then
        local size = (bytes or #value) + (type(key) == "string" and #key or 0)
        if size <= own.local_bytes then
            own.locals:put(key, { value = value, version = version, pass = false }, nil, size)
            return
        end
    end
    own.locals:delete(key)
end

---@param key lru.SharedKey
---@return any
function methods:get(key)
    local own = handles[self]
    local locals = own and own.locals
    if not locals then
        return (read(self, key, GET))
    end
    local kept = locals:get(key)
    if kept and confirm(self, key, kept) then
        return kept.value
    end
    local value, version, _, _, bytes = read(self, key, GET)
    -- After a miss the entry may only have expired, and then `fetch` can still serve the copy as a stale value.
    if value ~= nil or (kept and own.stale == 0) then
        keep_copy(own, key, value, version, bytes)
    end
    return value
end

function methods:clear()
    c.methods.clear(self)
    local own = handles[self]
    if own and own.locals then
        own.locals:clear()
    end
end

---@param key lru.SharedKey
---@return any
function methods:peek(key)
    return (read(self, key, PEEK))
end

---@param key lru.SharedKey
---@return any value
---@return boolean? is_expired
function methods:get_stale(key)
    local value, version, _, is_expired = read(self, key, GET_STALE)
    if version == 0 then
        return nil
    end
    return value, is_expired
end

---@param key lru.SharedKey
---@return any
function methods:take(key)
    return (c.read(self, key, c.reads.take))
end

---@param key lru.SharedKey
---@return number?
function methods:ttl(key)
    local seconds = seconds_left(self, key)
    return seconds and seconds > 0 and seconds or nil
end

---@param key lru.SharedKey
---@return boolean
function methods:has(key)
    return (seconds_left(self, key) or 0) > 0
end

---@param key lru.SharedKey
---@param value any
function methods:set(key, value)
    write(self, key, value, nil, SET)
end

---@param key lru.SharedKey
---@param value any
---@param ttl? number
function methods:put(key, value, ttl)
    write(self, key, value, ttl, SET)
end

---@param key lru.SharedKey
function methods:delete(key)
    write(self, key, nil, nil, SET)
end

---@param key lru.SharedKey
---@param value any
---@param ttl? number
---@return boolean
function methods:add(key, value, ttl)
    if type(value) == "nil" then
        c.loads.check(self, key, type)
        core.fail "value must not be nil"
    end
    return write(self, key, value, ttl, SWAP) ~= REFUSED
end

---@param key lru.SharedKey
---@param amount number
---@param initial? number
---@param ttl? number
---@return number?
function methods:incr(key, amount, initial, ttl)
    local sum, holds_other = incr(self, key, amount, initial, ttl)
    if holds_other and not sum then
        core.fail "incr needs a number, and the key holds something else"
    end
    return sum
end

---@param key lru.SharedKey
---@param change fun(old: any): any
---@param ttl? number|"keep"
---@return any
function methods:update(key, change, ttl)
    c.loads.check(self, key, type)
    if type(change) ~= "function" and not (getmetatable(change) or {}).__call then
        core.fail("update needs a function, got " .. type(change))
    end
    local swap = SWAP
    if ttl == "keep" then
        swap, ttl = c.writes.swap_keeping_deadline, nil
    elseif ttl and not (type(ttl) == "number" and ttl > 0) then
        core.fail('ttl must be a number above 0 or "keep", got ' .. tostring(ttl))
    end
    while true do
        local old, version = read(self, key, PEEK)
        local new = change(old)
        if write(self, key, new, ttl, swap, nil, version) ~= REFUSED then
            return new
        end
    end
end

---@param key lru.SharedKey
---@param ttl? number
---@return boolean
function methods:touch(key, ttl)
    return (c.touch(self, key, ttl))
end

---@param limit? number
---@return integer
function methods:purge(limit)
    return (c.purge(self, limit))
end

---@param limit? number
---@return lru.SharedKey[]
function methods:keys(limit)
    return (c.keys(self, limit))
end

---@return fun(): any, any
function methods:pairs()
    local keys, index = c.keys(self), 0
    return function()
        while index < #keys do
            index = index + 1
            local value = read(self, keys[index], PEEK)
            if value ~= nil then
                return keys[index], value
            end
        end
        return nil, nil
    end
end

-- A stale value that `fetch` serves is a local copy too. So these two steps tell Rust the version of the handle's
-- copy, and Rust gives no value if the entry still has that version.
local poll = c.loads.poll
local fall_back = c.loads.fall_back

---@param cache lru.Shared
---@param key lru.SharedKey
---@return lru.Copy?
local function find_copy(cache, key)
    local own = handles[cache]
    return own and own.locals and own.locals:get(key) or nil
end

-- Returns the value of the entry with this version, which is either the copy's or the one that was just decoded.
---@param cache lru.Shared
---@param key lru.SharedKey
---@param copy lru.Copy?
---@param decoded any
---@param version number Zero if the value is not that of an entry.
---@param bytes number
---@return any
local function use_or_keep_copy(cache, key, copy, decoded, version, bytes)
    if copy and copy.version == version then
        return copy.value
    end
    local own = handles[cache]
    if version > 0 and own and own.locals then
        keep_copy(own, key, decoded, version, bytes)
    end
    return decoded
end

---@param cache lru.Shared
---@param key lru.SharedKey
---@param call lru.Call
---@param kind integer
---@return integer reply
---@return any value
---@return number seconds_left
function c.loads.poll(cache, key, call, kind)
    local copy = find_copy(cache, key)
    local reply, value, seconds_left_to_wait, version, bytes = poll(cache, key, call, kind, copy and copy.version)
    return reply, use_or_keep_copy(cache, key, copy, value, version or 0, bytes), seconds_left_to_wait
end

---@param cache lru.Shared
---@param key lru.SharedKey
---@return any value
---@return boolean is_stale
function c.loads.fall_back(cache, key)
    local copy = find_copy(cache, key)
    local value, is_stale, version, bytes = fall_back(cache, key, copy and copy.version)
    return use_or_keep_copy(cache, key, copy, value, version, bytes), is_stale
end

require "lru.loading"(methods, c.loads)

c.metatable.__index, c.metatable.__pairs, c.metatable.__name = methods, methods.pairs, "lru.shared"

local M = { _VERSION = core.version }

---@param name string
---@param options? lru.SharedOptions
---@return lru.Shared
function M.open(name, options)
    return (names.open(name, options, false))
end

---@param name string
---@return boolean
function M.remove(name)
    return (names.remove(name))
end

return M
