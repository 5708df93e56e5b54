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

local ffi = require "ffi"
local core = require "lru.native".core

---@class lru.Port
---@field epoch number
---@field serial number
---@field spare_key integer
---@field spare_value integer
---@field parked_key integer
---@field parked_value integer
---@field parked_is_of_given_key integer
---@field stale integer
---@field flags number

---@alias lru.Own any[] A cache's own table, indexed by `core.fields`.

local type, pcall, error, rawequal = type, pcall, error, rawequal
local caches, reasons, fields = core.caches, core.reasons, core.fields
local PORT, KEYS, VALUES, SERIALS = fields.port, fields.keys, fields.values, fields.serials
local ON_EVICT, CLOCK = fields.on_evict, fields.clock
local NUMBER, STRING, SERIAL, HAS_TTL = core.ffi.NUMBER, core.ffi.STRING, core.ffi.SERIAL, core.ffi.HAS_TTL
local UNREAD = 0 / 0
local DECLINED = -1

local port_type = ffi.typeof(core.ffi.port)

local M = {}

---@param name string
---@return fun(...: any): integer
function M.entry_point(name)
    local entry = core.ffi[name] --[[@as lru.EntryPoint]]
    return ffi.cast(entry.signature, entry.address) --[[@as any]]
end

local needs_clock, inspect, release = M.entry_point "needs_clock", M.entry_point "inspect", M.entry_point "release"

-- Opens the port of a new cache.
---@param cache lru.Cache
---@return lru.Cache
function M.attach(cache)
    caches[cache][PORT] = ffi.cast(port_type, cache)
    return cache
end

-- Gives nothing for what is not a cache.
---@param cache any
---@return lru.Port? port
---@return lru.Own own
function M.of(cache)
    local own = caches[cache]
    return own and own[PORT], own
end

---@param own lru.Own
---@param key any
---@return integer kind
---@return number number
---@return string? text
local function identify(own, key)
    local key_type = type(key)
    if key_type == "number" then
        return NUMBER, key, nil
    elseif key_type == "string" then
        return STRING, #key, key
    end
    return SERIAL, own[SERIALS][key] or 0, nil
end

---@param own lru.Own
---@return number
local function read_clock(own)
    local now = own[CLOCK]()
    return type(now) == "number" and now or UNREAD
end

-- Calls an entry point that takes a key, and the user's clock only if that entry point asks.
---@param entry_point function
---@param port lru.Port
---@param own lru.Own
---@param key any
---@return integer result Negative if declined.
---@return number epoch As it was before the call.
function M.ask(entry_point, port, own, key)
    local epoch = port.epoch
    local kind, number, text = identify(own, key)
    local result = entry_point(port, kind, number, text, UNREAD)
    if result < 0 and own[CLOCK] then
        local now = read_clock(own)
        epoch = port.epoch
        result = entry_point(port, kind, number, text, now)
    end
    return result, epoch
end

---@param port lru.Port
---@param own lru.Own
local function clear_spare(port, own)
    own[KEYS][port.spare_key] = false
    own[VALUES][port.spare_value] = false
end
M.clear_spare = clear_spare

---@param port lru.Port
---@param own lru.Own
---@param key any
---@return number
local function assign_serial(port, own, key)
    local fresh = port.serial + 1
    port.serial = fresh
    own[SERIALS][key] = own[SERIALS][key] or fresh
    return fresh
end

-- Stages a key and a value, neither of them nil, and has Rust make an entry of them.
---@param entry_point function
---@param port lru.Port
---@param own lru.Own
---@param key any
---@param value any
---@param mode integer
---@param ttl any
---@param amount number The size, or resty's flags.
---@return integer ticket The first departure; 0 if there is none, and negative if declined.
function M.write(entry_point, port, own, key, value, mode, ttl, amount)
    if not ttl then
        ttl = 0
    elseif type(ttl) == "number" then
        mode = mode + HAS_TTL
    else
        return DECLINED
    end
    local now = UNREAD
    if own[CLOCK] and needs_clock(port, mode, ttl) ~= 0 then
        now = read_clock(own)
    end

    local epoch = port.epoch
    local kind, number, text = identify(own, key)
    if kind == SERIAL and number == 0 then
        number = assign_serial(port, own, key)
    end
    own[KEYS][port.spare_key] = key
    own[VALUES][port.spare_value] = value
    local ticket = entry_point(port, epoch, kind, number, text, now, mode, ttl, amount)
    clear_spare(port, own)
    return ticket
end

-- Lets go of a batch of departures that nobody needs to hear about. Tail calls stand for loops here
-- and below, because an inner loop would keep the caller's own loop from compiling.
---@param port lru.Port
---@param own lru.Own
---@param ticket integer
local function discard(port, own, ticket)
    local epoch = port.epoch
    local following = release(port, ticket, epoch)
    clear_spare(port, own)
    if following > 0 then
        return discard(port, own, following)
    elseif following < 0 and epoch ~= port.epoch then
        return discard(port, own, ticket)
    end
end
M.discard = discard

-- Lets go of a batch of departures, tells `on_evict`, and returns the results of `put`. The
-- arguments after `written` gather those results and the first error.
---@param port lru.Port
---@param own lru.Own
---@param ticket integer
---@param written any
---@param replaced any
---@param first_key any
---@param first_value any
---@param failure? [any]
---@return any replaced
---@return any first_key
---@return any first_value
local function deliver(port, own, ticket, written, replaced, first_key, first_value, failure)
    local epoch = port.epoch
    local reason = reasons[inspect(port, ticket)]
    local key, value = own[KEYS][port.parked_key], own[VALUES][port.parked_value]
    local of_given_key = port.parked_is_of_given_key
    local following = release(port, ticket, epoch)
    clear_spare(port, own)

    if following < 0 then
        following = epoch ~= port.epoch and ticket or 0
    elseif reason then
        local on_evict = own[ON_EVICT]
        if of_given_key ~= 0 then
            if reason ~= "expired" then
                replaced = value
            end
            on_evict = not rawequal(value, written) and on_evict
        elseif type(first_key) == "nil" then
            first_key, first_value = key, value
        end
        if on_evict then
            local ok, err = pcall(on_evict, key, value, reason)
            if not (ok or failure) then
                failure = { err }
            end
        end
    end

    if following > 0 then
        return deliver(port, own, following, written, replaced, first_key, first_value, failure)
    elseif failure then
        error(failure[1], 0)
    end
    return replaced, first_key, first_value
end
M.deliver = deliver

return M
