-- The `lru.Host` of HAProxy.

local native = require "lru.native"
local plain = require "lru.host.plain"

local haproxy = assert(native.host "core")

-- HAProxy runs a few hundred tasks in one turn of its event loop. After this many yields a new task has had its turn.
local MAX_PROBE_YIELDS = 1000

local M = { can_wait = plain.can_wait }

---@param task fun()
function M.run_task(task)
    native.core.register_haproxy_task(haproxy.register_task, task)
end

-- The state of the latest probe task. Callers that probe at the same time share one task.
---@type { has_run: boolean }
local latest_probe = { has_run = true }

-- HAProxy aborts a sample fetch or a converter that sleeps, and has no call to ask whether it would. But in
-- those places it ignores a plain yield, so we yield and look whether another task has had a turn.
---@return boolean
local function can_sleep()
    local probe = latest_probe
    if probe.has_run then
        probe = { has_run = false } --[[@as { has_run: boolean }]]
        M.run_task(function() probe.has_run = true end)
        latest_probe = probe
    end
    for _ = 1, MAX_PROBE_YIELDS do
        haproxy.yield()
        if probe.has_run then
            return true
        end
    end
    return false
end

---@param seconds number
local function sleep(seconds)
    haproxy.msleep(math.ceil(seconds * 1000))
end

---@param sleep_option lru.Sleep|false|nil
---@return lru.Sleep|false|nil
function M.choose_sleep(sleep_option)
    if not native.libraries.coroutine.isyieldable() then
        return plain.choose_sleep(sleep_option)
    end
    return can_sleep() and (sleep_option or sleep)
end

return M
