-- The `lru.Host` of nginx with the Lua module, which includes OpenResty.

local native = require "lru.native"
local requests = require "lru.host.nginx_requests"

local core = native.core
local ngx = assert(native.host "ngx")

-- The phases in which nginx does not let Lua code yield.
local PHASES_WITHOUT_YIELD = {
    init = true, init_worker = true, exit_worker = true, set = true, balancer = true,
    header_filter = true, body_filter = true, log = true, ssl_session_store = true,
}

-- `ngx.sleep` rounds down to whole milliseconds, and logs a warning if that gives zero.
local MIN_SLEEP_SECONDS = 0.001
-- How often the watcher looks for loads whose request has ended. Waiters poll at the same rate.
local WATCH_INTERVAL_SECONDS = 0.02
-- nginx drops a timer without telling us when too many are running. After this long, we start another.
local WATCHER_LOST_SECONDS = 1

local M = { current_request = requests.current, correct_place = requests.correct_place }

-- `ngx.sleep` sets its timer before it finds out that it cannot yield, and that timer would later wake the request
-- in the wrong place. So calling it under `pcall` is not a safe way to find out.
---@return boolean
function M.can_wait()
    local is_known, phase = pcall(ngx.get_phase)
    return is_known and not PHASES_WITHOUT_YIELD[phase] and core.luajit_is_yieldable() ~= false
end

---@param seconds number
local function sleep(seconds)
    ngx.sleep(math.max(seconds, MIN_SLEEP_SECONDS))
end

---@param sleep_option lru.Sleep|false|nil
---@return lru.Sleep|false|nil
function M.choose_sleep(sleep_option)
    -- `ngx.sleep` itself is replaced by the wrapper above, which never asks for less than a millisecond.
    return M.can_wait() and (sleep_option ~= ngx.sleep and sleep_option or sleep)
end

---@param task fun()
---@return any ok
---@return any err
function M.run_task(task)
    return ngx.timer.at(0, task)
end

-- The `check` function of each subject that is being watched.
---@type table<table, (fun(subject: table): boolean)?>
local watched = {}
-- The last time at which a watcher was started or was seen to run.
local watcher_seen_at = -math.huge

-- The watcher is one timer that sleeps in a loop. A chain of timers would not do, because after a reload the old
-- worker may no longer set a timer with a delay.
local function run_watcher()
    while next(watched) do
        ngx.sleep(WATCH_INTERVAL_SECONDS)
        watcher_seen_at = core.now()
        -- The survivors move to a new table, so that the table does not stay large after a burst of loads.
        local subjects = watched
        watched = {}
        for subject, check in pairs(subjects) do
            local is_checked, keeps_watching = pcall(check, subject)
            if is_checked and keeps_watching then
                watched[subject] = check
            end
        end
    end
    watcher_seen_at = -math.huge
end

---@param subject table
---@param check fun(subject: table): boolean
function M.watch(subject, check)
    watched[subject] = check
    local now = core.now()
    if now > watcher_seen_at + WATCHER_LOST_SECONDS then
        local is_called, is_started = pcall(ngx.timer.at, 0, run_watcher)
        if is_called and is_started then
            watcher_seen_at = now
        end
    end
end

---@param subject table
function M.unwatch(subject)
    watched[subject] = nil
end

return M
