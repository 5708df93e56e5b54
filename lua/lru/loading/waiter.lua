-- A caller that waits for the loads of others, by sleeping and polling in turn.

local Call = require "lru.loading.call"
local core = require "lru.native".core
local host = require "lru.host"
local try = require "lru.loading.protect".try

core.hide_file_in_errors()

local THREAD = core.call_items.THREAD
local HAS_RETURNED = core.call_items.HAS_RETURNED

-- The pause doubles from the first to the longest. So a quick load is noticed soon, and a slow one costs little.
-- The longest must stay far below `WAITER_LEASE_SECONDS` in src/core/loading/state.rs, or waiters would seem gone.
local FIRST_PAUSE_SECONDS = 0.001
local MAX_PAUSE_SECONDS = 0.02

---@class lru.Waiter
---@field sleep lru.Sleep|false|nil It is false or nil if the caller cannot sleep.
---@field private pause number The length of the next sleep, in seconds.
---@field private has_slept boolean
local Waiter = {}
Waiter.__index = Waiter

-- For each coroutine, its outermost load that has taken over from one that passed `load_timeout`.
--
-- Loaders that fetch each other's keys wait in a circle, until one of them takes over. If that load waited too, the
-- circle would close again. So nothing inside a takeover waits. It loads every key of the circle itself, soon
-- meets its own key, and ends with an error.
---@type table<thread, lru.Call?>
local takeovers = setmetatable({}, { __mode = "kv" })

---@param thread thread The running coroutine.
---@return boolean
local function is_inside_takeover(thread)
    local takeover = takeovers[thread]
    return takeover ~= nil and not takeover[HAS_RETURNED] and core.locate(takeover) == "here"
end

-- Must be called before the loader runs, if the poll replied `TAKE_OVER`.
---@param call lru.Call
function Waiter.note_takeover(call)
    if not is_inside_takeover(call[THREAD]) then
        takeovers[call[THREAD]] = call
    end
end

-- Makes a waiter for the running code, given any of its calls that has been told to wait.
---@param call lru.Call
---@return lru.Waiter
function Waiter.new(call)
    local sleep_option = call.steps.settings(call.cache)
    local sleep = not is_inside_takeover(call[THREAD]) and host.choose_sleep(sleep_option)
    return setmetatable({ sleep = sleep, pause = FIRST_PAUSE_SECONDS, has_slept = false }, Waiter)
end

-- Sleeps once, and polls each of these waiting calls. If it cannot sleep, they all stop waiting.
---@param calls lru.Call[]
function Waiter:sleep_and_poll(calls)
    local seconds = self.pause
    for _, call in ipairs(calls) do
        seconds = math.min(seconds, call.seconds_left or seconds)
    end
    -- A sleep that throws, for example because it cannot yield here, ends the wait too. Its error is dropped.
    local can_wait = self.sleep and try(self.sleep, seconds) or false
    for _, call in ipairs(calls) do
        if not can_wait then
            call.steps.cancel_wait(call.cache, call.key, call, self.has_slept)
        end
        Call.poll(call, can_wait)
    end
    self.has_slept = self.has_slept or can_wait
    self.pause = math.min(2 * self.pause, MAX_PAUSE_SECONDS)
end

return Waiter
