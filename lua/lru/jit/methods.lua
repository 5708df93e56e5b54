-- The most used methods on LuaJIT, written in Lua so that they compile into the caller's traces.
--
-- Each method calls Rust through the FFI, under the rules in lru/jit/slots.lua, and hands anything unusual to the C
-- function of the same name. So a method here raises no error about its arguments, and must give the same results as
-- that function. src/lua/methods/ says what each one does.
--
-- The C function is called in a tail call. A trace ends at a C function, and one that ended with `header` still in
-- scope would allocate that pointer on every run.
--
-- Nil is tested with `type` throughout, because an FFI null pointer is equal to nil but is a valid key or value.

local slots = require "lru.jit.slots"
local removals = require "lru.jit.removals"
local native = require "lru.native"

local core = native.core
core.hide_file_in_errors()

local type = type
local tonumber = tonumber
local select = select
local c_methods = core.methods
local call_step = core.call_step
local band = native.libraries.bit.band
local rshift = native.libraries.bit.rshift
local header_of = slots.header_of
local values_of = slots.values_of
local call_with_key = slots.call_with_key
local write = slots.write
local put = slots.put
local delete = slots.delete
local get_number, get_string, get_object = slots.entry_points "get"
local peek_number, peek_string, peek_object = slots.entry_points "peek"
local write_number, write_string, write_object = slots.entry_points "write"
local stale_number, stale_string, stale_object = slots.entry_points "get_stale"
local ttl_number, ttl_string, ttl_object = slots.entry_points "ttl"
local replace_number, replace_string, replace_object = slots.entry_points "replace"
local touch_number, touch_string, touch_object = slots.entry_points "touch"
local take_number, take_string, take_object = slots.entry_points "take"
local count = slots.entry_points "count"
local discard = removals.discard
local deliver = removals.deliver
local take = removals.take
local c_get = core.methods.get
local c_peek = core.methods.peek
local c_set = core.methods.set
local c_put = core.methods.put
local caches = core.caches
local fields = core.fields
local write_measured = core.write_measured
local ON_EVICT = fields.on_evict
local SIZE_OF = fields.size_of
local DECLINED = core.ffi.DECLINED
local WANTS_REPORT = core.ffi.WANTS_REPORT
local IF_ABSENT = core.ffi.IF_ABSENT
local KEY_EXISTS = core.ffi.KEY_EXISTS

local methods = {}

-- Turns the result of a read into the value. If the read was declined or interrupted, it also returns the C function
-- that the caller must ask instead.
---@param c_read function
---@param header lru.Header
---@param cache lru.Cache
---@param index integer
---@param epoch integer
---@return any value
---@return function? fallback
local function value_at(c_read, header, cache, index, epoch)
    if index > 0 then
        local value = values_of(header, cache)[index]
        -- The hit has been counted already, so a second read must be a `peek`.
        return value, epoch ~= header.epoch and c_peek or nil
    end
    return nil, index ~= 0 and c_read or nil
end

---@param cache lru.Cache
---@param key any
---@return any
function methods.get(cache, key)
    local header = header_of(cache)
    if not header then
        return c_get(cache, key)
    end
    local value, fallback = value_at(c_get, header, cache,
        call_with_key(header, cache, key, get_number, get_string, get_object))
    if fallback then
        return fallback(cache, key)
    end
    return value
end

---@param cache lru.Cache
---@param key any
---@return any
local function peek(cache, key)
    local header = header_of(cache)
    if not header then
        return c_peek(cache, key)
    end
    local index, epoch = call_with_key(header, cache, key, peek_number, peek_string, peek_object)
    local value, fallback = value_at(c_peek, header, cache, index, epoch)
    if fallback then
        return fallback(cache, key)
    end
    return value
end
methods.peek = peek

---@param cache lru.Cache
---@param key any
---@return boolean
function methods.has(cache, key)
    return type(peek(cache, key)) ~= "nil"
end

-- Finds the size of a value as the C function would, or returns false to leave that to the C function.
---@param cache_fields any[] The table of fields.
---@param key any
---@param value any
---@return boolean measured
---@return any size
local function measure(cache_fields, key, value)
    local size_of = cache_fields[SIZE_OF]
    local value_type = type(value)
    if type(key) == "number" and key ~= key then
        return false, nil
    elseif size_of then
        return true, (size_of(value, key))
    elseif value_type == "string" or value_type == "table" then
        return true, #value
    end
    return false, nil
end

-- Writes an entry, or deletes it if the value is nil. It also returns the size if it measured one, so that the C
-- function need not call `size_of` again.
---@param header lru.Header
---@param cache lru.Cache
---@param key any
---@param value any
---@param mode integer
---@param ttl any
---@param bytes any
---@return integer position The same as from `write`.
---@return boolean? measured
---@return any size
local function write_or_delete(header, cache, key, value, mode, ttl, bytes)
    if type(key) == "nil" then
        return DECLINED
    elseif type(value) == "nil" then
        -- A delete does not use the TTL, but the C function must still check it.
        return ttl and DECLINED or (delete(header, cache, key))
    end

    local measured = false
    local size = bytes
    if header.has_byte_limit == 0 then
        size = 0
    elseif not bytes then
        measured, size = measure(caches[cache], key, value)
    end
    local number = type(size) == "string" and tonumber(size) or size
    if type(number) ~= "number" then
        return DECLINED, measured, size
    end
    return write(header, cache, key, value, mode, ttl, number, write_number, write_string, write_object), measured, size
end

-- Finishes the removals that a write left pending, and reports them if the cache has `on_evict`.
---@param header lru.Header
---@param cache lru.Cache
---@param position integer
---@param written any
local function finish_removals(header, cache, position, written)
    if caches[cache][ON_EVICT] then
        deliver(header, cache, position, written)
    else
        discard(header, cache, position)
    end
end

---@param cache lru.Cache
---@param key any
---@param value any
---@param bytes any
---@return any nothing
local function set(cache, key, value, bytes)
    local header = header_of(cache)
    if not header then
        return c_set(cache, key, value, bytes)
    end
    local position, measured, size = write_or_delete(header, cache, key, value, 0, nil, bytes)
    if position == 0 then
        return
    elseif position > 0 then
        finish_removals(header, cache, position, value)
    elseif measured then
        return write_measured(cache, key, value, nil, size, false)
    else
        return c_set(cache, key, value, bytes)
    end
end
methods.set = set

---@param cache lru.Cache
---@param key any
function methods.delete(cache, key)
    set(cache, key, nil, nil)
end

---@param cache lru.Cache
---@param key any
---@param value any
---@param ttl any
---@param bytes any
---@return any replaced
---@return any evicted_key
---@return any evicted_value
function methods.put(cache, key, value, ttl, bytes)
    local header = header_of(cache)
    if header then
        local key_type = type(key)
        local position, measured, size, replaced, evicted_key, evicted_value
        if header.predicts_puts ~= 0 and (key_type == "string" or key_type == "number") and type(value) ~= "nil"
            and (not ttl or type(ttl) == "number") then
            position, replaced, evicted_key, evicted_value = put(header, cache, key, value, ttl)
        else
            position, measured, size = write_or_delete(header, cache, key, value, WANTS_REPORT, ttl, bytes)
        end
        if position == 0 then
            return replaced, evicted_key, evicted_value
        elseif position > 0 then
            replaced, evicted_key, evicted_value = deliver(header, cache, position, value)
            return replaced, evicted_key, evicted_value
        elseif measured then
            return write_measured(cache, key, value, ttl, size, true)
        end
    end
    return c_put(cache, key, value, ttl, bytes)
end

-- Whether a value is a number other than NaN.
---@param value any
---@return boolean
local function is_number(value)
    return type(value) == "number" and value == value
end

-- Whether a `ttl` argument is absent or valid.
---@param ttl any
---@return boolean
local function is_valid_ttl(ttl)
    return not ttl or type(ttl) == "number" and ttl > 0
end

-- Writes unless the key has a live entry. It declines a value whose size must be measured, since the C function would
-- call `size_of` a second time if the write were declined later.
---@param header lru.Header
---@param cache lru.Cache
---@param key any
---@param value any
---@param ttl any
---@param bytes any
---@return integer position The same as from `write`, or `KEY_EXISTS`.
local function add(header, cache, key, value, ttl, bytes)
    if type(value) == "nil" or type(key) == "number" and key ~= key or not bytes and header.has_byte_limit ~= 0 then
        return DECLINED
    end
    local position = write_or_delete(header, cache, key, value, IF_ABSENT, ttl, bytes)
    if position > 0 then
        finish_removals(header, cache, position, value)
    end
    return position
end

---@param cache lru.Cache
---@param key any
---@param value any
---@param ttl any
---@param bytes any
---@return boolean
function methods.add(cache, key, value, ttl, bytes)
    local header = header_of(cache)
    local position = header and add(header, cache, key, value, ttl, bytes) or DECLINED
    if position == DECLINED then
        return c_methods.add(cache, key, value, ttl, bytes)
    end
    return position ~= KEY_EXISTS
end

-- Reads the number, adds in Lua, and writes the sum. Rust accepts the sum only if the cache has not been written
-- to in between, so an increment by a finalizer is never lost.
---@param cache lru.Cache
---@param key any
---@param amount any
---@param initial any
---@param ttl any
---@return number?
function methods.incr(cache, key, amount, initial, ttl)
    local header = header_of(cache)
    if header and is_number(amount) and (not initial or is_number(initial)) and is_valid_ttl(ttl) then
        local index, epoch = call_with_key(header, cache, key, peek_number, peek_string, peek_object)
        local old = index > 0 and values_of(header, cache)[index]
        if type(old) == "number" then
            local sum = old + amount
            if write(header, cache, key, sum, 0, nil, epoch, replace_number, replace_string, replace_object) == 0 then
                return sum
            end
        elseif index == 0 and initial and add(header, cache, key, initial + amount, ttl, nil) >= 0 then
            return initial + amount
        end
    end
    return c_methods.incr(cache, key, amount, initial, ttl)
end

---@param cache lru.Cache
---@param key any
---@param ttl any
---@return boolean
function methods.touch(cache, key, ttl)
    local header = header_of(cache)
    if header and is_valid_ttl(ttl) then
        local result = call_with_key(header, cache, key, touch_number, touch_string, touch_object, false, ttl or 0)
        if result ~= DECLINED then
            return result > 0
        end
    end
    return c_methods.touch(cache, key, ttl)
end

---@param cache lru.Cache
---@param key any
---@return any
function methods.take(cache, key)
    local header = header_of(cache)
    if header then
        local position = call_with_key(header, cache, key, take_number, take_string, take_object, true)
        if position > 0 then
            local _, value = take(header, cache, position)
            return value
        elseif position == 0 then
            return nil
        end
    end
    return c_methods.take(cache, key)
end

---@param cache lru.Cache
---@param key any
---@return any value
---@return boolean? is_expired
function methods.get_stale(cache, key)
    local header = header_of(cache)
    if header then
        local result, epoch = call_with_key(header, cache, key, stale_number, stale_string, stale_object)
        if result > 0 then
            -- The lowest bit says whether the entry has expired, and the rest is the index of its value.
            local value = values_of(header, cache)[rshift(result, 1)]
            if epoch == header.epoch then
                return value, band(result, 1) == 1
            end
        elseif result == 0 then
            return nil
        end
    end
    return c_methods.get_stale(cache, key)
end

---@param cache lru.Cache
---@param key any
---@return number?
function methods.ttl(cache, key)
    local header = header_of(cache)
    local seconds = header and call_with_key(header, cache, key, ttl_number, ttl_string, ttl_object) or DECLINED
    if seconds == DECLINED then
        return c_methods.ttl(cache, key)
    end
    return seconds > 0 and seconds or nil
end

---@param cache lru.Cache
---@return integer
function methods.count(cache)
    local header = header_of(cache)
    if not header then
        return c_methods.count(cache)
    end
    return (count(header))
end

-- Wraps the step function so that all loops share one trace; see `call_step` in src/lua/methods/iterate.rs.
---@param cache lru.Cache
---@return fun(...: any): any, any
---@return nil
---@return nil
function methods.pairs(cache)
    local step = c_methods.pairs(cache)
    return function(...)
        -- A missing previous key means "go on", whereas nil means "start again".
        if select("#", ...) < 2 then
            return call_step(step)
        end
        local _, previous = ...
        return call_step(step, nil, previous)
    end, nil, nil
end

return methods
