-- The most used functions of `lru.resty` on LuaJIT, written in Lua so that they compile into the caller's traces.
--
-- They follow the rules in lru/jit/slots.lua. Each hands anything unusual to its C function in
-- src/lua/methods/resty.rs, in a tail call for the reason given in lru/jit/methods.lua.

local slots = require "lru.jit.slots"
local core = require "lru.native".core
local discard = require "lru.jit.removals".discard

core.hide_file_in_errors()

local type = type
local header_of = slots.header_of
local call_with_key = slots.call_with_key
local write = slots.write
local delete = slots.delete
local get_number, get_string, get_object = slots.entry_points "resty_get"
local write_number, write_string, write_object = slots.entry_points "resty_write"
local c_resty = core.resty
local caches = core.caches
local VALUES = core.fields.values
local RESULT_IN_HEADER = core.ffi.RESULT_IN_HEADER

local M = {}

---@param cache lru.Cache
---@param key any
---@return any value
---@return any stale_value
---@return number? flags
function M.get(cache, key)
    local header = header_of(cache)
    if header then
        local index, epoch = call_with_key(header, cache, key, get_number, get_string, get_object)
        if index > 0 then
            local value = caches[cache][VALUES][index]
            if epoch == header.epoch then
                return value, nil, 0
            end
        elseif index == 0 then
            return nil
        elseif index == RESULT_IN_HEADER then
            -- The entry is stale or has flags. Putting that in the header advanced the epoch by one.
            local value = caches[cache][VALUES][header.result_value]
            local flags = header.result_flags
            local is_stale = header.result_is_stale ~= 0
            if epoch + 1 == header.epoch then
                if is_stale then
                    return nil, value, flags
                end
                return value, nil, flags
            end
        end
    end
    return c_resty.get(cache, key)
end

---@param cache lru.Cache
---@param key any
---@param value any
---@param ttl any
---@param flags any
---@return any nothing
function M.set(cache, key, value, ttl, flags)
    local header = header_of(cache)
    local flag_bits = type(flags) == "number" and flags or 0
    -- This cache has no `on_evict` and no `max_bytes`, so a write frees at most one slot and leaves nothing pending.
    if not header or type(key) == "nil" or type(value) == "nil"
        or write(header, cache, key, value, 0, ttl, flag_bits, write_number, write_string, write_object) < 0 then
        return c_resty.set(cache, key, value, ttl, flags)
    end
end

---@param cache lru.Cache
---@param key any
---@return boolean
function M.delete(cache, key)
    local header = header_of(cache)
    local key_type = type(key)
    if header and key_type ~= "nil" and (key_type ~= "number" or key == key) then
        local position = delete(header, cache, key)
        if position > 0 then
            discard(header, cache, position)
        end
        if position >= 0 then
            return position > 0
        end
    end
    return c_resty.delete(cache, key)
end

return M
