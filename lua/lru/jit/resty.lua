-- The hot functions of `lru.resty` on LuaJIT. Each hands anything unusual to its C function,
-- in a tail call as lru/jit/methods.lua does.

local cells = require "lru.jit.cells"
local core = require "lru.native".core
local discard = require "lru.jit.departures".discard

core.hide_file_in_errors()

local type = type
local header_of, read, write, delete = cells.header_of, cells.read, cells.write, cells.delete
local get_number, get_string, get_object = cells.entry_points "resty_get"
local write_number, write_string, write_object = cells.entry_points "resty_write"
local c, caches, VALUES, SHOWN = core.resty, core.caches, core.fields.values, core.ffi.SHOWN

local M = {}

---@param cache lru.Cache
---@param key any
---@return any value
---@return any stale_value
---@return number? flags
function M.get(cache, key)
    local header = header_of(cache)
    if header then
        local index, epoch = read(header, cache, key, get_number, get_string, get_object)
        if index > 0 then
            local value = caches[cache][VALUES][index]
            if epoch == header.epoch then
                return value, nil, 0
            end
        elseif index == 0 then
            return nil
        elseif index == SHOWN then
            local value, flags = caches[cache][VALUES][header.shown_value], header.shown_flags
            local is_stale = header.shown_is_stale ~= 0
            if epoch + 1 == header.epoch then
                if is_stale then
                    return nil, value, flags
                end
                return value, nil, flags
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
    local header, amount = header_of(cache), type(flags) == "number" and flags or 0
    if not header or type(key) == "nil" or type(value) == "nil"
        or write(header, cache, key, value, 0, ttl, amount, write_number, write_string, write_object) < 0 then
        return c.set(cache, key, value, ttl, flags)
    end
end

---@param cache lru.Cache
---@param key any
---@return boolean
function M.delete(cache, key)
    local header, key_type = header_of(cache), type(key)
    if header and key_type ~= "nil" and (key_type ~= "number" or key == key) then
        local position = delete(header, cache, key)
        if position > 0 then
            discard(header, cache, position)
        end
        if position >= 0 then
            return position > 0
        end
    end
    return c.delete(cache, key)
end

return M
