-- `lru.shared`: one cache in shared memory for all workers. docs/sharing.md describes every call.
--
-- Most methods are thin wrappers around a few C functions in src/lua/shared/, or around their stand-ins in
-- `lru.jit.shared` on LuaJIT.
--
-- This file also keeps the local copies. Decoding a table on every read is slow, so a handle with the option
-- `local_size` keeps decoded values in a small ordinary cache. Before it serves one, it asks Rust whether the entry
-- still has the same version. The price is memory in each worker, and that callers get the same table and must not
-- change it.

local names = require "lru.names"
local native = require "lru.native"

local core = native.core
core.hide_file_in_errors()

---@class lru.SharedOptions
---@field max_bytes? number|string The size of the shared memory. It is required to create a cache.
---@field max_size? number
---@field ttl? number The default TTL in seconds.
---@field sliding? boolean
---@field policy? lru.Policy
---@field recent_ratio? number For "2q".
---@field ghost_ratio? number For "2q".
---@field shards? integer
---@field local_size? number How many decoded values this handle keeps as local copies.
---@field local_bytes? number|string The total encoded size of those values. By default `max_bytes`.
---@field sleep? fun(seconds: number)
---@field load_timeout? number
---@field stale? number
---@field wait_timeout? number
---@field error_ttl? number
---@field background? boolean|lru.TaskRunner

---@alias lru.SharedKey string|number|boolean

-- A local copy of an entry, which a handle with `local_size` keeps.
---@class lru.LocalCopy
---@field value any
---@field version number The version of the entry that the value was decoded from.
---@field token any On LuaJIT, this lets Rust validate the copy without a lock. It is false until the first hit.

-- What Lua keeps for each handle.
---@class lru.HandleFields
---@field local_copies? lru.Cache Maps keys to their local copies, if the handle has `local_size`.
---@field local_bytes number The limit on the encoded size of those copies.
---@field stale number The option `stale`, or zero.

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

local c = core.shared
local type = type
-- Maps each handle to its `lru.HandleFields`.
local handles = c.handles

local binding = native.compiles and require "lru.jit.shared" or c
local read = binding.read
local write = binding.write
local incr = binding.incr
local seconds_left = binding.seconds_left
local validate_copy = binding.validate_copy

local GET = c.read_kinds.get
local PEEK = c.read_kinds.peek
local GET_STALE = c.read_kinds.get_stale
local SET = c.write_kinds.set
local SWAP = c.write_kinds.swap
local CONDITION_FAILED = c.write_results.condition_failed

for name, method in pairs(c.methods) do
    methods[name] = method
end

-- Keeps a local copy of a table or string that fits, and otherwise drops the key's old copy. Numbers and booleans
-- are not kept, because they cost nothing to decode.
---@param fields table The fields of a handle that keeps copies.
---@param key lru.SharedKey
---@param value any
---@param version number
---@param bytes number? The encoded size of the value. It may be left out for a string.
local function keep_copy(fields, key, value, version, bytes)
    if type(value) == "table" or type(value) == "string" then
        local size = (bytes or #value) + (type(key) == "string" and #key or 0)
        if size <= fields.local_bytes then
            fields.local_copies:put(key, { value = value, version = version, token = false }, nil, size)
            return
        end
    end
    fields.local_copies:delete(key)
end

---@param key lru.SharedKey
---@return any
function methods:get(key)
    local fields = handles[self]
    local local_copies = fields and fields.local_copies
    if not local_copies then
        return (read(self, key, GET))
    end
    local copy = local_copies:get(key)
    if copy and validate_copy(self, key, copy) then
        return copy.value
    end
    local value, version, _, _, bytes = read(self, key, GET)
    -- A hit replaces the copy, and a miss drops it. With `stale`, a miss keeps it: the entry may only have expired,
    -- and then `fetch` can still serve the copy as a stale value.
    if value ~= nil or (copy and fields.stale == 0) then
        keep_copy(fields, key, value, version, bytes)
    end
    return value
end

function methods:clear()
    c.methods.clear(self)
    local fields = handles[self]
    if fields and fields.local_copies then
        fields.local_copies:clear()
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
    return (c.read(self, key, c.read_kinds.take))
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
        -- Report a bad `self` or key first. This borrows the check of `fetch`, with `type` as a dummy loader.
        c.loads.check(self, key, type)
        core.fail "value must not be nil"
    end
    -- A swap without an expected version succeeds only if the key has no live entry.
    return write(self, key, value, ttl, SWAP) ~= CONDITION_FAILED
end

---@param key lru.SharedKey
---@param amount number
---@param initial? number
---@param ttl? number
---@return number?
function methods:incr(key, amount, initial, ttl)
    -- The second result has this meaning only without a sum. With one, it says whether an entry was evicted.
    local sum, holds_other_type = incr(self, key, amount, initial, ttl)
    if holds_other_type and not sum then
        core.fail "incr needs a number, and the key holds something else"
    end
    return sum
end

---@param key lru.SharedKey
---@param change fun(old: any): any
---@param ttl? number|"keep"
---@return any
function methods:update(key, change, ttl)
    -- Check `self` and the key before `change` runs. `type` stands in for the loader that this check expects.
    c.loads.check(self, key, type)
    if type(change) ~= "function" and not (getmetatable(change) or {}).__call then
        core.fail("update needs a function, got " .. type(change))
    end
    local swap = SWAP
    if ttl == "keep" then
        swap = c.write_kinds.swap_keeping_deadline
        ttl = nil
    elseif ttl and not (type(ttl) == "number" and ttl > 0) then
        core.fail('ttl must be a number above 0 or "keep", got ' .. tostring(ttl))
    end
    -- `change` runs without the lock. If another worker writes the key meanwhile, the swap fails and we try again.
    while true do
        local old, version = read(self, key, PEEK)
        local new = change(old)
        if write(self, key, new, ttl, swap, nil, version) ~= CONDITION_FAILED then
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

-- Iterates over the keys that exist now, and skips those that are gone by the time it reaches them.
---@return fun(): any, any
function methods:pairs()
    local keys = c.keys(self)
    local index = 0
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

-- The stale values that `fetch` serves use local copies too, so two of its steps are wrapped below. They tell Rust the
-- version of the handle's copy, and Rust decodes no value if the entry still has that version.
local poll = c.loads.poll
local fall_back = c.loads.fall_back

---@param cache lru.Shared
---@param key lru.SharedKey
---@return lru.LocalCopy?
local function find_copy(cache, key)
    local fields = handles[cache]
    return fields and fields.local_copies and fields.local_copies:get(key) or nil
end

-- Returns the value of the entry with this version, which is either the copy's or the one that was just decoded.
---@param cache lru.Shared
---@param key lru.SharedKey
---@param copy lru.LocalCopy?
---@param decoded any
---@param version number Zero if the value is not that of an entry.
---@param bytes number
---@return any
local function use_or_keep_copy(cache, key, copy, decoded, version, bytes)
    if copy and copy.version == version then
        return copy.value
    end
    local fields = handles[cache]
    if version > 0 and fields and fields.local_copies then
        keep_copy(fields, key, decoded, version, bytes)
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

c.metatable.__index = methods
c.metatable.__pairs = methods.pairs
c.metatable.__name = "lru.shared"

local M = { _VERSION = core.version }

-- Returns a handle on the cache of this name, and creates the cache if necessary.
---@param name string
---@param options? lru.SharedOptions
---@return lru.Shared
function M.open(name, options)
    return (names.open(name, options, false))
end

-- Removes the name, and returns whether a cache had it. Handles on that cache go on working.
---@param name string
---@return boolean
function M.remove(name)
    return (names.remove(name))
end

return M
