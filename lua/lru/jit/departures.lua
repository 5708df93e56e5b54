-- Lets go of what a write removed on LuaJIT, under the rules in lru/jit/cells.lua.
--
-- Tail calls stand for loops here: an inner loop would keep the caller's own loop from compiling.

local cells = require "lru.jit.cells"
local core = require "lru.native".core

local type, pcall, error, rawequal = type, pcall, error, rawequal
local release, show = cells.release, cells.entry_points "show"
local caches, reasons, take_departure = core.caches, core.reasons, core.take_departure
local KEYS, VALUES, ON_EVICT = core.fields.keys, core.fields.values, core.fields.on_evict

-- For a batch that nobody needs to hear about.
---@param header lru.Header
---@param cache lru.Cache
---@param position integer
---@return any nothing
local function discard(header, cache, position)
    local following = release(header, cache, position)
    if following > 0 then
        return discard(header, cache, following)
    end
end

-- Ends a departure and says what it was; nothing, if the cache has been finalized meanwhile.
---@param header lru.Header
---@param cache lru.Cache
---@param position integer
---@return any key
---@return any value
---@return lru.Reason? reason
---@return boolean? is_of_given_key
---@return integer? following
local function take(header, cache, position)
    local epoch, own = header.epoch, caches[cache]
    local reason = reasons[show(header, position)]
    local number, is_of_given_key = header.shown_number, header.shown_is_of_given_key ~= 0
    local key, value = number == number and number or own[KEYS][header.shown_key], own[VALUES][header.shown_value]
    if not reason or epoch + 1 ~= header.epoch then
        return take_departure(cache, position)
    end
    return key, value, reason, is_of_given_key, release(header, cache, position)
end

-- Also tells `on_evict`, and returns the results of `put`. The arguments after `written` gather
-- those results and the first error, so that no departure is lost for want of memory.
---@param header lru.Header
---@param cache lru.Cache
---@param position integer
---@param written any
---@param replaced any
---@param first_key any
---@param first_value any
---@param failed? boolean
---@param first_error any
---@return any replaced
---@return any first_key
---@return any first_value
local function deliver(header, cache, position, written, replaced, first_key, first_value, failed, first_error)
    local on_evict = caches[cache][ON_EVICT]
    local key, value, reason, is_of_given_key, following = take(header, cache, position)
    if is_of_given_key then
        if reason ~= "expired" then
            replaced = value
        end
        on_evict = not rawequal(value, written) and on_evict
    elseif type(first_key) == "nil" then
        first_key, first_value = key, value
    end
    if reason and on_evict then
        local ok, err = pcall(on_evict, key, value, reason)
        if not (ok or failed) then
            failed, first_error = true, err
        end
    end

    if following and following > 0 then
        return deliver(header, cache, following, written, replaced, first_key, first_value, failed, first_error)
    elseif failed then
        error(first_error, 0)
    end
    return replaced, first_key, first_value
end

return { discard = discard, deliver = deliver, take = take }
