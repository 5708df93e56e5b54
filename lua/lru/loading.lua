-- `get_or_set` and `fetch`, for either kind of cache. They are in Lua because a loader could not yield
-- across a C function.

local miss = require "lru.loading.miss"
local native = require "lru.native"

native.core.own_file()

---@alias lru.Loader fun(key: any, ...: any): any, any, number?

local type, select, new_call, pursue = type, select, miss.new_call, miss.pursue
-- LuaJIT's cdata may have any `__eq`. Elsewhere `type` is a call that a hit can do without.
local is_luajit = native.libraries.jit ~= nil

-- Adds the two methods, given `get`, `set` and `put`.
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
            return pursue(call, loader, count, extra)
        end
        local value, err, is_stale = pursue(call, loader, count, extra)
        return value, err, is_stale
    end
end
