-- The hot methods on LuaJIT. Each hands anything unusual to the C function of the same name.
--
-- It does so in a tail call. A trace ends at a C function, and one that ended with `port` still in
-- scope would allocate that pointer on every run.

local core = require "lru.native".core
local departures = require "lru.departures"
local port_module = require "lru.port"

core.own_file()

local type, tonumber = type, tonumber
local port_of, values_of, clear_spare = port_module.of, port_module.values, port_module.clear_spare
local ask, write, entry_point = port_module.ask, port_module.write, port_module.entry_point
local quick_get, quick_set, set_value = port_module.get, port_module.set, port_module.set_value
local rust_peek, rust_write, rust_delete = entry_point "peek", entry_point "write", entry_point "delete"
local discard, deliver = departures.discard, departures.deliver
local c_get, c_peek, c_set, c_put = core.methods.get, core.methods.peek, core.methods.set, core.methods.put
local caches, fields, write_measured = core.caches, core.fields, core.write_measured
local ON_EVICT, SIZE_OF, CLOCK, HAS_BYTE_LIMIT = fields.on_evict, fields.size_of, fields.clock, fields.has_byte_limit
local WANTS_REPORT = core.ffi.WANTS_REPORT
local DECLINED = -1

local methods = {}

-- Turns the result of a read into the value, or else gives the C function to ask.
---@param c_read function
---@param port lru.Port
---@param cache lru.Cache
---@param index integer
---@param epoch integer
---@return any value
---@return function? fallback
local function value_at(c_read, port, cache, index, epoch)
    if index > 0 then
        local value = values_of(port, cache)[index]
        -- If it must be read again, it has been counted already.
        return value, epoch ~= port.epoch and c_peek or nil
    end
    return nil, index ~= 0 and c_read or nil
end

---@param cache lru.Cache
---@param key any
---@return any
function methods.get(cache, key)
    local port = port_of(cache)
    if not port then
        return c_get(cache, key)
    end
    local index, epoch = quick_get(port, cache, key)
    local value, fallback = value_at(c_get, port, cache, index, epoch)
    if fallback then
        return fallback(cache, key)
    end
    return value
end

---@param cache lru.Cache
---@param key any
---@return any
local function peek(cache, key)
    local port = port_of(cache)
    if not port then
        return c_peek(cache, key)
    end
    local index, epoch = ask(rust_peek, port, cache, key)
    local value, fallback = value_at(c_peek, port, cache, index, epoch)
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
---@param own lru.Own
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
---@param port lru.Port
---@param cache lru.Cache
---@param key any
---@param value any
---@param mode integer
---@param ttl any
---@param bytes any
---@return integer ticket As from `write`.
---@return boolean? measured
---@return any size
local function change(port, cache, key, value, mode, ttl, bytes)
    local own = caches[cache]
    if type(key) == "nil" then
        return DECLINED
    elseif type(value) == "nil" then
        -- The cell that this frees becomes the spare, so the present one must be left clean.
        clear_spare(port, own)
        return ttl and DECLINED or (ask(rust_delete, port, cache, key))
    end

    local measured, size = false, bytes
    if not own[HAS_BYTE_LIMIT] then
        if mode == 0 and not own[CLOCK] then
            return (quick_set(port, cache, key, value))
        end
        size = 0
    elseif not bytes then
        measured, size = measure(own, key, value)
    end
    local amount = type(size) == "string" and tonumber(size) or size
    if type(amount) ~= "number" then
        return DECLINED, measured, size
    end
    return write(rust_write, port, cache, key, value, mode, ttl, amount), measured, size
end

---@param cache lru.Cache
---@param key any
---@param value any
---@param bytes any
---@return any nothing
local function set(cache, key, value, bytes)
    local port = port_of(cache)
    if not port then
        return c_set(cache, key, value, bytes)
    end
    local ticket, measured, size
    if type(key) == "number" and type(value) ~= "nil" then
        ticket = set_value(port, key, value)
    end
    if not ticket then
        ticket, measured, size = change(port, cache, key, value, 0, nil, bytes)
    end

    if ticket == 0 then
        return
    elseif ticket > 0 then
        local own = caches[cache]
        if own[ON_EVICT] then
            deliver(port, own, ticket, value)
        else
            discard(port, own, ticket)
        end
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
    local port = port_of(cache)
    if port then
        local ticket, measured, size = change(port, cache, key, value, WANTS_REPORT, ttl, bytes)
        if ticket == 0 then
            return nil, nil, nil
        elseif ticket > 0 then
            local replaced, first_key, first_value = deliver(port, caches[cache], ticket, value)
            return replaced, first_key, first_value
        elseif measured then
            return write_measured(cache, key, value, ttl, size, true)
        end
    end
    return c_put(cache, key, value, ttl, bytes)
end

return methods
