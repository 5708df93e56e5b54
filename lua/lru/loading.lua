-- The methods that call a loader on a miss: `get_or_set`, `fetch` and `fetch_many`. In-process caches and shared
-- caches both use them.
--
-- They are written in Lua because a loader may yield, which it could not do across a C function. This file handles
-- the hits and all of `get_or_set`. The misses of `fetch` and `fetch_many` must be coordinated with other callers,
-- which is the job of lru/loading/.
--
-- A hit should cost little more than `get`. So each method has its own inline test for a bad key (nil or NaN) or a
-- bad loader, and calls the full check in Rust only when that test finds something suspicious.

local Batch = require "lru.loading.batch"
local Call = require "lru.loading.call"
local fetch_missing = require "lru.loading.single"
local native = require "lru.native"

native.core.hide_file_in_errors()

---@alias lru.Loader fun(key: any, ...: any): any, any, number?

local type = type
local select = select
local new_call = Call.new

-- The test for NaN is `key ~= key`. On LuaJIT that could call the `__eq` of a cdata key, so the key's type is
-- tested first. Other versions of Lua skip that call of `type`, which would slow down every hit.
local is_luajit = native.libraries.jit ~= nil

-- Adds the three methods to a table that has `get`, `set` and `put`.
---@param methods table
---@param steps lru.LoadSteps
return function(methods, steps)
    local get = methods.get
    local set = methods.set
    local put = methods.put
    local check_arguments = steps.check

    -- Returns the cached value, or calls the loader and stores its result. Concurrent misses each call the loader.
    ---@param key any
    ---@param loader lru.Loader
    ---@param ... any
    ---@return any value
    ---@return any err
    function methods:get_or_set(key, loader, ...)
        if type(loader) ~= "function" or not key or ((not is_luajit or type(key) == "number") and key ~= key) then
            check_arguments(self, key, loader)
        end
        local cached = get(self, key)
        if cached or cached == false then
            return cached
        end
        local value, err, ttl
        -- A LuaJIT trace that began inside this function cannot pass on `...`, even if it is empty.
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

    -- Like `get_or_set`, but concurrent misses of a key share one load, and a stale value may be returned.
    ---@param key any
    ---@param loader lru.Loader
    ---@param ... any
    ---@return any value
    ---@return any err
    ---@return boolean? is_stale
    function methods:fetch(key, loader, ...)
        if type(loader) ~= "function" or not key or ((not is_luajit or type(key) == "number") and key ~= key) then
            check_arguments(self, key, loader)
        end
        local cached = get(self, key)
        if cached or cached == false then
            return cached
        end
        local call = new_call(steps, self, key)
        -- `extra` is the loader's one further argument, or a table of them if there are several.
        local count = select("#", ...)
        local extra = ...
        if count > 1 then
            extra = { ... }
        end
        -- LuaJIT needs a tail call, because a trace that began in `fetch_missing` could not return through this
        -- vararg function. Lua 5.1 must not have one, because errors would lose the caller's line.
        if is_luajit then
            return fetch_missing(call, loader, count, extra)
        end
        local value, err, is_stale = fetch_missing(call, loader, count, extra)
        return value, err, is_stale
    end

    -- Like `fetch` for an array of keys, with a loader that takes many keys at once. The results are tables by key.
    ---@param keys any[]
    ---@param loader lru.BatchLoader
    ---@param ... any
    ---@return table values
    ---@return table? errors
    ---@return table? stale
    function methods:fetch_many(keys, loader, ...)
        -- `true` stands in for a valid key, so that only the cache and the loader are checked.
        check_arguments(self, true, loader)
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
                check_arguments(self, key, loader)
            end
            -- A key that is listed twice is looked up once.
            if type(values[key]) == "nil" and not is_missing[key] then
                local cached = get(self, key)
                if cached or cached == false then
                    values[key] = cached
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
