-- The calls on one key of a shared cache, in a form that LuaJIT can compile.
--
-- LuaJIT cannot compile a call to a C function, so these call the entry points in src/lua/shared/jit.rs through the
-- FFI. Those take only strings, numbers and booleans, and cannot raise errors. Each function here stands in for the C
-- function of the same name in src/lua/shared/single_key.rs, and falls back to it for any other argument, or when the
-- entry point declines.
--
-- The FFI does not check the type of a pointer. So `cache` is passed to it only if it is a key of `handles`.

local core = require "lru.native".core
local ffi = require "ffi"

core.hide_file_in_errors()

local c = core.shared
local type = type
local ffi_string = ffi.string
local handles = c.handles

---@type function
local c_read = c.read
---@type function
local c_write = c.write
---@type function
local c_incr = c.incr

local GET = c.read_kinds.get
local PEEK = c.read_kinds.peek

-- These tags give the type of a key or value. The tag of a string is its length.
local NIL = c.ffi.NIL
local NUMBER = c.ffi.NUMBER
local BOOLEAN = c.ffi.BOOLEAN
-- An entry point returns this if the C function must handle the call.
local DECLINED = c.ffi.DECLINED
-- NaN stands for an optional number that is absent.
local ABSENT = 0 / 0
-- The entry point `seconds_left` returns this if the key has no entry.
local NO_ENTRY = -1 / 0

---@param name string
---@return fun(...: any): any
local function entry_point(name)
    return ffi.cast(c.ffi[name].signature, c.ffi[name][1]) --[[@as function]]
end

local ffi_read = entry_point "read"
local ffi_write = entry_point "write"
local ffi_incr = entry_point "incr"
local ffi_expire = entry_point "expire"
local ffi_seconds_left = entry_point "seconds_left"
local ffi_init_token = entry_point "init_token"
local ffi_validate_copy = entry_point "validate_copy"

-- The entry points leave their further results here. It is a `Results` of src/lua/shared/jit.rs.
---@type any
local results = ffi.new(c.ffi.results_type)
-- This allocates the memory for a `CopyToken`, which only Rust reads and writes.
---@type any
local new_token = ffi.typeof(c.ffi.token_type)

-- Returns the three arguments that stand for a key or value in a call of an entry point.
---@param value any
---@return integer? tag It is nil for a value that the entry points do not take.
---@return number number
---@return string? text
local function to_arguments(value)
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

-- Returns whether an argument is absent, or is a number other than NaN.
---@param number any
---@return boolean
local function is_optional_number(number)
    return not number or (type(number) == "number" and number == number)
end

local M = {}

-- Returns whether a local copy is still the key's value, and if so counts a hit. The copy keeps a token with its
-- key's generation counter, so most calls take no lock. The caller has already found `cache` in `handles`.
---@param cache lru.Shared
---@param key any
---@param copy lru.LocalCopy
---@return boolean
function M.validate_copy(cache, key, copy)
    local tag, number, text = to_arguments(key)
    local token = copy.token
    if not token then
        token = new_token()
        ffi_init_token(token, copy.version)
        copy.token = token
    end
    return tag ~= nil and ffi_validate_copy(cache, tag, number, text, token) ~= 0
end

-- Do not use this for `take`: it may have to read the entry twice.
---@param cache lru.Shared
---@param key any
---@param kind integer One of `read_kinds`.
---@param nginx_time number?
---@return any value
---@return number version It is zero if there is no entry.
---@return integer? flags
---@return boolean? is_expired
---@return number? bytes The encoded size, for a table.
function M.read(cache, key, kind, nginx_time)
    local tag, number, text = to_arguments(key)
    if tag and handles[cache] then
        local epoch = results.epoch
        local result = ffi_read(cache, tag, number, text, kind, nginx_time or ABSENT, results)
        local value = nil
        if result == NIL then
            return nil, 0
        elseif result >= 0 then
            value = ffi_string(results.bytes + results.offset, result)
        elseif result == NUMBER then
            value = results.number
        elseif result == BOOLEAN then
            value = results.number ~= 0
        end
        local version = results.version
        local flags = results.flags
        local is_expired = results.is_expired_or_evicted ~= 0
        -- A finalizer may have overwritten the results with a call of its own, so check the epoch after reading them.
        if value ~= nil and epoch + 1 == results.epoch then
            return value, version, flags, is_expired
        elseif result ~= DECLINED and kind == GET then
            -- Either the results were overwritten, or the value is one that only the C function can decode, such as
            -- a table. The hit has been counted, and the second read must not count it again.
            kind = PEEK
        end
    end
    return c_read(cache, key, kind, nginx_time)
end

---@param cache lru.Shared
---@param key any
---@param value any Nil deletes the key.
---@param ttl any
---@param kind number One of `write_kinds`.
---@param nginx_time number?
---@param expected_version number?
---@param flags number?
---@return integer result See `write_results`.
function M.write(cache, key, value, ttl, kind, nginx_time, expected_version, flags)
    local key_tag, key_number, key_text = to_arguments(key)
    local tag, number, text = to_arguments(value)
    tag = tag or (type(value) == "nil" and NIL or nil)
    if key_tag and tag and not expected_version and is_optional_number(ttl) and handles[cache] then
        local result = ffi_write(cache, key_tag, key_number, key_text, tag, number, text, ttl or ABSENT, kind,
            nginx_time or ABSENT, flags or 0)
        if result ~= DECLINED then
            return result
        end
    end
    return c_write(cache, key, value, ttl, kind, nginx_time, expected_version, flags)
end

---@param cache lru.Shared
---@param key any
---@param amount any
---@param initial any
---@param ttl any
---@param nginx_time number?
---@return number? sum
---@return boolean # With a sum, whether an entry was evicted. Without one, whether the key holds another type.
function M.incr(cache, key, amount, initial, ttl, nginx_time)
    local tag, number, text = to_arguments(key)
    if tag and amount and is_optional_number(amount) and is_optional_number(initial) and is_optional_number(ttl)
        and handles[cache] then
        local sum = ffi_incr(cache, tag, number, text, amount, initial or ABSENT, ttl or ABSENT,
            nginx_time or ABSENT, results)
        -- It declines with NaN.
        if sum == sum then
            return sum, results.is_expired_or_evicted ~= 0
        end
    end
    return c_incr(cache, key, amount, initial, ttl, nginx_time)
end

---@param cache lru.Shared
---@param key any
---@param nginx_time number?
---@return number? seconds It is zero or less for an expired entry, and nil if there is no entry.
function M.seconds_left(cache, key, nginx_time)
    local tag, number, text = to_arguments(key)
    local seconds = tag and handles[cache] and ffi_seconds_left(cache, tag, number, text, nginx_time or ABSENT)
    -- It declines with NaN.
    if seconds and seconds == seconds then
        return seconds ~= NO_ENTRY and seconds or nil
    end
    return c.seconds_left(cache, key, nginx_time)
end

---@param cache lru.Shared
---@param key any
---@param ttl any
---@param nginx_time number?
---@return boolean has_entry
function M.expire(cache, key, ttl, nginx_time)
    local tag, number, text = to_arguments(key)
    if tag and is_optional_number(ttl) and handles[cache] then
        local result = ffi_expire(cache, tag, number, text, ttl or ABSENT, nginx_time or ABSENT)
        if result ~= DECLINED then
            return result ~= 0
        end
    end
    return c.expire(cache, key, ttl, nginx_time)
end

return M
