-- The hot functions of `lru.resty` on LuaJIT. Each hands anything unusual to its C function.

local core = require "lru.native".core
local port_module = require "lru.port"

core.own_file()

local type = type
local port_of, ask, write = port_module.of, port_module.ask, port_module.write
local clear_spare, discard, entry_point = port_module.clear_spare, port_module.discard, port_module.entry_point
local rust_get, rust_write, rust_delete = entry_point "resty_get", entry_point "resty_write", entry_point "delete"
local c, VALUES = core.resty, core.fields.values

local M = {}

---@param max_items any
---@param clock? fun(): number
---@return lru.Cache
function M.new(max_items, clock)
    return port_module.attach(c.new(max_items, clock))
end

---@param cache lru.Cache
---@param key any
---@return any value
---@return any stale_value
---@return number? flags
function M.get(cache, key)
    local port, own = port_of(cache)
    if port then
        local index, epoch = ask(rust_get, port, own, key)
        if index == 0 then
            return nil
        elseif index > 0 then
            local value, stale, flags = own[VALUES][index], port.stale, port.flags
            if epoch + 1 == port.epoch then
                if stale == 0 then
                    return value, nil, flags
                end
                return nil, value, flags
            end
        end
    end
    return c.get(cache, key)
end

---@param cache lru.Cache
---@param key any
---@param value any
---@param ttl any
---@param flags any
function M.set(cache, key, value, ttl, flags)
    local port, own = port_of(cache)
    if not port or type(key) == "nil" or type(value) == "nil"
        or write(rust_write, port, own, key, value, 0, ttl, type(flags) == "number" and flags or 0) < 0 then
        c.set(cache, key, value, ttl, flags)
    end
end

---@param cache lru.Cache
---@param key any
---@return boolean
function M.delete(cache, key)
    local port, own = port_of(cache)
    local key_type = type(key)
    if port and key_type ~= "nil" and (key_type ~= "number" or key == key) then
        clear_spare(port, own)
        local ticket = ask(rust_delete, port, own, key)
        if ticket > 0 then
            discard(port, own, ticket)
        end
        if ticket >= 0 then
            return ticket > 0
        end
    end
    return c.delete(cache, key)
end

return M
