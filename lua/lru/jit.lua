-- The hot methods on LuaJIT. Each hands anything unusual to the C function of the same name.

local core = require "lru.native".core
local port_module = require "lru.port"

core.own_file()

local type, tonumber = type, tonumber
local port_of, ask, write = port_module.of, port_module.ask, port_module.write
local clear_spare, discard, deliver = port_module.clear_spare, port_module.discard, port_module.deliver
local entry_point, attach = port_module.entry_point, port_module.attach
local rust_get, rust_peek = entry_point "get", entry_point "peek"
local rust_write, rust_delete = entry_point "write", entry_point "delete"
local c, write_measured = core.methods, core.write_measured
local VALUES, ON_EVICT, SIZE_OF = core.fields.values, core.fields.on_evict, core.fields.size_of
local HAS_BYTE_LIMIT, WANTS_REPORT = core.fields.has_byte_limit, core.ffi.WANTS_REPORT

local methods = {}

---@param rust_read function
---@param c_read function
---@param cache lru.Cache
---@param key any
---@return any
local function read(rust_read, c_read, cache, key)
    local port, own = port_of(cache)
    if port then
        local index, epoch = ask(rust_read, port, own, key)
        if index > 0 then
            local value = own[VALUES][index]
            if epoch == port.epoch then
                return value
            end
            return c.peek(cache, key)
        elseif index == 0 then
            return nil
        end
    end
    return c_read(cache, key)
end

local c_get, c_peek = c.get, c.peek

---@param cache lru.Cache
---@param key any
---@return any
function methods.get(cache, key)
    return read(rust_get, c_get, cache, key)
end

---@param cache lru.Cache
---@param key any
---@return any
function methods.peek(cache, key)
    return read(rust_peek, c_peek, cache, key)
end

---@param cache lru.Cache
---@param key any
---@return boolean
function methods.has(cache, key)
    return type(read(rust_peek, c_peek, cache, key)) ~= "nil"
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

-- Writes, or deletes for a nil value. Where it does not finish, it says what it has measured.
---@param port lru.Port
---@param own lru.Own
---@param key any
---@param value any
---@param mode integer
---@param ttl any
---@param bytes any
---@return integer ticket As from `write`.
---@return boolean? measured
---@return any size
local function change(port, own, key, value, mode, ttl, bytes)
    if type(key) == "nil" then
        return -1
    elseif type(value) == "nil" then
        -- The cell that this frees becomes the spare, so the present one must be left clean.
        clear_spare(port, own)
        return ttl and -1 or (ask(rust_delete, port, own, key))
    end

    local measured, size = false, bytes
    if not own[HAS_BYTE_LIMIT] then
        size = 0
    elseif not bytes then
        measured, size = measure(own, key, value)
    end
    local amount = type(size) == "string" and tonumber(size) or size
    if type(amount) ~= "number" then
        return -1, measured, size
    end
    return write(rust_write, port, own, key, value, mode, ttl, amount), measured, size
end

---@param cache lru.Cache
---@param key any
---@param value any
---@param bytes any
local function set(cache, key, value, bytes)
    local port, own = port_of(cache)
    if not port then
        return c.set(cache, key, value, bytes)
    end
    local ticket, measured, size = change(port, own, key, value, 0, nil, bytes)
    if ticket == 0 then
        return
    elseif ticket > 0 then
        if own[ON_EVICT] then
            deliver(port, own, ticket, value)
        else
            discard(port, own, ticket)
        end
    elseif measured then
        write_measured(cache, key, value, nil, size, false)
    else
        c.set(cache, key, value, bytes)
    end
end
methods.set = set

---@param cache lru.Cache
---@param key any
function methods.delete(cache, key)
    return set(cache, key, nil, nil)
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
    local port, own = port_of(cache)
    if port then
        local ticket, measured, size = change(port, own, key, value, WANTS_REPORT, ttl, bytes)
        if ticket == 0 then
            return nil, nil, nil
        elseif ticket > 0 then
            return deliver(port, own, ticket, value)
        elseif measured then
            return write_measured(cache, key, value, ttl, size, true)
        end
    end
    return c.put(cache, key, value, ttl, bytes)
end

return {
    methods = methods,

    ---@param ... any
    ---@return lru.Cache
    new = function(...)
        return attach(core.new(...))
    end,
}
