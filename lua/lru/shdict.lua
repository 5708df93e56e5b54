-- The interface of ngx.shared.DICT over a shared cache. docs/sharing.md lists the differences.

local names = require "lru.names"
local native = require "lru.native"

-- It gives the handles their methods.
require "lru.shared"

local core = native.core
core.hide_file_in_errors()

local c, type, tostring, tonumber, error, floor = core.shared, type, tostring, tonumber, error, math.floor
local hot = native.compiles and require "lru.jit.shared" or c
local read, write, incr, seconds_left, expire = hot.read, hot.write, hot.incr, hot.seconds_left, hot.expire
local handles, writes, GET, GET_STALE = c.handles, c.writes, c.reads.get, c.reads.dict_get_stale
local FORCED, REFUSED, NO_ROOM = c.outcomes.forced, c.outcomes.refused, c.outcomes.no_room
local LONGEST_KEY, DEFAULT_KEYS, FOREVER, IS_A_LIST = 65535, 1024, math.huge, "value is a list"
-- nginx counts whole milliseconds, and an entry lives through that of its deadline. A deadline between two of them
-- is safe from rounding.
local HALF_A_TICK = 0.0005

-- nginx's own reading of the time, which holds still during an event, as a dict's does.
---@type fun(): number?
local wall = (native.host "ngx" or {}).get_phase and (native.host "ngx" or {}).now or function() return nil end

---@class lru.Dict
local Dict = {}
Dict.__index = Dict

---@param dict any
---@param level integer Of the caller to blame.
---@return lru.Shared
local function cache_of(dict, level)
    local cache = type(dict) == "table" and dict[1]
    if not handles[cache] then
        error('bad "zone" argument', level + 1)
    end
    return cache --[[@as lru.Shared]]
end

---@param key any
---@return string? key
---@return string? err
local function text_of(key)
    if type(key) == "nil" then
        return nil, "nil key"
    end
    local text = type(key) == "string" and key or tostring(key)
    if #text == 0 or #text > LONGEST_KEY then
        return nil, #text == 0 and "empty key" or "key too long"
    end
    return text
end

---@param exptime number
---@return number
local function lifetime_of(exptime)
    local ticks = floor(exptime * 1000)
    return ticks > 0 and ticks / 1000 + HALF_A_TICK or FOREVER
end

---@param key any
---@return any value
---@return integer|string|nil flags_or_err
function Dict:get(key)
    local cache, text, err = cache_of(self, 2), text_of(key)
    if not text then
        return nil, err
    end
    local value, version, flags = read(cache, text, GET, wall())
    if version == 0 then
        return nil
    elseif value == nil then
        return nil, IS_A_LIST
    elseif flags ~= 0 then
        return value, flags
    end
    return value
end

---@param key any
---@return any value
---@return integer|string|nil flags_or_err
---@return boolean? is_stale
function Dict:get_stale(key)
    local cache, text, err = cache_of(self, 2), text_of(key)
    if not text then
        return nil, err
    end
    local value, version, flags, is_stale = read(cache, text, GET_STALE, wall())
    if version == 0 then
        return nil
    elseif value == nil then
        return nil, IS_A_LIST
    end
    return value, flags ~= 0 and flags or nil, is_stale
end

---@alias lru.DictWrite
---| fun(self: lru.Dict, key: any, value: any, exptime?: number, flags?: integer): boolean?, string?, boolean?

---@param call number
---@param refusal? string What to say when its condition does not hold.
---@return lru.DictWrite
local function writer(call, refusal)
    return function(dict, key, value, exptime, flags)
        local cache, value_type, text, err = cache_of(dict, 2), type(value), text_of(key)
        if exptime and exptime < 0 then
            error('bad "exptime" argument', 2)
        elseif flags and type(flags) ~= "number" then
            error('bad "flags" argument', 2)
        elseif not text then
            return nil, err
        elseif value_type == "nil" then
            if refusal then
                return false, "attempt to add or replace nil values", false
            end
        elseif value_type ~= "string" and value_type ~= "number" and value_type ~= "boolean" then
            return nil, "bad value type"
        end
        local stored = write(cache, text, value, lifetime_of(exptime or 0), call, wall(), nil, flags)
        if stored == REFUSED or stored == NO_ROOM then
            return false, stored == REFUSED and refusal or "no memory", false
        end
        return true, nil, stored == FORCED
    end
end

Dict.set, Dict.safe_set = writer(writes.dict_set), writer(writes.dict_safe_set)
Dict.add, Dict.safe_add = writer(writes.dict_add, "exists"), writer(writes.dict_safe_add, "exists")
Dict.replace = writer(writes.dict_replace, "not found")

---@param key any
---@return boolean? ok
---@return string? err
---@return boolean? forcible
function Dict:delete(key)
    return Dict.set(self, key, nil)
end

---@param number any
---@param name string
---@return number
local function number_of(number, name)
    return tonumber(number) or error(("bad %s arg: number expected, got %s"):format(name, type(number)), 3)
end

---@param key any
---@param amount number|string
---@param init? number|string
---@param init_ttl? number|string
---@return number? sum
---@return string? err
---@return boolean? forcible
function Dict:incr(key, amount, init, init_ttl)
    local cache, text, err = cache_of(self, 2), text_of(key)
    if not text then
        return nil, err
    end
    local step, initial = number_of(amount, "value"), init and number_of(init, "init")
    local exptime = init_ttl ~= nil and number_of(init_ttl, "init_ttl") or 0
    if exptime < 0 then
        error('bad "init_ttl" argument', 2)
    elseif init_ttl ~= nil and not init then
        error('must provide "init" when providing "init_ttl"', 2)
    end
    local sum, is_forced_or_other = incr(cache, text, step, initial, lifetime_of(exptime), wall())
    if not sum then
        return nil, is_forced_or_other and "not a number" or "not found"
    elseif not init then
        return sum
    end
    return sum, nil, is_forced_or_other
end

---@param key any
---@return number? seconds 0 without a deadline.
---@return string? err
function Dict:ttl(key)
    local cache, text, err = cache_of(self, 2), text_of(key)
    local seconds = text and seconds_left(cache, text, wall())
    if not seconds then
        return nil, err or "not found"
    end
    return seconds < FOREVER and floor(seconds * 1000) / 1000 or 0
end

---@param key any
---@param exptime number
---@return boolean? ok
---@return string? err
function Dict:expire(key, exptime)
    local cache, text, err = cache_of(self, 2), text_of(key)
    if not exptime then
        error('bad "exptime" argument', 2)
    elseif not (text and expire(cache, text, lifetime_of(exptime), wall())) then
        return nil, err or "not found"
    end
    return true
end

function Dict:flush_all()
    c.expire_all(cache_of(self, 2))
end

-- To the two calls below, an entry has expired in the millisecond of its deadline.
---@return number?
local function next_tick()
    local now = wall()
    return now and now + 2 * HALF_A_TICK
end

-- Both take at most one argument, and 0 for no limit.
---@param default integer
---@param ... any
---@return number
local function limit_of(default, ...)
    local count, limit = select("#", ...), ...
    if count > 1 then
        error(("expecting 1 or 2 argument(s), but saw %d"):format(count + 1), 3)
    end
    limit = limit == nil and default or number_of(limit, "max_count")
    return limit >= 1 and limit or FOREVER
end

---@param ... integer `max_count`
---@return integer
function Dict:flush_expired(...)
    return (c.purge(cache_of(self, 2), limit_of(0, ...), next_tick()))
end

---@param ... integer `max_count`
---@return string[]
function Dict:get_keys(...)
    return (c.keys(cache_of(self, 2), limit_of(DEFAULT_KEYS, ...), next_tick(), true))
end

---@return number
function Dict:capacity()
    return (select(2, cache_of(self, 2):capacity()))
end

---@return integer
function Dict:free_space()
    return (c.free_bytes(cache_of(self, 2), wall()))
end

---@param name string
---@param arguments integer With `self`.
---@return fun(self: lru.Dict, key: string|number, value?: string|number): string|number|nil, string?
local function list_call(name, arguments)
    local call = c[name]
    return function(...)
        local dict, key, value = ...
        if select("#", ...) ~= arguments then
            error(("expecting %d arguments, but only seen %d"):format(arguments, select("#", ...)), 2)
        end
        local cache, text, err = cache_of(dict, 2), text_of(key)
        if type(key) ~= "nil" and type(key) ~= "string" and type(key) ~= "number" then
            error(("bad argument #1 to '%s' (string expected, got %s)"):format(name, type(key)), 2)
        elseif not text then
            return nil, err
        elseif arguments == 3 and type(value) ~= "string" and type(value) ~= "number" then
            return nil, "bad value type"
        end
        return call(cache, text, wall(), value)
    end
end

Dict.lpush, Dict.rpush = list_call("lpush", 3), list_call("rpush", 3)
Dict.lpop, Dict.rpop, Dict.llen = list_call("lpop", 2), list_call("rpop", 2), list_call("llen", 2)

local M = { _VERSION = core.version }

---@param name string
---@param size? number|string Without it, joins a dict that exists.
---@param options? { policy?: lru.Policy, shards?: integer }
---@return lru.Dict
function M.open(name, size, options)
    local settings = { max_bytes = size }
    if options and type(options) ~= "table" then
        core.fail("options must be a table, got " .. type(options))
    end
    for option, value in pairs(options or {}) do
        if option ~= "policy" and option ~= "shards" then
            core.fail(('unknown option "%s"; the options are policy and shards'):format(tostring(option)))
        end
        settings[option] = value
    end
    return setmetatable({ names.open(name, settings, true) }, Dict)
end

return M
