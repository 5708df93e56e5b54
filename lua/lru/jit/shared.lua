-- The calls on one key of a shared cache on LuaJIT, for strings, numbers and booleans, in code that
-- compiles. Each hands anything else to the C function of the same name.

local core = require "lru.native".core
local ffi = require "ffi"

core.hide_file_in_errors()

local c, type, ffi_string = core.shared, type, ffi.string
---@type function, function, function
local c_read, c_write, c_incr = c.read, c.write, c.incr
local handles, GET, PEEK = c.handles, c.reads.get, c.reads.peek
local NIL, NUMBER, BOOLEAN = c.ffi.NIL, c.ffi.NUMBER, c.ffi.BOOLEAN
local DECLINED, ABSENT, NO_ENTRY = c.ffi.DECLINED, 0 / 0, -1 / 0

---@param name string
---@return fun(...: any): any
local function entry_point(name)
    return ffi.cast(c.ffi[name].signature, c.ffi[name][1]) --[[@as function]]
end

local read, write, incr = entry_point "read", entry_point "write", entry_point "incr"
local seconds_left, expire, confirm = entry_point "seconds_left", entry_point "expire", entry_point "confirm"

-- `Shown` in src/lua/shared/jit.rs.
---@type any
local shown = ffi.new(c.ffi.shown)
-- `Pass` in src/shared/passes.rs.
---@type any
local new_pass = ffi.typeof(c.ffi.pass)

---@param value any
---@return integer? kind Nil for what the entry points do not take.
---@return number number
---@return string? text
local function split(value)
    local value_type = type(value)
    if value_type == "string" then
        return #value, 0, value
    elseif value_type == "number" and value == value then
        return NUMBER, value, nil
    elseif value_type == "boolean" then
        return BOOLEAN, value and 1 or 0, nil
    end
    return nil, 0, nil
end

---@param number any
---@return boolean
local function is_optional_number(number)
    return not number or (type(number) == "number" and number == number)
end

local M = {}

-- Whether a copy is still the key's value, which is then a hit. It keeps a pass, so it mostly takes no lock.
---@param cache lru.Shared
---@param key any
---@param copy lru.Copy
---@return boolean
function M.confirm(cache, key, copy)
    local kind, number, text = split(key)
    local pass = copy.pass
    if not pass then
        pass = new_pass(copy.version)
        copy.pass = pass
    end
    return kind ~= nil and confirm(cache, kind, number, text, pass) ~= 0
end

-- Not for taking, since it may have to read again.
---@param cache lru.Shared
---@param key any
---@param call integer
---@param wall number?
---@return any value
---@return number version
---@return integer? flags
---@return boolean? is_expired
---@return number? bytes The encoded size, for a table.
function M.read(cache, key, call, wall)
    local kind, number, text = split(key)
    if kind and handles[cache] then
        local epoch = shown.epoch
        local result, value = read(cache, kind, number, text, call, wall or ABSENT, shown), nil
        if result == NIL then
            return nil, 0
        elseif result >= 0 then
            value = ffi_string(shown.bytes + shown.offset, result)
        elseif result == NUMBER then
            value = shown.number
        elseif result == BOOLEAN then
            value = shown.number ~= 0
        end
        local version, flags, is_expired = shown.version, shown.flags, shown.is_expired_or_forced ~= 0
        if value ~= nil and epoch + 1 == shown.epoch then
            return value, version, flags, is_expired
        elseif result ~= DECLINED and call == GET then
            -- It has been counted.
            call = PEEK
        end
    end
    return c_read(cache, key, call, wall)
end

---@param cache lru.Shared
---@param key any
---@param value any
---@param ttl any
---@param call number
---@param wall number?
---@param version number?
---@param flags number?
---@return integer
function M.write(cache, key, value, ttl, call, wall, version, flags)
    local key_kind, key_number, key_text = split(key)
    local kind, number, text = split(value)
    kind = kind or (type(value) == "nil" and NIL or nil)
    if key_kind and kind and not version and is_optional_number(ttl) and handles[cache] then
        local result = write(cache, key_kind, key_number, key_text, kind, number, text, ttl or ABSENT, call,
            wall or ABSENT, flags or 0)
        if result ~= DECLINED then
            return result
        end
    end
    return c_write(cache, key, value, ttl, call, wall, version, flags)
end

---@param cache lru.Shared
---@param key any
---@param amount any
---@param initial any
---@param ttl any
---@param wall number?
---@return number? sum
---@return boolean
function M.incr(cache, key, amount, initial, ttl, wall)
    local kind, number, text = split(key)
    if kind and amount and is_optional_number(amount) and is_optional_number(initial) and is_optional_number(ttl)
        and handles[cache] then
        local sum = incr(cache, kind, number, text, amount, initial or ABSENT, ttl or ABSENT, wall or ABSENT, shown)
        if sum == sum then
            return sum, shown.is_expired_or_forced ~= 0
        end
    end
    return c_incr(cache, key, amount, initial, ttl, wall)
end

---@param cache lru.Shared
---@param key any
---@param wall number?
---@return number?
function M.seconds_left(cache, key, wall)
    local kind, number, text = split(key)
    local seconds = kind and handles[cache] and seconds_left(cache, kind, number, text, wall or ABSENT)
    if seconds and seconds == seconds then
        return seconds ~= NO_ENTRY and seconds or nil
    end
    return c.seconds_left(cache, key, wall)
end

---@param cache lru.Shared
---@param key any
---@param ttl any
---@param wall number?
---@return boolean
function M.expire(cache, key, ttl, wall)
    local kind, number, text = split(key)
    if kind and is_optional_number(ttl) and handles[cache] then
        local result = expire(cache, kind, number, text, ttl or ABSENT, wall or ABSENT)
        if result ~= DECLINED then
            return result ~= 0
        end
    end
    return c.expire(cache, key, ttl, wall)
end

return M
