-- A `fetch` that has missed. src/cache/load.rs draws the life of a load, and decides every turn. This file
-- does what may yield, and hands each outcome to the waiters of this Lua state.

local Board = require "lru.loading.board"
local core = require "lru.native".core
local presence = require "lru.loading.presence"
local waiting = require "lru.loading.waiting"

core.own_file()

-- The events of a load, on either kind of cache. Each takes the cache first.
---@class lru.LoadSteps
---@field check fun(cache: any, key: any, loader: any) Refuses a load that could not store.
---@field take_turn fun(cache: any, key: any, call: lru.Call, can_wait: boolean, newest: number, failed: number): ...
---@field end_wait fun(cache: any, key: any, call: lru.Call, has_slept: boolean)
---@field store fun(cache: any, key: any, value: any, ttl: any, id: number): boolean? Whether it had to give up.
---@field end_load fun(cache: any, key: any, id: number, ending: integer, own_waiters: integer, told: any): boolean
---@field fall_back fun(cache: any, key: any): any, boolean?
---@field board_of fun(cache: any): lru.Board
---@field settings fun(cache: any): any, number, any Its `sleep`, `error_ttl` and `clock`.
---@field sweep? fun(...: any): number Only an ordinary cache has it, and only a shared one the rest.
---@field lose_load? fun(cache: any, key: any, id: number)
---@field copy? fun(cache: any, value: table): table

-- Its first items are Rust's: see src/binding/runtime/calls.rs.
---@class lru.Call
---@field [integer] any
---@field steps lru.LoadSteps
---@field cache any
---@field key any
---@field peers lru.Calls|false
---@field id number Once it loads.
---@field has_returned boolean Its loader has.
---@field request? table
---@field request_slot? any
---@field outcome? { has_failed: boolean, result: any } Once it has been told.

local type, pairs, pcall, error, min, try = type, pairs, pcall, error, math.min, waiting.try
local calls, unpack = core.calls, table.unpack or unpack
local RETURN, RETURN_STALE, FAIL, WAIT, TIME_OUT = calls.RETURN, calls.RETURN_STALE, calls.FAIL, calls.WAIT,
    calls.TIME_OUT
local FIRST_PAUSE, LONGEST_PAUSE = 0.001, 0.02

-- The loads that began because another was overdue. That one may be waiting, by way of others, for a load
-- that this one is inside. So whatever they fetch does not wait, and soon meets its own key if it is so.
---@type lru.Calls
local takeovers = setmetatable({}, { __mode = "k" })

---@return boolean
local function is_inside_takeover()
    for call in pairs(takeovers) do
        if core.locate(call) == "here" then
            return true
        end
    end
    return false
end

-- What other handles of a shared cache get of an error.
---@param err any
---@return string
local function text_of(err)
    local is_text, text = pcall(tostring, err)
    return is_text and type(text) == "string" and text or "the loader failed"
end

---@param call lru.Call
---@param err any
---@return any value
---@return any err
---@return boolean? is_stale
local function fail(call, err)
    local old, is_stale = call.steps.fall_back(call.cache, call.key)
    return old, err, is_stale or nil
end

---@param call lru.Call
---@param waiters lru.Calls
---@param has_failed boolean
---@param result any The value or the error.
---@return integer count
local function tell(call, waiters, has_failed, result)
    -- Copying may run a finalizer that joins them.
    local all, copy = {}, type(result) == "table" and not has_failed and call.steps.copy
    for waiter in pairs(waiters) do
        all[#all + 1] = waiter
    end
    for _, waiter in ipairs(all) do
        if not waiter.outcome and waiter[calls.FIRST_LOAD] <= call.id then
            local is_sound, own = true, result
            if copy then
                is_sound, own = pcall(copy, call.cache, result)
            elseif has_failed and waiter.cache ~= call.cache then
                own = text_of(result)
            end
            waiter.outcome = { has_failed = has_failed or not is_sound, result = own }
        end
    end
    return #all
end

---@param call lru.Call
local function lose(call)
    (call.steps.lose_load --[[@as function]])(call.cache, call.key, call.id)
end

-- Tells, stores and ends a load. An error of storing comes out once the load has ended.
---@param call lru.Call
---@param board lru.Board
---@param has_failed boolean
---@param result any
---@param ttl any
local function finish(call, board, has_failed, result, ttl)
    local steps, cache, key, id = call.steps, call.cache, call.key, call.id
    local waiters = board.waiting[key]
    local own_waiters = waiters and tell(call, waiters, has_failed, result) or 0
    ---@type boolean, any
    local is_sound, is_unstored = true, false
    local ending, told = calls.FAILED, result
    if not has_failed then
        is_sound, is_unstored = pcall(steps.store, cache, key, result, ttl, id)
        ending = is_sound and is_unstored and calls.UNSTORED or calls.DONE
    elseif steps.copy then
        told = text_of(result)
    end
    if steps.end_load(cache, key, id, ending, own_waiters, told) then
        local _, error_ttl, clock = steps.settings(cache)
        board:remember(key, { id = id, err = result, cache = cache }, error_ttl, clock)
    end
    Board.leave(board.loading, call)
    if call.request then
        presence.watch(call, nil)
    end
    if not is_sound then
        error(is_unstored, 0)
    end
end

---@param call lru.Call
---@param board lru.Board
---@param loader lru.Loader
---@param count integer
---@param extra any
---@return any value
---@return any err
---@return boolean? is_stale
local function load(call, board, loader, count, extra)
    call.request = presence.request()
    Board.join(board.loading, call)
    if call.request and call.steps.lose_load then
        presence.watch(call, lose)
    end
    local ok, value, err, ttl
    if count == 0 then
        ok, value, err, ttl = try(loader, call.key)
    elseif count == 1 then
        ok, value, err, ttl = try(loader, call.key, extra)
    else
        ok, value, err, ttl = try(loader, call.key, unpack(extra, 1, count))
    end
    call.has_returned = true
    if ok and not err then
        finish(call, board, false, value, ttl)
        return value
    elseif not ok then
        err = value
    end
    finish(call, board, true, err)
    local old, _, is_stale = fail(call, err)
    if not ok and type(old) == "nil" then
        error(err, 0)
    end
    return old, err, is_stale
end

---@param call lru.Call
---@param board lru.Board
---@param can_wait boolean
---@return integer step
---@return number number
---@return any result The value or the error.
local function take_turn(call, board, can_wait)
    local cache, key = call.cache, call.key
    local failure = board:failure_of(key)
    local step, number, result = call.steps.take_turn(cache, key, call, can_wait, board:newest_running(key),
        failure and failure.id or 0)
    if step == FAIL and failure and failure.id == number and failure.cache == cache then
        result = failure.err
    end
    return step, number, result
end

-- Sleeps and takes turns until one is not to wait. An outcome that it is told counts as a turn.
---@param call lru.Call
---@param board lru.Board
---@param seconds number
---@return integer step
---@return number number
---@return any result
local function wait(call, board, seconds)
    local steps, cache, key = call.steps, call.cache, call.key
    local pause, sleep = FIRST_PAUSE, nil
    while true do
        local has_slept = call.peers and true
        if not has_slept then
            Board.join(board.waiting, call)
            sleep = not is_inside_takeover() and waiting.sleeper((steps.settings(cache)))
        end
        local can_wait = sleep and try(sleep, min(pause, seconds)) or false
        local outcome = call.outcome
        if outcome or not (can_wait or has_slept) then
            steps.end_wait(cache, key, call, can_wait or has_slept)
        end
        if outcome then
            return outcome.has_failed and FAIL or RETURN, 0, outcome.result
        end
        local step, number, result = take_turn(call, board, can_wait)
        if step ~= WAIT then
            return step, number, result
        end
        pause, seconds = min(2 * pause, LONGEST_PAUSE), number
    end
end

-- `core.locate` finds a call as the first argument of this function, so it makes no tail call. A load that
-- need not wait meets neither a loop nor `...`, either of which would abort the caller's trace on LuaJIT.
---@param call lru.Call
---@param loader lru.Loader
---@param count integer Of the loader's further arguments.
---@param extra any The only one, or else a table of them.
---@return any value
---@return any err
---@return boolean? is_stale
local function pursue(call, loader, count, extra)
    local steps = call.steps
    local board = steps.board_of(call.cache)
    if steps.sweep then
        board:count_miss(call.cache, steps.sweep)
    end
    local step, number, result = take_turn(call, board, true)
    if step == WAIT then
        step, number, result = wait(call, board, number)
    end
    Board.leave(board.waiting, call)
    local value, err, is_stale
    if step == RETURN or step == RETURN_STALE then
        value, is_stale = result, step == RETURN_STALE or nil
    elseif step == FAIL then
        value, err, is_stale = fail(call, result)
    elseif step == TIME_OUT then
        err = "timeout"
    else
        call.id = number
        if step == calls.TAKE_OVER then
            takeovers[call] = true
        end
        value, err, is_stale = load(call, board, loader, count, extra)
    end
    return value, err, is_stale
end

---@param steps lru.LoadSteps
---@param cache any
---@param key any
---@return lru.Call
local function new_call(steps, cache, key)
    return { false, 0, 0, 0, 0, steps = steps, cache = cache, key = key, peers = false, id = 0, has_returned = false }
end

return { new_call = new_call, pursue = pursue }
