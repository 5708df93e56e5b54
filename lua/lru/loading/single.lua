-- A call of `fetch` that has missed. It waits, loads or schedules a reload, as Rust tells it to.

local Call = require "lru.loading.call"
local Waiter = require "lru.loading.waiter"
local core = require "lru.native".core
local protect = require "lru.loading.protect"
local schedule = require "lru.loading.background"

core.hide_file_in_errors()

local type = type
local error = error
local try = protect.try
local unpack = table.unpack or unpack
local constants = core.loading
local FIRST = constants.FIRST
local LOAD = constants.LOAD
local RETURNED = constants.RETURNED

-- The arguments that the loader gets after the key are passed around as `count` and `extra`, because on LuaJIT
-- passing on `...` would abort the caller's trace. `count` is their number. If it is 1, `extra` is the argument
-- itself. If it is more, `extra` is an array of them.

-- Runs the loader and ends its load. Returns the results of `fetch`.
---@param call lru.Call
---@param loader lru.Loader
---@param count integer
---@param extra any
---@return any value
---@return any err
---@return boolean? is_stale
local function load(call, loader, count, extra)
    Call.attach_to_request(call)
    local ok, value, err, ttl
    if count == 0 then
        ok, value, err, ttl = try(loader, call.key)
    elseif count == 1 then
        ok, value, err, ttl = try(loader, call.key, extra)
    else
        ok, value, err, ttl = try(loader, call.key, unpack(extra, 1, count))
    end
    if ok and not err then
        Call.finish(call, RETURNED, value, ttl)
        return value
    elseif not ok then
        err = value
    end
    Call.fail(call, err)
    local old, returned_err, is_stale = Call.results_of_error(call, err)
    if not ok and type(old) == "nil" then
        error(err, 0)
    end
    return old, returned_err, is_stale
end

-- Runs the loader in a background task.
---@param call lru.Call
---@param loader lru.Loader
---@param count integer
---@param extra any
local function reload(call, loader, count, extra)
    call.steps.start(call.cache, call.key, call, true)
    Call.attach_to_request(call)
    local arguments = count > 1 and extra or { extra }
    local ok, value, err, ttl = protect.catch(loader, call.key, unpack(arguments, 1, count))
    if not ok then
        Call.fail(call, value)
    elseif err then
        Call.fail(call, err)
    else
        Call.finish(call, constants.RETURNED_IN_BACKGROUND, value, ttl)
    end
end

-- Deals with every first reply but `LOAD`. Returns `LOAD` if the caller must load after all, and otherwise
-- the final reply and its value.
---@param call lru.Call
---@param reply integer
---@param value any
---@param loader lru.Loader
---@param count integer
---@param extra any
---@return integer reply
---@return any value
local function wait_or_schedule(call, reply, value, loader, count, extra)
    if reply == constants.CONTENDED then
        Call.poll(call, true)
        if call.reply == constants.WAIT then
            local waiter = Waiter.new(call)
            local calls = { call }
            repeat
                waiter:sleep_and_poll(calls)
            until call.reply ~= constants.WAIT
        end
        reply = assert(call.reply)
        value = call.value
    end
    if reply == constants.TAKE_OVER then
        Waiter.note_takeover(call)
        return LOAD
    elseif reply == constants.RELOAD and not schedule(call, function() reload(call, loader, count, extra) end) then
        -- The background task was refused, so the caller runs the loader itself.
        call.steps.decline_stale(call.cache, call.key)
        call.steps.start(call.cache, call.key, call, true)
        return LOAD
    end
    return reply, value
end

-- Resolves a miss, and returns the results of `fetch`.
--
-- `core.locate` finds a load by the first parameter of this function, so it must stay on the stack and make no tail
-- call. On LuaJIT a loop would abort the caller's trace, so the path of a load that need not wait has none.
---@param call lru.Call
---@param loader lru.Loader
---@param count integer
---@param extra any
---@return any value
---@return any err
---@return boolean? is_stale
return function(call, loader, count, extra)
    local reply, value = call.steps.poll(call.cache, call.key, call, FIRST)
    if reply ~= LOAD then
        reply, value = wait_or_schedule(call, reply, value, loader, count, extra)
    end
    local err, is_stale
    if reply == LOAD then
        value, err, is_stale = load(call, loader, count, extra)
    else
        value, err, is_stale = Call.results_of_reply(call, reply, value)
    end
    return value, err, is_stale
end
