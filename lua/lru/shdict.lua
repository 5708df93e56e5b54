-- `lru.shdict`: the interface of nginx's `ngx.shared.DICT`, over a shared cache.
--
-- It lets code that was written for nginx's dict run unchanged. So the checks of arguments, their order, the error
-- messages and the number of results all follow nginx, even where they differ from the rest of this module.
-- docs/sharing.md lists the differences that remain.
--
-- A dict is a table whose only item is a handle of `lru.shared`.

local names = require "lru.names"
local native = require "lru.native"

-- Loading this gives the handles their methods.
require "lru.shared"

local core = native.core
core.hide_file_in_errors()

local c = core.shared
local handles = c.handles
local type = type
local tostring = tostring
local tonumber = tonumber
local error = error
local floor = math.floor

local binding = native.compiles and require "lru.jit.shared" or c
local read = binding.read
local write = binding.write
local incr = binding.incr
local seconds_left = binding.seconds_left
local expire = binding.expire

local GET = c.read_kinds.get
local GET_STALE = c.read_kinds.dict_get_stale
local WRITTEN_BY_EVICTING = c.write_results.written_by_evicting
local CONDITION_FAILED = c.write_results.condition_failed
local NO_ROOM = c.write_results.no_room

-- nginx's limit on the length of a key, in bytes.
local MAX_KEY_BYTES = 65535
-- How many keys `get_keys` returns by default, as in nginx.
local DEFAULT_MAX_KEYS = 1024
local FOREVER = math.huge
local IS_A_LIST = "value is a list"
-- nginx counts whole milliseconds, and an entry is still live during the millisecond of its deadline. We add this
-- many seconds to each TTL, so that the deadline falls between two of nginx's times and rounding cannot matter.
local HALF_MILLISECOND = 0.0005

local ngx = native.host "ngx" or {}

-- Returns nginx's cached time, which its own dicts use, and which does not advance during an event. Outside nginx it
-- returns nil, which selects the default clock.
---@type fun(): number?
local nginx_time = ngx.get_phase and ngx.now or function() return nil end

---@class lru.DictOptions
---@field policy? lru.Policy
---@field shards? integer

---@class lru.Dict
local Dict = {}
Dict.__index = Dict

-- Returns the dict's handle, or raises nginx's error for a bad `self`.
---@param dict any
---@param level integer The stack level to report the error at, as the caller would pass it to `error`.
---@return lru.Shared
local function handle_of(dict, level)
    local cache = type(dict) == "table" and dict[1]
    if not handles[cache] then
        error('bad "zone" argument', level + 1)
    end
    return cache --[[@as lru.Shared]]
end

-- Converts a key to a string, or returns nil and nginx's error message.
---@param key any
---@return string? key
---@return string? err
local function to_key(key)
    if type(key) == "nil" then
        return nil, "nil key"
    end
    local text = type(key) == "string" and key or tostring(key)
    if #text == 0 or #text > MAX_KEY_BYTES then
        return nil, #text == 0 and "empty key" or "key too long"
    end
    return text
end

-- Converts nginx's `exptime` to a TTL. Less than a millisecond means that the entry never expires.
---@param exptime number
---@return number
local function to_ttl(exptime)
    local milliseconds = floor(exptime * 1000)
    return milliseconds > 0 and milliseconds / 1000 + HALF_MILLISECOND or FOREVER
end

---@param key any
---@return any value
---@return integer|string|nil flags_or_err
function Dict:get(key)
    local cache = handle_of(self, 2)
    local text, err = to_key(key)
    if not text then
        return nil, err
    end
    local value, version, flags = read(cache, text, GET, nginx_time())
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
    local cache = handle_of(self, 2)
    local text, err = to_key(key)
    if not text then
        return nil, err
    end
    local value, version, flags, is_stale = read(cache, text, GET_STALE, nginx_time())
    if version == 0 then
        return nil
    elseif value == nil then
        return nil, IS_A_LIST
    end
    return value, flags ~= 0 and flags or nil, is_stale
end

---@alias lru.DictWrite
---| fun(self: lru.Dict, key: any, value: any, exptime?: number, flags?: integer): boolean?, string?, boolean?

-- Makes one of the methods `set`, `safe_set`, `add`, `safe_add` and `replace`.
---@param kind number One of `write_kinds`.
---@param condition_error? string For a conditional write, the error message when the condition does not hold.
---@return lru.DictWrite
local function make_write_method(kind, condition_error)
    return function(dict, key, value, exptime, flags)
        local cache = handle_of(dict, 2)
        local value_type = type(value)
        local text, err = to_key(key)
        if exptime and exptime < 0 then
            error('bad "exptime" argument', 2)
        elseif flags and type(flags) ~= "number" then
            error('bad "flags" argument', 2)
        elseif not text then
            return nil, err
        elseif value_type == "nil" then
            if condition_error then
                return false, "attempt to add or replace nil values", false
            end
        elseif value_type ~= "string" and value_type ~= "number" and value_type ~= "boolean" then
            return nil, "bad value type"
        end
        local result = write(cache, text, value, to_ttl(exptime or 0), kind, nginx_time(), nil, flags)
        if result == CONDITION_FAILED or result == NO_ROOM then
            return false, result == CONDITION_FAILED and condition_error or "no memory", false
        end
        return true, nil, result == WRITTEN_BY_EVICTING
    end
end

Dict.set = make_write_method(c.write_kinds.dict_set)
Dict.safe_set = make_write_method(c.write_kinds.dict_safe_set)
Dict.add = make_write_method(c.write_kinds.dict_add, "exists")
Dict.safe_add = make_write_method(c.write_kinds.dict_safe_add, "exists")
Dict.replace = make_write_method(c.write_kinds.dict_replace, "not found")

---@param key any
---@return boolean? ok
---@return string? err
---@return boolean? forcible
function Dict:delete(key)
    return Dict.set(self, key, nil)
end

-- Converts an argument to a number, or raises nginx's error.
---@param number any
---@param name string
---@return number
local function to_number(number, name)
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
    local cache = handle_of(self, 2)
    local text, err = to_key(key)
    if not text then
        return nil, err
    end
    local step = to_number(amount, "value")
    local initial = init and to_number(init, "init")
    local exptime = init_ttl ~= nil and to_number(init_ttl, "init_ttl") or 0
    if exptime < 0 then
        error('bad "init_ttl" argument', 2)
    elseif init_ttl ~= nil and not init then
        error('must provide "init" when providing "init_ttl"', 2)
    end
    -- With a sum, the flag tells whether an entry was evicted. Without one, whether the key holds another type.
    local sum, flag = incr(cache, text, step, initial, to_ttl(exptime), nginx_time())
    if not sum then
        return nil, flag and "not a number" or "not found"
    elseif not init then
        return sum
    end
    return sum, nil, flag
end

---@param key any
---@return number? seconds It is 0 for an entry without a deadline.
---@return string? err
function Dict:ttl(key)
    local cache = handle_of(self, 2)
    local text, err = to_key(key)
    local seconds = text and seconds_left(cache, text, nginx_time())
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
    local cache = handle_of(self, 2)
    local text, err = to_key(key)
    if not exptime then
        error('bad "exptime" argument', 2)
    elseif not (text and expire(cache, text, to_ttl(exptime), nginx_time())) then
        return nil, err or "not found"
    end
    return true
end

function Dict:flush_all()
    c.expire_all(handle_of(self, 2))
end

-- Returns the time for `flush_expired` and `get_keys`. Unlike nginx's other calls, those treat an entry as expired
-- during the millisecond of its deadline.
---@return number?
local function next_millisecond()
    local now = nginx_time()
    return now and now + 2 * HALF_MILLISECOND
end

-- Reads the only argument of `flush_expired` and `get_keys`, `max_count`, where 0 means no limit.
---@param default integer
---@param ... any
---@return number
local function read_max_count(default, ...)
    local count = select("#", ...)
    local limit = ...
    if count > 1 then
        error(("expecting 1 or 2 argument(s), but saw %d"):format(count + 1), 3)
    end
    limit = limit == nil and default or to_number(limit, "max_count")
    return limit >= 1 and limit or FOREVER
end

---@param ... integer `max_count`
---@return integer
function Dict:flush_expired(...)
    return (c.purge(handle_of(self, 2), read_max_count(0, ...), next_millisecond()))
end

---@param ... integer `max_count`
---@return string[]
function Dict:get_keys(...)
    return (c.keys(handle_of(self, 2), read_max_count(DEFAULT_MAX_KEYS, ...), next_millisecond(), true))
end

---@return number
function Dict:capacity()
    return (select(2, handle_of(self, 2):capacity()))
end

---@return integer
function Dict:free_space()
    return (c.free_bytes(handle_of(self, 2), nginx_time()))
end

-- Makes one of the methods for lists.
---@param name string
---@param arguments integer How many arguments it takes, including `self`.
---@return fun(self: lru.Dict, key: string|number, value?: string|number): string|number|nil, string?
local function make_list_method(name, arguments)
    local call = c[name]
    return function(...)
        local dict, key, value = ...
        if select("#", ...) ~= arguments then
            error(("expecting %d arguments, but only seen %d"):format(arguments, select("#", ...)), 2)
        end
        local cache = handle_of(dict, 2)
        local text, err = to_key(key)
        if type(key) ~= "nil" and type(key) ~= "string" and type(key) ~= "number" then
            error(("bad argument #1 to '%s' (string expected, got %s)"):format(name, type(key)), 2)
        elseif not text then
            return nil, err
        elseif arguments == 3 and type(value) ~= "string" and type(value) ~= "number" then
            return nil, "bad value type"
        end
        return call(cache, text, nginx_time(), value)
    end
end

Dict.lpush = make_list_method("lpush", 3)
Dict.rpush = make_list_method("rpush", 3)
Dict.lpop = make_list_method("lpop", 2)
Dict.rpop = make_list_method("rpop", 2)
Dict.llen = make_list_method("llen", 2)

local M = { _VERSION = core.version }

-- Returns the dict of this name, and creates it if necessary.
---@param name string
---@param size? number|string The size of the shared memory. Without it, the dict must already exist.
---@param options? lru.DictOptions
---@return lru.Dict
function M.open(name, size, options)
    return setmetatable({ names.open(name, options, true, size) }, Dict)
end

return M
