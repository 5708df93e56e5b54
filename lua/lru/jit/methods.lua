-- The hot methods on LuaJIT. Each hands anything unusual to the C function of the same name.
--
-- It does so in a tail call. A trace ends at a C function, and one that ended with `header` still in
-- scope would allocate that pointer on every run.

local cells = require "lru.jit.cells"
local departures = require "lru.jit.departures"
local native = require "lru.native"

local core = native.core
core.hide_file_in_errors()

local type, tonumber, select, c, call_step = type, tonumber, select, core.methods, core.call_step
local band, rshift = native.libraries.bit.band, native.libraries.bit.rshift
local header_of, values_of = cells.header_of, cells.values_of
local read, write, put, delete = cells.read, cells.write, cells.put, cells.delete
local get_number, get_string, get_object = cells.entry_points "get"
local peek_number, peek_string, peek_object = cells.entry_points "peek"
local write_number, write_string, write_object = cells.entry_points "write"
local stale_number, stale_string, stale_object = cells.entry_points "get_stale"
local ttl_number, ttl_string, ttl_object = cells.entry_points "ttl"
local replace_number, replace_string, replace_object = cells.entry_points "replace"
local touch_number, touch_string, touch_object = cells.entry_points "touch"
local take_number, take_string, take_object = cells.entry_points "take"
local count = cells.entry_points "count"
local discard, deliver, take = departures.discard, departures.deliver, departures.take
local c_get, c_peek, c_set, c_put = core.methods.get, core.methods.peek, core.methods.set, core.methods.put
local caches, fields, write_measured = core.caches, core.fields, core.write_measured
local ON_EVICT, SIZE_OF = fields.on_evict, fields.size_of
local DECLINED, WANTS_REPORT = core.ffi.DECLINED, core.ffi.WANTS_REPORT
local IF_ABSENT, UNMET = core.ffi.IF_ABSENT, core.ffi.UNMET

local methods = {}

-- Turns the result of a read into the value, or else gives the C function to ask.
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
        -- If it must be read again, it has been counted already.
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
    local value, fallback = value_at(c_get, header, cache, read(header, cache, key, get_number, get_string, get_object))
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
    local index, epoch = read(header, cache, key, peek_number, peek_string, peek_object)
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

-- Finds the size of a value as the C function would, or returns false to leave that to it.
---@param own any[] The table of fields.
---@param key any
---@param value any
---@return boolean measured
---@return any size
local function measure(own, key, value)
    local size_of, value_type = own[SIZE_OF], type(value)
    if type(key) == "number" and key ~= key then
        return false, nil
    elseif size_of then
        return true, (size_of(value, key))
    elseif value_type == "string" or value_type == "table" then
        return true, #value
    end
    return false, nil
end

-- Writes, or deletes for a nil value. It says what it measured, so that nothing is measured twice.
-- Nil is told by `type` throughout, because a null pointer equals it.
---@param header lru.Header
---@param cache lru.Cache
---@param key any
---@param value any
---@param mode integer
---@param ttl any
---@param bytes any
---@return integer position As from `write`.
---@return boolean? measured
---@return any size
local function change(header, cache, key, value, mode, ttl, bytes)
    if type(key) == "nil" then
        return DECLINED
    elseif type(value) == "nil" then
        return ttl and DECLINED or (delete(header, cache, key))
    end

    local measured, size = false, bytes
    if header.has_byte_limit == 0 then
        size = 0
    elseif not bytes then
        measured, size = measure(caches[cache], key, value)
    end
    local amount = type(size) == "string" and tonumber(size) or size
    if type(amount) ~= "number" then
        return DECLINED, measured, size
    end
    return write(header, cache, key, value, mode, ttl, amount, write_number, write_string, write_object), measured, size
end

---@param header lru.Header
---@param cache lru.Cache
---@param position integer
---@param written any
local function let_go(header, cache, position, written)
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
    local position, measured, size = change(header, cache, key, value, 0, nil, bytes)
    if position == 0 then
        return
    elseif position > 0 then
        let_go(header, cache, position, value)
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
        local position, measured, size, replaced, first_key, first_value
        if header.predicts_puts ~= 0 and (key_type == "string" or key_type == "number") and type(value) ~= "nil"
            and (not ttl or type(ttl) == "number") then
            position, replaced, first_key, first_value = put(header, cache, key, value, ttl)
        else
            position, measured, size = change(header, cache, key, value, WANTS_REPORT, ttl, bytes)
        end
        if position == 0 then
            return replaced, first_key, first_value
        elseif position > 0 then
            replaced, first_key, first_value = deliver(header, cache, position, value)
            return replaced, first_key, first_value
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
local function is_lifetime(ttl)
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
---@return integer position As from `write`, or `UNMET`.
local function add(header, cache, key, value, ttl, bytes)
    if type(value) == "nil" or type(key) == "number" and key ~= key or not bytes and header.has_byte_limit ~= 0 then
        return DECLINED
    end
    local position = change(header, cache, key, value, IF_ABSENT, ttl, bytes)
    if position > 0 then
        let_go(header, cache, position, value)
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
        return c.add(cache, key, value, ttl, bytes)
    end
    return position ~= UNMET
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
    if header and is_number(amount) and (not initial or is_number(initial)) and is_lifetime(ttl) then
        local index, epoch = read(header, cache, key, peek_number, peek_string, peek_object)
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
    return c.incr(cache, key, amount, initial, ttl)
end

---@param cache lru.Cache
---@param key any
---@param ttl any
---@return boolean
function methods.touch(cache, key, ttl)
    local header = header_of(cache)
    if header and is_lifetime(ttl) then
        local result = read(header, cache, key, touch_number, touch_string, touch_object, false, ttl or 0)
        if result ~= DECLINED then
            return result > 0
        end
    end
    return c.touch(cache, key, ttl)
end

---@param cache lru.Cache
---@param key any
---@return any
function methods.take(cache, key)
    local header = header_of(cache)
    if header then
        local position = read(header, cache, key, take_number, take_string, take_object, true)
        if position > 0 then
            local _, value = take(header, cache, position)
            return value
        elseif position == 0 then
            return nil
        end
    end
    return c.take(cache, key)
end

---@param cache lru.Cache
---@param key any
---@return any value
---@return boolean? is_expired
function methods.get_stale(cache, key)
    local header = header_of(cache)
    if header then
        local result, epoch = read(header, cache, key, stale_number, stale_string, stale_object)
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
    return c.get_stale(cache, key)
end

---@param cache lru.Cache
---@param key any
---@return number?
function methods.ttl(cache, key)
    local header = header_of(cache)
    local seconds = header and read(header, cache, key, ttl_number, ttl_string, ttl_object) or DECLINED
    if seconds == DECLINED then
        return c.ttl(cache, key)
    end
    return seconds > 0 and seconds or nil
end

---@param cache lru.Cache
---@return integer
function methods.count(cache)
    local header = header_of(cache)
    if not header then
        return c.count(cache)
    end
    return (count(header))
end

-- Wraps the step function so that all loops share one trace; see `call_step` in src/lua/methods/iterate.rs.
---@param cache lru.Cache
---@return fun(...: any): any, any
---@return nil
---@return nil
function methods.pairs(cache)
    local step = c.pairs(cache)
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
