-- Finishes the removals that a write left pending on LuaJIT: clears their value slots, and reports them to `on_evict`
-- and `put`. It follows the rules in lru/jit/slots.lua, and src/lua/object/removals.rs does the same for the C
-- functions.
--
-- Tail calls take the place of loops here, because an inner loop would keep the caller's own loop from compiling.

local slots = require "lru.jit.slots"
local core = require "lru.native".core

local type = type
local pcall = pcall
local error = error
local rawequal = rawequal
local release = slots.release
local describe_removal = slots.entry_points "describe_removal"
local caches = core.caches
local reasons = core.reasons
local take_removal = core.take_removal
local KEYS = core.fields.keys
local VALUES = core.fields.values
local ON_EVICT = core.fields.on_evict

-- Finishes a batch of removals without reporting them.
---@param header lru.Header
---@param cache lru.Cache
---@param position integer
---@return any nothing
local function discard(header, cache, position)
    local next_position = release(header, cache, position)
    if next_position > 0 then
        return discard(header, cache, next_position)
    end
end

-- Finishes one removal and describes it. It returns nothing if the cache has been finalized meanwhile.
---@param header lru.Header
---@param cache lru.Cache
---@param position integer
---@return any key
---@return any value
---@return lru.Reason? reason
---@return boolean? is_target_key
---@return integer? next_position
local function take(header, cache, position)
    local epoch = header.epoch
    local cache_fields = caches[cache]
    local reason = reasons[describe_removal(header, position)]
    local number = header.result_number_key
    local is_target_key = header.result_is_target_key ~= 0
    -- The header has NaN for a key that is not a number.
    local key = number == number and number or cache_fields[KEYS][header.result_key]
    local value = cache_fields[VALUES][header.result_value]
    -- `describe_removal` advances the epoch by one. Any other change means that a finalizer has used the cache.
    if not reason or epoch + 1 ~= header.epoch then
        return take_removal(cache, position)
    end
    return key, value, reason, is_target_key, release(header, cache, position)
end

-- Finishes a batch of removals, calls `on_evict` for each, and returns the results of `put`. If `on_evict` raises, the
-- rest are still reported, and the first error is raised at the end.
--
-- Callers pass nothing after `written`, the value that was written. The other arguments collect the results and the
-- error without a table, so that no removal is lost when memory is short.
---@param header lru.Header
---@param cache lru.Cache
---@param position integer
---@param written any
---@param replaced any
---@param evicted_key any
---@param evicted_value any
---@param failed? boolean
---@param first_error any
---@return any replaced
---@return any evicted_key
---@return any evicted_value
local function deliver(header, cache, position, written, replaced, evicted_key, evicted_value, failed, first_error)
    local on_evict = caches[cache][ON_EVICT]
    local key, value, reason, is_target_key, next_position = take(header, cache, position)
    if is_target_key then
        if reason ~= "expired" then
            replaced = value
        end
        on_evict = not rawequal(value, written) and on_evict
    elseif type(evicted_key) == "nil" then
        evicted_key = key
        evicted_value = value
    end
    if reason and on_evict then
        local ok, err = pcall(on_evict, key, value, reason)
        if not (ok or failed) then
            failed = true
            first_error = err
        end
    end

    if next_position and next_position > 0 then
        return deliver(header, cache, next_position, written, replaced, evicted_key, evicted_value, failed, first_error)
    elseif failed then
        error(first_error, 0)
    end
    return replaced, evicted_key, evicted_value
end

return { discard = discard, deliver = deliver, take = take }
