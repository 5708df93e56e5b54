-- Calls of `fetch` in coroutines that a spec steps through by hand.

local support = require "spec.support"

local M = {}

-- As the option `sleep`.
function M.sleep(seconds)
    coroutine.yield("sleeps", seconds)
end

-- Waits to be told what to do. Meanwhile the task's result is the key, or the array of keys, that it was given.
local function loader(keys)
    return coroutine.yield("loads", keys)()
end

local Task = {}
Task.__index = Task

-- `state` becomes "sleeps", "loads", "returned" or "threw", and `results` what goes with that.
function Task:resume(...)
    local all = support.pack(coroutine.resume(self.thread, ...))
    self.state = all[1] and all[2] or "threw"
    self.results = { support.unpack(all, all[1] and 3 or 2, all.n) }
    return self
end

-- Has the loader return these.
function Task:give(...)
    local results = support.pack(...)
    return self:resume(function() return support.unpack(results, 1, results.n) end)
end

function Task:throw(err)
    return self:resume(function() error(err, 0) end)
end

-- Runs `work` until it first yields. A load whose task has been collected is gone, so a spec must hold on to a
-- task that is only meant to be slow.
function M.start(work)
    local thread = coroutine.create(function() return "returned", work() end)
    return setmetatable({ thread = thread }, Task):resume()
end

function M.fetch(cache, key, own_loader)
    return M.start(function() return cache:fetch(key, own_loader or loader) end)
end

function M.fetch_many(cache, keys)
    return M.start(function() return cache:fetch_many(keys, loader) end)
end

-- Lua 5.1 cannot catch an error of a function that yields.
M.catches_throws = _VERSION ~= "Lua 5.1" or jit ~= nil

return M
