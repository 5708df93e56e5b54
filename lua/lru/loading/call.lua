-- One key that `fetch` or `fetch_many` has missed: asking Rust what to do about it, and reporting its load.
--
-- This code can be interrupted between any two instructions, by HAProxy or by a finalizer. It is safe because it
-- changes nothing but its own call. Everything that callers share is changed by the steps, which are C functions
-- (src/lua/loading/steps.rs).
--
-- The files of this folder are:
--
--     single.lua, batch.lua    a miss of `fetch`, and the misses of `fetch_many`; start with single.lua
--     waiter.lua               sleeps and polls while another caller loads
--     background.lua           hands a reload to a background task
--     call.lua                 the calls into Rust that those have in common
--     protect.lua              `pcall` for code that may yield

local core = require "lru.native".core
local host = require "lru.host"

core.hide_file_in_errors()

-- The steps for one kind of cache. Each takes the cache first.
---@class lru.LoadSteps
---@field check fun(cache: any, key: any, loader: any)
---@field poll fun(cache: any, key: any, call: lru.Call, kind: integer): integer, any, number
---@field cancel_wait fun(cache: any, key: any, call: lru.Call, has_slept: boolean)
---@field running_loads fun(cache: any, key: any): lru.Call[]?
---@field abandon fun(cache: any, key: any, call: lru.Call)
---@field start fun(cache: any, key: any, call: lru.Call, is_timed: boolean)
---@field decline_stale fun(cache: any, key: any)
---@field finish fun(cache: any, key: any, result: any, ttl: any, call: lru.Call, how: integer, message: string?)
---@field fall_back fun(cache: any, key: any): any, boolean?
---@field settings fun(cache: any): lru.Sleep?, lru.TaskRunner? Returns the options `sleep` and `background`.
---@field copy? fun(cache: any, value: table): table Only a shared cache has it, so it also tells the kinds apart.

-- Its array items belong to Rust, and src/lua/loading/call.rs describes them.
---@class lru.Call
---@field [integer] any
---@field steps lru.LoadSteps
---@field cache any
---@field key any
---@field request any The result of `host.current_request` when its loader started, or false.
---@field reply? integer The answer to its latest poll, such as `WAIT`.
---@field value? any The value or error that came with that.
---@field seconds_left? number The time until `wait_timeout`, if the answer was `WAIT`.

local type = type
local pcall = pcall
local constants = core.loading
local THREAD = core.call_items.THREAD
local HAS_RETURNED = core.call_items.HAS_RETURNED
local TICKET = core.call_items.TICKET
local MAILBOX = core.call_items.MAILBOX

-- The items of a mailbox, as src/lua/loading/local.rs defines them.
local MAILBOX_HAS_FAILED = 1
local MAILBOX_RESULT = 2
local MAILBOX_HANDLE = 3

-- Stands for an error that has no text, and for a thrown nil or false, which callers would take for success.
local UNKNOWN_ERROR = "the loader failed"

local Call = {}

---@param steps lru.LoadSteps
---@param cache any
---@param key any
---@return lru.Call
function Call.new(steps, cache, key)
    -- The array items are THREAD, GROUP, LOAD_ID, START_TIME and HAS_RETURNED.
    return { false, false, 0, false, false, steps = steps, cache = cache, key = key, request = false }
end

-- Returns where a load is running, or nil if it is gone.
--
-- `core.locate` searches the load's coroutine for a function whose first parameter is the load, and skips only this
-- one. So in that coroutine, no function that leads here may take `load` first, or a lost load would seem to run.
---@param load lru.Call
---@return lru.Place?
local function locate(load)
    local place = core.locate(load)
    if place and place ~= "here" and load.request and host.correct_place then
        place = host.correct_place(load.request, load[THREAD], place)
    end
    return place
end

-- Looks at this Lua state's other loads of the key. It abandons those that are gone, and raises an error if the
-- caller is inside one, because it would then wait for itself.
---@param call lru.Call
local function check_running_loads(call)
    local enclosing_loads = 0
    for _, load in ipairs(call.steps.running_loads(call.cache, call.key) or {}) do
        local place = locate(load)
        if not place then
            call.steps.abandon(call.cache, call.key, load)
        elseif place == "active" then
            enclosing_loads = enclosing_loads + 1
        end
        -- An "active" load has resumed the running coroutine. One is allowed, because a loader may run a scheduler
        -- whose coroutines want the same key. Two of them, one inside the other, are a recursion.
        if (place == "here" and not load[HAS_RETURNED]) or enclosing_loads > 1 then
            core.fail "a loader must not fetch its own key"
        end
    end
end

-- Polls a key that others may be busy with, and leaves the answer in the call's fields.
---@param call lru.Call
---@param can_wait boolean
function Call.poll(call, can_wait)
    if not call[TICKET] then
        -- Rust fills these in. They are made here because making a table in the middle of a step could run a finalizer.
        call[TICKET] = { 0, 0, 0, 0 }
        call[MAILBOX] = { false, false, false }
    end
    check_running_loads(call)
    local kind = can_wait and constants.CAN_WAIT or constants.CANNOT_WAIT
    call.reply, call.value, call.seconds_left = call.steps.poll(call.cache, call.key, call, kind)
end

-- Other workers cannot see that a request has ended, so the host has this called while a shared load runs.
---@param load lru.Call
---@return boolean is_running
local function abandon_if_gone(load)
    if locate(load) then
        return true
    end
    load.steps.abandon(load.cache, load.key, load)
    return false
end

-- Tells the host that the running request is about to run this call's loader.
---@param call lru.Call
function Call.attach_to_request(call)
    if host.current_request then
        call.request = host.current_request() or false
        if host.watch and call.request and call.steps.copy then
            host.watch(call, abandon_if_gone)
        end
    end
end

-- An error reaches the other handles of a shared cache as text.
---@param err any
---@return string
local function message_of(err)
    local is_converted, message = pcall(tostring, err)
    return is_converted and type(message) == "string" and message or UNKNOWN_ERROR
end

-- Ends the call's load. `how` is one of the constants for `finish` in src/lua/loading/steps.rs.
---@param call lru.Call
---@param how integer
---@param result any The value or the error.
---@param ttl any
function Call.finish(call, how, result, ttl)
    local message = how == constants.FAILED and call.steps.copy and message_of(result) or nil
    if host.unwatch then
        host.unwatch(call)
    end
    call.steps.finish(call.cache, call.key, result, ttl, call, how, message)
end

-- Ends a load that has failed. Where the caller cannot wait, the loader may have failed for just that reason, so
-- nobody else is given the error.
---@param call lru.Call
---@param err any
function Call.fail(call, err)
    Call.finish(call, host.can_wait() and constants.FAILED or constants.FAILED_PRIVATELY, err or UNKNOWN_ERROR)
end

-- Returns what `fetch` gives for an error, which is the error with the old value if there is one.
---@param call lru.Call
---@param err any
---@return any value
---@return any err
---@return boolean? is_stale
function Call.results_of_error(call, err)
    local old, is_stale = call.steps.fall_back(call.cache, call.key)
    return old, err or UNKNOWN_ERROR, is_stale or nil
end

-- Returns what `fetch` gives for a reply that needs neither a load nor a wait.
---@param call lru.Call
---@param reply integer
---@param value any
---@return any value
---@return any err
---@return boolean? is_stale
function Call.results_of_reply(call, reply, value)
    local has_failed = reply == constants.FAIL
    if reply == constants.TIME_OUT then
        return nil, "timeout"
    elseif reply == constants.RETURN_STALE or reply == constants.RELOAD then
        return value, nil, true
    elseif reply == constants.READ_MAILBOX then
        local mailbox = call[MAILBOX]
        local loading_handle = mailbox[MAILBOX_HANDLE]
        has_failed = mailbox[MAILBOX_HAS_FAILED]
        value = mailbox[MAILBOX_RESULT]
        if has_failed and loading_handle ~= call.cache then
            value = message_of(value)
        elseif not has_failed and call.steps.copy and type(value) == "table" then
            value = call.steps.copy(call.cache, value)
        end
    end
    if has_failed then
        local old, err, is_stale = Call.results_of_error(call, value)
        return old, err, is_stale
    end
    return value
end

return Call
