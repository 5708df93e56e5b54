-- Catching the errors of code that may yield.
--
-- `pcall` does that everywhere but on Lua 5.1, where a function under `pcall` cannot yield.

local native = require "lru.native"

local coroutines = native.libraries.coroutine or {}

if not native.core.is_lua51 or native.libraries.jit or not coroutines.running then
    return { try = pcall, catch = pcall }
end

local M = {}

-- Like `pcall`, but in a coroutine it lets an error pass, so that `work` can yield.
---@param work function
---@param ... any
---@return boolean ok
---@return any ...
function M.try(work, ...)
    if not coroutines.running() then
        return pcall(work, ...)
    end
    return true, work(...)
end

-- Passes on each yield of `thread`, until that ends.
---@param thread thread
---@param ok boolean
---@param ... any
---@return boolean ok
---@return any ...
local function relay(thread, ok, ...)
    if coroutines.status(thread) == "dead" then
        return ok, ...
    end
    return relay(thread, coroutines.resume(thread, coroutines.yield(...)))
end

-- Like `pcall`, and catches every error. The price is that `work` runs in a coroutine of its own.
---@param work function
---@param ... any
---@return boolean ok
---@return any ...
function M.catch(work, ...)
    if not coroutines.running() then
        return pcall(work, ...)
    end
    -- Lua 5.1 makes a coroutine only from a Lua function, and `work` may be any callable.
    local thread = coroutines.create(function(...) return work(...) end)
    return relay(thread, coroutines.resume(thread, ...))
end

return M
