-- `get_or_set` and `fetch`, for either kind of cache. They are in Lua because a loader could not yield
-- across a C function. Rust decides who loads, who waits and what is stored; see src/cache/load.rs.

local core = require "lru.native".core
local waiting = require "lru.waiting"

core.own_file()

---@alias lru.Loader fun(key: any, ...: any): any, any, number?

---@class lru.LoadSteps
---@field check fun(cache: any, key: any, loader: any)
---@field begin fun(cache: any, key: any, can_wait: boolean, awaited: number?): string, number, any, any
---@field store fun(cache: any, key: any, value: any, ttl: any, id: number): boolean?
---@field finish fun(cache: any, key: any, id: number, has_failed: boolean, value: any, err: any)
---@field count_wait fun(cache: any, does_wait: boolean)
---@field sleep_of fun(cache: any): any
---@field copies? boolean Each caller is to get a value of its own.

-- One load, as this Lua state sees it. Only its caller and its waiters keep it alive.
---@class lru.Flight
---@field key any
---@field is_done? boolean
---@field value? any
---@field err? any

local type, select, pcall, error, rawequal, setmetatable = type, select, pcall, error, rawequal, setmetatable
local try, min = waiting.try, math.min
local FIRST_PAUSE, LONGEST_PAUSE = 0.001, 0.02
local WEAK_VALUES = { __mode = "v" }

---@type table<any, table<number, lru.Flight?>?>
local flights_of = setmetatable({}, { __mode = "k" })

-- The flight comes first for `core.is_inside`, which finds a loader that fetches its own key.
---@param flight lru.Flight
---@param steps lru.LoadSteps
---@param cache any
---@param id number
---@param old any
---@param loader lru.Loader
---@param ... any
---@return any value
---@return any err
---@return boolean? is_stale
local function run(flight, steps, cache, id, old, loader, ...)
    local key = flight.key
    local ok, value, err, ttl = try(loader, key, ...)
    if not ok then
        err = value
    end
    local has_failed = not ok or not not err
    if has_failed then
        value = nil
    else
        err = nil
    end

    flight.value, flight.err, flight.is_done = value, err, not steps.copies
    ---@type boolean, any
    local is_sound, is_stored = true, false
    if type(value) ~= "nil" then
        is_sound, is_stored = pcall(steps.store, cache, key, value, ttl, id)
    end
    if not (is_sound and is_stored) then
        flight.is_done = true
        steps.finish(cache, key, id, has_failed, value, err)
    end

    if not is_sound then
        error(is_stored, 0)
    elseif has_failed and type(old) ~= "nil" then
        return old, err, true
    elseif not ok then
        error(err, 0)
    end
    return value, err
end

---@param steps lru.LoadSteps
---@param cache any
---@param key any
---@param loader lru.Loader
---@param ... any
---@return any value
---@return any err
---@return boolean? is_stale
local function load_or_wait(steps, cache, key, loader, ...)
    if not flights_of[cache] then
        local new = setmetatable({}, WEAK_VALUES)
        flights_of[cache] = flights_of[cache] or new
    end
    local flights = flights_of[cache] --[[@as table<number, lru.Flight?>]]
    local can_wait, pause, sleep, awaited = true, FIRST_PAUSE, nil, nil
    while true do
        local turn, id, value, err = steps.begin(cache, key, can_wait, awaited)
        if turn == "hit" then
            return value, err
        elseif turn == "load" then
            local flight = { key = key }
            flights[id] = flight
            local loaded, failure, is_stale = run(flight, steps, cache, id, value, loader, ...)
            return loaded, failure, is_stale
        end

        -- Rust knows a string only by its hash.
        local flight = flights[id]
        flight = flight and rawequal(flight.key, key) and flight or nil
        if flight and id ~= awaited and core.is_inside(flight) then
            core.fail "a loader must not fetch its own key"
        elseif turn == "stale" then
            return value, nil, true
        end

        if not awaited then
            sleep = waiting.sleeper(steps.sleep_of(cache))
            steps.count_wait(cache, true)
        end
        can_wait = sleep and try(sleep, pause) or false
        if not (can_wait or awaited) then
            steps.count_wait(cache, false)
        end
        if flight and flight.is_done then
            return flight.value, flight.err
        end
        awaited, pause = id, min(2 * pause, LONGEST_PAUSE)
    end
end

-- Adds the two methods, given `get` and `put`.
---@param methods table
---@param steps lru.LoadSteps
return function(methods, steps)
    local get, put, check = methods.get, methods.put, steps.check

    ---@param cache any
    ---@param key any
    ---@param loader any
    ---@return any
    local function checked_get(cache, key, loader)
        local key_type = type(key)
        if type(loader) ~= "function" or key_type == "nil" or (key_type == "number" and key ~= key) then
            check(cache, key, loader)
        end
        return (get(cache, key))
    end

    ---@param key any
    ---@param loader lru.Loader
    ---@param ... any
    ---@return any value
    ---@return any err
    function methods:get_or_set(key, loader, ...)
        -- `type`, because a null pointer equals nil on LuaJIT.
        local held = checked_get(self, key, loader)
        if type(held) ~= "nil" then
            return held
        end
        local value, err, ttl
        -- A trace that began inside this function cannot pass on `...`, even an empty one.
        if select("#", ...) == 0 then
            value, err, ttl = loader(key)
        else
            value, err, ttl = loader(key, ...)
        end
        if type(value) == "nil" then
            return nil, err
        end
        put(self, key, value, ttl)
        return value
    end

    ---@param key any
    ---@param loader lru.Loader
    ---@param ... any
    ---@return any value
    ---@return any err
    ---@return boolean? is_stale
    function methods:fetch(key, loader, ...)
        local held = checked_get(self, key, loader)
        if type(held) ~= "nil" then
            return held
        end
        local value, err, is_stale = load_or_wait(steps, self, key, loader, ...)
        return value, err, is_stale
    end
end
