-- The adapter for the program that Lua is running in.
--
-- Hosts differ in how a caller sleeps, where it may yield, how a task is started, and how one can tell that a
-- request has ended. `fetch` asks all of that through one `lru.Host`, which is chosen once, here.
-- To support another host, add a file to host/, a branch below, and the new module to the rockspec.

local native = require "lru.native"

---@alias lru.Sleep fun(seconds: number)
---@alias lru.TaskRunner fun(task: fun()): any, any

-- Where a load is, as `locate` in src/lua/loading/call.rs describes it.
---@alias lru.Place "here"|"active"|"suspended"

---@class lru.Host
-- Whether the running code may wait for anything, either by yielding or by blocking.
---@field can_wait fun(): boolean
-- Returns the function that the running code may sleep with: the option `sleep`, or else the host's default.
-- It returns false or nil if there is neither, or if the running code must not sleep.
---@field choose_sleep fun(sleep_option: lru.Sleep|false|nil): lru.Sleep|false|nil
-- Arranges for a task to run outside the current request. This is what `background = true` stands for.
---@field run_task? lru.TaskRunner
-- Returns a value that stands for the request or fiber that is about to run a loader.
---@field current_request? fun(): any
-- Corrects the place of a load that is not in the running coroutine, by what the host knows of its request.
-- Nil means that the load is gone.
---@field correct_place? fun(request: any, thread: thread, place: lru.Place): lru.Place?
-- Calls `check` from a timer, until that returns false or `unwatch` is called with the same `subject`. This is how a
-- load of a shared cache is given up when its request ends, which waiters in other workers cannot see.
---@field watch? fun(subject: table, check: fun(subject: table): boolean)
---@field unwatch? fun(subject: table)

local ngx = native.host "ngx"
local haproxy = native.host "core"

---@type lru.Host
local host
if ngx and ngx.sleep and ngx.get_phase then
    host = require "lru.host.nginx"
elseif haproxy and haproxy.msleep and haproxy.register_task then
    host = require "lru.host.haproxy"
elseif rawget(_G, "_TARANTOOL") then
    host = require "lru.host.tarantool"
else
    host = require "lru.host.plain"
end

native.core.set_task_runner(host.run_task or false)

return host
