-- Moves keys and values between Lua and Rust on LuaJIT, in code that compiles into traces.
--
-- Rust decides everything and Lua only loads and stores. But LuaJIT may run a finalizer whenever it
-- leaves a trace, which can be between any two statements here, and that finalizer may use the same
-- cache. Two rules keep this safe:
--
-- * Lua stores only into the spare cell, whose index it reads in the same statement. Whatever has
--   happened meanwhile, no entry is harmed.
-- * Lua notes the port's epoch before it starts. What it loaded or staged counts only if the epoch
--   has not moved; otherwise the C function does the job.
--
-- The usual paths in these files make no tail calls: a trace allows only 15, the user's included.

local ffi = require "ffi"
local core = require "lru.native".core

-- The start of a cache's userdata: `Port` in src/binding/store/cells.rs.
---@class lru.Port
---@field epoch integer
---@field serial number
---@field spare_key integer
---@field spare_value integer
---@field parked_key integer
---@field parked_value integer
---@field parked_number number
---@field parked_is_of_given_key integer
---@field stale integer
---@field flags number
---@field values_in_registry integer
---@field values_only integer
---@field keeps_history integer

---@alias lru.Own any[] A cache's own table, indexed by `core.fields`.

local type, rawequal, cast = type, rawequal, ffi.cast
local caches, metatable, registry, fields = core.caches, core.metatable, core.ffi.registry, core.fields
local KEYS, VALUES, SERIALS, CLOCK = fields.keys, fields.values, fields.serials, fields.clock
local HAS_TTL = core.ffi.HAS_TTL
local NUMBER, STRING, SERIAL = 1, 2, 3
local UNREAD = 0 / 0
local DECLINED = -1

local port_type = ffi.typeof(core.ffi.port)

-- One that takes a key has a variant for each kind of key; any other has just one.
---@alias lru.Variants table<integer, fun(...: any): integer>

---@param name string
---@return lru.Variants
local function entry_point(name)
    local entry, variants = core.ffi[name], {}
    for kind, address in ipairs(entry) do
        variants[kind] = cast(entry.signature, address)
    end
    return variants
end

local get, set, needs_clock = entry_point "get", entry_point "set", entry_point "needs_clock"[1]
-- A trace takes these for constants, where it would look an item of a table up.
local get_number, get_string, get_serial = get[NUMBER], get[STRING], get[SERIAL]
local set_number, set_string, set_serial = set[NUMBER], set[STRING], set[SERIAL]

local M = { entry_point = entry_point }

-- Plain `getmetatable` would believe a `__metatable` field, so a sandbox without `debug` pays for a lookup.
local debug = rawget(_G, "debug")
---@type fun(value: any): table?
local metatable_of = debug and debug.getmetatable or function(value)
    return caches[value] and metatable
end

-- In a trace this costs one comparison, as the method call has loaded the metatable already. Finding
-- the cache's own table costs a hash lookup, so the functions below do that only when they must.
---@param cache any
---@return lru.Port? port Nil for what is not a cache.
function M.of(cache)
    if type(cache) == "userdata" and rawequal(metatable_of(cache), metatable) then
        return (cast(port_type, cache)) --[[@as lru.Port]]
    end
    return nil
end

---@param port lru.Port
---@param cache lru.Cache
---@return any[]
function M.values(port, cache)
    return port.values_in_registry ~= 0 and registry or caches[cache][VALUES]
end

---@param cache lru.Cache
---@param key any
---@param with_length boolean Only history has a use for a string's length, which is often a cache miss.
---@return integer kind
---@return number number
---@return string? text
local function identify(cache, key, with_length)
    local key_type = type(key)
    if key_type == "number" then
        return NUMBER, key, nil
    elseif key_type == "string" then
        return STRING, with_length and #key or 0, key
    end
    return SERIAL, caches[cache][SERIALS][key] or 0, nil
end

---@param port lru.Port
---@param cache lru.Cache
---@param key any
---@return integer kind
---@return number number
---@return string? text
local function identify_for_write(port, cache, key)
    local kind, number, text = identify(cache, key, type(key) == "string" and port.keeps_history ~= 0)
    if kind == SERIAL and number == 0 then
        number = port.serial + 1
        port.serial = number
        -- A finalizer may have numbered the key by now, and then it has also moved the epoch.
        local serials = caches[cache][SERIALS]
        serials[key] = serials[key] or number
    end
    return kind, number, text
end

---@param clock fun(): any
---@return number
local function read(clock)
    local now = clock()
    return type(now) == "number" and now or UNREAD
end

-- Repeats a call that was declined, with the time from the user's clock if there is one.
---@param variants lru.Variants
---@param port lru.Port
---@param cache lru.Cache
---@param key any
---@return integer result
---@return integer epoch
local function ask_with_time(variants, port, cache, key)
    local clock = caches[cache][CLOCK]
    local now = clock and read(clock) or UNREAD
    local epoch = port.epoch
    local kind, number, text = identify(cache, key, true)
    return variants[kind](port, number, text, now), epoch
end

-- Calls an entry point that takes a key.
---@param variants lru.Variants
---@param port lru.Port
---@param cache lru.Cache
---@param key any
---@return integer result Negative if declined.
---@return integer epoch As it was before the call.
function M.ask(variants, port, cache, key)
    local epoch = port.epoch
    local kind, number, text = identify(cache, key, true)
    local result = variants[kind](port, number, text, UNREAD)
    if result == DECLINED then
        result, epoch = ask_with_time(variants, port, cache, key)
    end
    return result, epoch
end

-- `ask` for `get`.
---@param port lru.Port
---@param cache lru.Cache
---@param key any
---@return integer result
---@return integer epoch
function M.get(port, cache, key)
    local epoch = port.epoch
    local kind, number, text = identify(cache, key, false)
    local rust_function = kind == NUMBER and get_number or kind == STRING and get_string or get_serial
    local result = rust_function(port, number, text, UNREAD)
    if result < 0 then
        result, epoch = ask_with_time(get, port, cache, key)
    end
    return result, epoch
end

---@param port lru.Port
---@param keys any[]
---@param values any[]
---@param key any
---@param value any
local function fill_spare(port, keys, values, key, value)
    keys[port.spare_key] = key
    values[port.spare_value] = value
end

---@param port lru.Port
---@param own lru.Own
function M.clear_spare(port, own)
    fill_spare(port, own[KEYS], own[VALUES], false, false)
end

-- Stages a key and a value, neither of them nil, and has Rust make an entry of them.
---@param variants lru.Variants
---@param port lru.Port
---@param cache lru.Cache
---@param key any
---@param value any
---@param mode integer
---@param ttl any
---@param amount number The size, or resty's flags.
---@return integer ticket The first departure; 0 if there is none, and negative if declined.
function M.write(variants, port, cache, key, value, mode, ttl, amount)
    if not ttl then
        ttl = 0
    elseif type(ttl) == "number" then
        mode = mode + HAS_TTL
    else
        return DECLINED
    end
    local own = caches[cache]
    local clock = own[CLOCK]
    local now = clock and needs_clock(port, mode, ttl) ~= 0 and read(clock) or UNREAD

    local epoch = port.epoch
    local keys, values = own[KEYS], own[VALUES]
    local kind, number, text = identify_for_write(port, cache, key)
    fill_spare(port, keys, values, key, value)
    local ticket = variants[kind](port, number, text, epoch, now, mode, ttl, amount)
    fill_spare(port, keys, values, false, false)
    return ticket
end

-- `write` for a `set` with no size and no clock to read.
---@param port lru.Port
---@param cache lru.Cache
---@param key any
---@param value any
---@return integer ticket
function M.set(port, cache, key, value)
    local epoch, own = port.epoch, caches[cache]
    local keys, values = own[KEYS], own[VALUES]
    local kind, number, text = identify_for_write(port, cache, key)
    local rust_function = kind == NUMBER and set_number or kind == STRING and set_string or set_serial
    fill_spare(port, keys, values, key, value)
    local ticket = rust_function(port, number, text, epoch)
    fill_spare(port, keys, values, false, false)
    return ticket
end

-- `set` for a number, where only the value needs storing.
---@param port lru.Port
---@param key number
---@param value any
---@return integer? ticket Nil where that is not so.
function M.set_value(port, key, value)
    local epoch = port.epoch
    if port.values_only == 0 then
        return nil
    end
    registry[port.spare_value] = value
    local ticket = set_number(port, key, nil, epoch)
    registry[port.spare_value] = false
    return ticket
end

return M
