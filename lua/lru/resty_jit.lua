-- The hot functions of `lru.resty` on LuaJIT. Each hands anything unusual to its C function,
-- in a tail call as lru/jit.lua does.

local core = require "lru.native".core
local discard = require "lru.departures".discard
local port_module = require "lru.port"

core.own_file()

local type = type
local port_of, ask, write = port_module.of, port_module.ask, port_module.write
local clear_spare, entry_point = port_module.clear_spare, port_module.entry_point
local rust_get, rust_write = entry_point "resty_get", entry_point "resty_write"
local rust_delete = entry_point "delete"
local c, caches, registry = core.resty, core.caches, core.ffi.registry

local M = {}

---@param cache lru.Cache
---@param key any
---@return any value
---@return any stale_value
---@return number? flags
function M.get(cache, key)
    local port = port_of(cache)
    if port then
        local index, epoch = ask(rust_get, port, cache, key)
        if index == 0 then
            return nil
        elseif index > 0 then
            local value, stale, flags = registry[index], port.stale, port.flags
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
---@return any nothing
function M.set(cache, key, value, ttl, flags)
    local port = port_of(cache)
    if not port or type(key) == "nil" or type(value) == "nil"
        or write(rust_write, port, cache, key, value, 0, ttl, type(flags) == "number" and flags or 0) < 0 then
        return c.set(cache, key, value, ttl, flags)
    end
end

---@param cache lru.Cache
---@param key any
---@return boolean
function M.delete(cache, key)
    local port, key_type = port_of(cache), type(key)
    if port and key_type ~= "nil" and (key_type ~= "number" or key == key) then
        clear_spare(port, caches[cache])
        local ticket = ask(rust_delete, port, cache, key)
        if ticket > 0 then
            discard(port, caches[cache], ticket)
        end
        if ticket >= 0 then
            return ticket > 0
        end
    end
    return c.delete(cache, key)
end

return M
