-- The steps of `fetch` for an ordinary cache on LuaJIT, with a fast path for the commonest miss: one whose key is a
-- string or a number, and with which nobody else is busy. Everything else goes to the C functions.
--
-- This is the only Lua code that changes what callers share (src/lua/loading/local.rs). That is safe because
-- LuaJIT never suspends a coroutine by itself. A finalizer can still run between two statements here, and fetch the
-- same key. It then finds a load that Rust has recorded but Lua has not, and treats it as abandoned. At worst, the key
-- is loaded once more.

local slots = require "lru.jit.slots"
local core = require "lru.native".core

core.hide_file_in_errors()

local type = type
local caches = core.caches
local header_of = slots.header_of
local write = slots.write
local running_thread = core.running_thread
local c_poll = core.loads.poll
local c_finish = core.loads.finish

local default_clock = slots.entry_points "now"
local begin_number, begin_string = slots.entry_points "begin_load"
local store_number, store_string, store_object = slots.entry_points "store_load"
local finish_number, finish_string = slots.entry_points "finish_load"

local CLOCK = core.fields.clock
local LOCAL_LOADS = core.fields.local_loads
local GROUPS = core.local_loads_items.GROUPS
local MISSES_UNTIL_SWEEP = core.local_loads_items.MISSES_UNTIL_SWEEP
local THREAD = core.call_items.THREAD
local GROUP = core.call_items.GROUP
local LOAD_ID = core.call_items.LOAD_ID
local START_TIME = core.call_items.START_TIME
local HAS_RETURNED = core.call_items.HAS_RETURNED
local FIRST = core.loading.FIRST
local LOAD = core.loading.LOAD
local RETURNED = core.loading.RETURNED

-- Returns the cache's time, or nil if the fast path does not apply to this cache and key.
---@param cache lru.Cache
---@param key any
---@return number?
local function time_for_fast_path(cache, key)
    local fields = caches[cache]
    if not (fields and fields[LOCAL_LOADS] and (type(key) == "string" or type(key) == "number")) then
        return nil
    elseif not fields[CLOCK] then
        return (default_clock())
    end
    local now = fields[CLOCK]()
    -- The difference is NaN for a time that is not finite, which the C function refuses.
    return type(now) == "number" and now - now == 0 and now or nil
end

-- Begins a load on the fast path if nobody else is busy with the key, and returns whether it did.
---@param cache lru.Cache
---@param key any
---@param call lru.Call
---@return boolean
local function try_begin(cache, key, call)
    call[THREAD] = running_thread()
    local now = time_for_fast_path(cache, key)
    local local_loads = now and caches[cache][LOCAL_LOADS]
    if not local_loads or local_loads[MISSES_UNTIL_SWEEP] <= 1 or local_loads[GROUPS][key] then
        return false
    end
    local id
    if type(key) == "string" then
        id = begin_string(header_of(cache), #key, key, now)
    else
        id = begin_number(header_of(cache), key, nil, now)
    end
    if id < 0 then
        return false
    end
    call[LOAD_ID] = id
    call[START_TIME] = now
    local_loads[GROUPS][key] = local_loads[GROUPS][key] or call
    local_loads[MISSES_UNTIL_SWEEP] = local_loads[MISSES_UNTIL_SWEEP] - 1
    return true
end

-- Stores the loaded value and ends the load on the fast path, and returns whether it did.
---@param cache lru.Cache
---@param key any
---@param value any
---@param ttl any
---@param call lru.Call
---@return boolean
local function try_finish(cache, key, value, ttl, call)
    local now = type(value) ~= "nil" and time_for_fast_path(cache, key)
    local header = header_of(cache)
    -- A call that has a group may have waiters.
    if not (now and header) or call[GROUP]
        or write(header, cache, key, value, 0, ttl, call[LOAD_ID], store_number, store_string, store_object) ~= 0 then
        return false
    end
    call[HAS_RETURNED] = true
    if type(key) == "string" then
        finish_string(header, #key, key, now, call[LOAD_ID], call[START_TIME] or now)
    else
        finish_number(header, key, nil, now, call[LOAD_ID], call[START_TIME] or now)
    end
    local groups = caches[cache][LOCAL_LOADS][GROUPS]
    if groups[key] == call then
        groups[key] = nil
    end
    return true
end

local steps = {}
for name, step in pairs(core.loads) do
    steps[name] = step
end

---@param cache lru.Cache
---@param key any
---@param call lru.Call
---@param kind integer
---@return integer reply
---@return any value
---@return number? seconds_left
function steps.poll(cache, key, call, kind)
    if kind == FIRST and try_begin(cache, key, call) then
        return LOAD
    end
    return c_poll(cache, key, call, kind)
end

---@param cache lru.Cache
---@param key any
---@param result any
---@param ttl any
---@param call lru.Call
---@param how integer
function steps.finish(cache, key, result, ttl, call, how)
    if how ~= RETURNED or not try_finish(cache, key, result, ttl, call) then
        c_finish(cache, key, result, ttl, call, how)
    end
end

return steps
