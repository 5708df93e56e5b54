-- `get_or_set`, `fetch` and `fetch_many`, for either kind of cache. They are in Lua because a loader could not
-- yield across a C function. This file handles the hits, and hands the misses of the last two to lru/loading/.

local Batch = require "lru.loading.batch"
local Call = require "lru.loading.call"
local fetch_missing = require "lru.loading.single"
local native = require "lru.native"

native.core.hide_file_in_errors()

---@alias lru.Loader fun(key: any, ...: any): any, any, number?

local type, select = type, select
local new_call = Call.new
-- LuaJIT's cdata may have any `__eq`. Elsewhere `type` is a call that a hit can do without.
local is_luajit = native.libraries.jit ~= nil

-- Adds the three methods to a table that has `get`, `set` and `put`.
---@param methods table
---@param steps lru.LoadSteps
return function(methods, steps)
    local get, set, put, check = methods.get, methods.set, methods.put, steps.check

    ---@param key any
    ---@param loader lru.Loader
    ---@param ... any
    ---@return any value
    ---@return any err
    function methods:get_or_set(key, loader, ...)
        if type(loader) ~= "function" or not key or ((not is_luajit or type(key) == "number") and key ~= key) then
            check(self, key, loader)
        end
        local held = get(self, key)
        if held or held == false then
            return held
        end
        local value, err, ttl
        -- A trace that began inside this function cannot pass on `...`, even an empty one.
        if select("#", ...) == 0 then
            value, err, ttl = loader(key)
        else
            value, err, ttl = loader(key, ...)
        end
        if not value and value ~= false then
            return nil, err
        elseif ttl then
            put(self, key, value, ttl)
        else
            set(self, key, value)
        end
        return value
    end

    ---@param key any
    ---@param loader lru.Loader
    ---@param ... any
    ---@return any value
    ---@return any err
    ---@return boolean? is_stale
    function methods:fetch(key, loader, ...)
        if type(loader) ~= "function" or not key or ((not is_luajit or type(key) == "number") and key ~= key) then
            check(self, key, loader)
        end
        local held = get(self, key)
        if held or held == false then
            return held
        end
        local call, count, extra = new_call(steps, self, key), select("#", ...), ...
        if count > 1 then
            extra = { ... }
        end
        -- A trace that began below could not return from here. But Lua 5.1 would lose the caller's line.
        if is_luajit then
            return fetch_missing(call, loader, count, extra)
        end
        local value, err, is_stale = fetch_missing(call, loader, count, extra)
        return value, err, is_stale
    end

    ---@param keys any[]
    ---@param loader lru.BatchLoader
    ---@param ... any
    ---@return table values
    ---@return table? errors
    ---@return table? stale
    function methods:fetch_many(keys, loader, ...)
        check(self, true, loader)
        if type(keys) ~= "table" then
            native.core.fail("keys must be an array, got " .. type(keys))
        elseif #keys == 0 and next(keys) ~= nil then
            native.core.fail "keys must be an array, got a table with other keys"
        end
        local values = {}
        local is_missing = {}
        local calls = {}
        for index = 1, #keys do
            local key = keys[index]
            if not key or (type(key) == "number" and key ~= key) then
                check(self, key, loader)
            end
            if type(values[key]) == "nil" and not is_missing[key] then
                local held = get(self, key)
                if held or held == false then
                    values[key] = held
                else
                    is_missing[key] = true
                    calls[#calls + 1] = new_call(steps, self, key)
                end
            end
        end
        if not calls[1] then
            return values
        end
        local batch = Batch.new(values, loader, ...)
        batch:resolve(calls)
        return values, batch.errors, batch.stale
    end
end
