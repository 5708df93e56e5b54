-- The driver for nginx, where the listener runs in the background and a `get` that hits does no I/O.
--
-- A cosocket belongs to the request or timer that made it. So each of the listener's connections lives in one timer,
-- which sets the next timer when the connection fails. The timer runs three light threads, until one of them ends:
--
--     read_invalidations     applies what Redis sends
--     send_heartbeats        sends the pings, and starts the server checks
--     wait_until_unwanted    ends when the near cache is closed or collected, or the worker is exiting
--
-- The price is one of nginx's `lua_max_running_timers` in each worker, and a second one during a server check.

local native = require "lru.native"
local Pool = require "lru.redis.nginx_pool"

---@class lru.RedisNginxDriver: lru.RedisDriver
---@field package listener lru.RedisListener
---@field package pool lru.RedisNginxPool
---@field package owner table A weak array that holds the near cache, so that the timer does not keep it alive.
---@field package is_running boolean Whether the listener's timer is running.
---@field package is_stopped boolean
---@field package timer_due_at number When the timer that was set last is due, on the default clock.
---@field package check_error any Why the latest server check failed, if it did.
---@field package logged string[] The reasons that have been logged since the listener last worked.
local Driver = {}
Driver.__index = Driver

---@type any
local ngx = native.host "ngx"
-- Timers are set by the default clock. `listener.now` may be the user's.
local default_clock = native.core.now

-- Seconds after which a timer that is due but has not run is set again. When nginx has no room for a timer, it
-- drops it and tells only its log. A timer that was merely late does no harm, because only one of them will listen.
local TIMER_GRACE_SECONDS = 1

-- The longest sleep, in seconds. It bounds how long the listener delays a worker that is exiting.
local MAX_SLEEP_SECONDS = 0.25

-- The shortest sleep, in seconds. nginx counts in whole milliseconds.
local MIN_SLEEP_SECONDS = 0.001

-- How often the heartbeat wakes, as a fraction of `max_silence`. It is a quarter of the time between pings.
local HEARTBEAT_INTERVAL_FRACTION = 1 / 12

-- How many bytes of invalidations are read before other requests get a turn. It is about what Linux lets a socket
-- buffer grow to. So one turn takes in all that has arrived, but an endless flood cannot hold the worker.
local MAX_BYTES_PER_TURN = 4 * 1024 * 1024

-- How many pings in a row may find the listener untrusted before that is logged. These span two `max_silence`.
-- Pings are counted rather than seconds, so that one stall of the worker is not reported as a fault of Redis.
local MAX_UNTRUSTED_PINGS = 6

-- How many different reasons are logged in one outage. It bounds the log if an error's text changes each time.
local MAX_LOGGED_REASONS = 8

local LOG_PREFIX = "lru.redis: not listening: "
local LONG_AGO = -math.huge

---@param listener lru.RedisListener
---@param connect fun(): any, any
---@param owner table The near cache.
---@return lru.RedisNginxDriver
function Driver.new(listener, connect, owner)
    return setmetatable({
        listener = listener,
        pool = Pool.new(listener, connect),
        owner = setmetatable({ owner }, { __mode = "v" }),
        is_running = false,
        is_stopped = false,
        timer_due_at = LONG_AGO,
        logged = {},
    }, Driver)
end

-- Logs at error level why the listener does not work, unless that reason has already been logged in this outage.
---@param driver lru.RedisNginxDriver
---@param err any
local function log_once(driver, err)
    local reason = tostring(err)
    for _, logged in ipairs(driver.logged) do
        if logged == reason then
            return
        end
    end
    if #driver.logged < MAX_LOGGED_REASONS then
        table.insert(driver.logged, reason)
        ngx.log(ngx.ERR, LOG_PREFIX, reason)
    end
end

---@param driver lru.RedisNginxDriver
---@return boolean
local function is_wanted(driver)
    return driver.owner[1] ~= nil and not driver.is_stopped and not ngx.worker.exiting()
end

---@param driver lru.RedisNginxDriver
local function wait_until_unwanted(driver)
    while is_wanted(driver) do
        ngx.sleep(MAX_SLEEP_SECONDS)
    end
end

-- Runs each task in a light thread, until one of them ends or the listener is no longer wanted.
---@param driver lru.RedisNginxDriver
---@param ... fun(driver: lru.RedisNginxDriver)
---@return boolean ok It is false if the task that ended threw an error.
---@return any err
local function race(driver, ...)
    local threads = {}
    for index, task in ipairs { wait_until_unwanted, ... } do
        -- nginx would log an error that escaped from the thread.
        threads[index] = ngx.thread.spawn(function() return pcall(task, driver) end)
    end
    local _, ok, err = ngx.thread.wait((unpack or table.unpack)(threads))
    for _, thread in ipairs(threads) do
        ngx.thread.kill(thread)
    end
    return ok, err
end

---@param driver lru.RedisNginxDriver
local function subscribe(driver)
    driver.check_error = nil
    driver.listener:open(driver.pool:open_dedicated())
end

---@param driver lru.RedisNginxDriver
local function read_invalidations(driver)
    local listener = driver.listener
    -- nginx logs each timeout. This one is so long that the heartbeat notices a silence first.
    local timeout = 2 * listener.max_silence + 1
    while true do
        -- A read yields only if it finds no input.
        local total_bytes = 0
        while total_bytes < MAX_BYTES_PER_TURN do
            total_bytes = total_bytes + listener:receive(timeout)
        end
        ngx.sleep(MIN_SLEEP_SECONDS)
    end
end

---@param driver lru.RedisNginxDriver
local function check_server(driver)
    local probe = driver.pool:open_dedicated()
    driver.listener:check_server(probe)
    probe:close()
end

-- Each server check has a timer of its own, because nginx frees a connection's memory only when its timer ends.
-- A check that fails leaves the listener connected, so that the cache survives if a later one succeeds.
---@param _ boolean
---@param driver lru.RedisNginxDriver
local function on_check_timer(_, driver)
    local _, err = race(driver, check_server)
    driver.check_error = err
end

---@param driver lru.RedisNginxDriver
local function send_heartbeats(driver)
    local listener = driver.listener
    local ideal_interval = HEARTBEAT_INTERVAL_FRACTION * listener.max_silence
    local interval = math.max(MIN_SLEEP_SECONDS, math.min(MAX_SLEEP_SECONDS, ideal_interval))
    -- The pings that have been sent since this loop last saw the listener trusted.
    local untrusted_pings = 0
    listener:ping()
    while not listener.has_moved do
        ngx.sleep(interval)
        listener:check_ping_deadline()
        if listener:is_trusted() and (untrusted_pings > 0 or #driver.logged > 0) then
            untrusted_pings = 0
            driver.logged = {}
        end

        if not listener.ping_sent_at and listener.now() >= listener.next_ping_at then
            untrusted_pings = untrusted_pings + 1
            if untrusted_pings > MAX_UNTRUSTED_PINGS then
                listener.err = "cannot check the server: " .. tostring(driver.check_error or "no answer in max_silence")
                log_once(driver, listener.err)
            end
            local is_set, err = ngx.timer.at(0, on_check_timer, driver)
            if not is_set then
                driver.check_error = err
            end
            listener:ping()
        end
    end
    error("connect leads to another server now", 0)
end

-- Runs the listener for the life of one connection.
---@param driver lru.RedisNginxDriver
---@return boolean should_retry
local function run_listener(driver)
    local listener = driver.listener
    local ok, err = race(driver, subscribe)
    if ok and is_wanted(driver) then
        ok, err = race(driver, read_invalidations, send_heartbeats)
    end
    if ok then
        -- The other two tasks end only by throwing, so the listener is no longer wanted.
        listener:close()
        return false
    end

    if listener.was_trusted then
        -- To lose a connection that worked is routine. It becomes an error if the next attempt fails too.
        driver.logged = {}
        ngx.log(ngx.WARN, LOG_PREFIX, tostring(err))
    else
        log_once(driver, err)
    end
    listener:fail(err)
    return true
end

-- Sets a timer that runs the listener.
---@param driver lru.RedisNginxDriver
---@param delay number Seconds.
local function schedule(driver, delay)
    ---@param is_exiting boolean
    local function on_timer(is_exiting)
        if is_exiting or driver.is_running or not is_wanted(driver) then
            return
        end
        driver.is_running = true
        local should_retry = run_listener(driver)
        driver.is_running = false
        if should_retry then
            schedule(driver, math.max(MIN_SLEEP_SECONDS, driver.listener.retry_at - driver.listener.now()))
        end
    end

    -- This throws in a phase that has no timers, such as init_by_lua. The next `poll` then tries again.
    local is_allowed, is_set, err = pcall(ngx.timer.at, delay, on_timer)
    driver.timer_due_at = is_allowed and is_set and default_clock() + delay or LONG_AGO
    if is_allowed and not is_set and is_wanted(driver) then
        driver.listener.err = "cannot set a timer: " .. tostring(err)
        log_once(driver, driver.listener.err)
    end
end

function Driver:poll()
    if not self.is_running and not self.is_stopped and default_clock() > self.timer_due_at + TIMER_GRACE_SECONDS then
        schedule(self, 0)
    end
end

---@param commands lru.RedisCommand[]
---@return any[] replies
function Driver:execute(commands)
    return self.pool:execute(commands)
end

-- Only the timer may close its connection. It does so within `MAX_SLEEP_SECONDS`.
function Driver:stop()
    self.is_stopped = true
    self.pool:stop_verifying()
end

return Driver
