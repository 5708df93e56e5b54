-- Lets go of what a write removed on LuaJIT, under the rules in lru/port.lua.
--
-- Tail calls stand for loops here: an inner loop would keep the caller's own loop from compiling.

local core = require "lru.native".core
local port_module = require "lru.port"

local type, pcall, error, rawequal = type, pcall, error, rawequal
local clear_spare, reasons = port_module.clear_spare, core.reasons
local inspect, release = port_module.entry_point "inspect"[1], port_module.entry_point "release"[1]
local KEYS, VALUES, ON_EVICT = core.fields.keys, core.fields.values, core.fields.on_evict

-- For a batch that nobody needs to hear about.
---@param port lru.Port
---@param own lru.Own
---@param ticket integer
---@return any nothing
local function discard(port, own, ticket)
    local epoch = port.epoch
    local following = release(port, ticket, epoch)
    clear_spare(port, own)
    if following > 0 then
        return discard(port, own, following)
    elseif following < 0 and epoch ~= port.epoch then
        return discard(port, own, ticket)
    end
end

-- Also tells `on_evict`, and returns the results of `put`. The arguments after `written` gather
-- those results and the first error, so that no departure is lost for want of memory.
---@param port lru.Port
---@param own lru.Own
---@param ticket integer
---@param written any
---@param replaced any
---@param first_key any
---@param first_value any
---@param failed? boolean
---@param first_error any
---@return any replaced
---@return any first_key
---@return any first_value
local function deliver(port, own, ticket, written, replaced, first_key, first_value, failed, first_error)
    local epoch = port.epoch
    local reason = reasons[inspect(port, ticket)]
    local number, of_given_key = port.parked_number, port.parked_is_of_given_key
    local key, value = number == number and number or own[KEYS][port.parked_key], own[VALUES][port.parked_value]
    local following = release(port, ticket, epoch)
    clear_spare(port, own)

    if following < 0 then
        following = epoch ~= port.epoch and ticket or 0
    elseif reason then
        local on_evict = own[ON_EVICT]
        if of_given_key ~= 0 then
            if reason ~= "expired" then
                replaced = value
            end
            on_evict = not rawequal(value, written) and on_evict
        elseif type(first_key) == "nil" then
            first_key, first_value = key, value
        end
        if on_evict then
            local ok, err = pcall(on_evict, key, value, reason)
            if not (ok or failed) then
                failed, first_error = true, err
            end
        end
    end

    if following > 0 then
        return deliver(port, own, following, written, replaced, first_key, first_value, failed, first_error)
    elseif failed then
        error(first_error, 0)
    end
    return replaced, first_key, first_value
end

return { discard = discard, deliver = deliver }
