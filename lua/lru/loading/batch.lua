-- The keys that one call of `fetch_many` has missed.
--
-- Each key has its own `lru.Call` and follows the rules of `fetch`. The batch only gathers the keys that it must
-- load, so that one call of the loader serves them all. It never sleeps while it has a load to run, so two batches
-- that overlap cannot deadlock.

local Call = require "lru.loading.call"
local Waiter = require "lru.loading.waiter"
local core = require "lru.native".core
local protect = require "lru.loading.protect"
local schedule = require "lru.loading.background"

core.hide_file_in_errors()

local unpack = table.unpack or unpack
local constants = core.loading

---@alias lru.BatchLoader fun(keys: any[], ...: any): table?, any, number?

-- `core.locate` finds a batch's loads by the first parameter of these methods.
---@class lru.Batch
---@field private loader lru.BatchLoader
---@field private arguments { [integer]: any, n: integer } The loader's further arguments.
---@field private unfinished table<lru.Call, true?> The calls that this caller has yet to see to an end.
---@field values table The value of each key that has one.
---@field errors? table The error of each key that has failed.
---@field stale? table It has `true` for each key whose value is stale.
local Batch = {}
Batch.__index = Batch

---@param values table The values of the keys that were hits. The batch adds the others.
---@param loader lru.BatchLoader
---@param ... any
---@return lru.Batch
function Batch.new(values, loader, ...)
    local arguments = { n = select("#", ...), ... }
    return setmetatable({ loader = loader, arguments = arguments, unfinished = {}, values = values }, Batch)
end

-- Records what `fetch` would return for one key.
---@private
---@param call lru.Call
---@param value any
---@param err any
---@param is_stale boolean?
function Batch:record(call, value, err, is_stale)
    self.unfinished[call] = nil
    self.values[call.key] = value
    if err then
        self.errors = self.errors or {}
        self.errors[call.key] = err
    end
    if is_stale then
        self.stale = self.stale or {}
        self.stale[call.key] = true
    end
end

-- Calls the loader, and returns its values in the order of `calls`, its error and its TTL.
---@private
---@param calls lru.Call[]
---@return any[] values
---@return any err
---@return any ttl
function Batch:call_loader(calls)
    local keys = {}
    for index, call in ipairs(calls) do
        keys[index] = call.key
    end
    local by_key, err, ttl = self.loader(keys, unpack(self.arguments, 1, self.arguments.n))
    local values = {}
    if not err and type(by_key) ~= "nil" then
        if type(by_key) ~= "table" then
            core.fail("the loader of fetch_many must return a table, got " .. type(by_key))
        end
        for index, call in ipairs(calls) do
            values[index] = by_key[call.key]
        end
    end
    return values, err, ttl
end

-- Runs the loader for these calls under `run`, which works like `pcall`.
---@private
---@param calls lru.Call[]
---@param run function
---@return any[]? values They are in the order of `calls`, or nil if the loader failed.
---@return any err_or_ttl
---@return boolean? has_thrown
function Batch:run_loader(calls, run)
    for index, call in ipairs(calls) do
        -- The loader's time counts once, not once for each key.
        call.steps.start(call.cache, call.key, call, index == 1)
        Call.attach_to_request(call)
    end
    local ok, values, err, ttl = run(self.call_loader, self, calls)
    if ok and not err then
        return values, ttl
    elseif not ok then
        err = values
    end
    for _, call in ipairs(calls) do
        Call.fail(call, err)
    end
    return nil, err, not ok
end

-- Loads these keys in the foreground. As in `fetch`, a loader's throw is passed on unless there is an old value
-- to return, and an error in storing is raised once the loads have ended.
---@private
---@param calls lru.Call[]
function Batch:load(calls)
    for _, call in ipairs(calls) do
        if call.reply == constants.TAKE_OVER then
            Waiter.note_takeover(call)
        end
    end
    local values, err_or_ttl, has_thrown = self:run_loader(calls, protect.try)
    local must_throw = false
    local thrown
    for index, call in ipairs(calls) do
        if values then
            local is_stored, store_error = pcall(Call.finish, call, constants.RETURNED, values[index], err_or_ttl)
            if not is_stored and not must_throw then
                must_throw = true
                thrown = store_error
            end
            self:record(call, values[index])
        else
            self:record(call, Call.results_of_error(call, err_or_ttl))
            if has_thrown and type(self.values[call.key]) == "nil" then
                must_throw = true
                thrown = err_or_ttl
            end
        end
    end
    if must_throw then
        error(thrown, 0)
    end
end

-- Loads these keys in a background task.
---@private
---@param calls lru.Call[]
function Batch:reload(calls)
    local values, ttl = self:run_loader(calls, protect.catch)
    if values then
        for index, call in ipairs(calls) do
            Call.finish(call, constants.RETURNED_IN_BACKGROUND, values[index], ttl)
        end
    end
end

-- Acts on the latest reply of each call. It adds those that must load to `to_load`, and returns those that wait.
---@private
---@param calls lru.Call[]
---@param to_load lru.Call[]
---@return lru.Call[] waiting
function Batch:act_on_replies(calls, to_load)
    local waiting = {}
    local to_reload = {}
    for _, call in ipairs(calls) do
        local reply = call.reply --[[@as integer]]
        if reply == constants.WAIT then
            waiting[#waiting + 1] = call
        elseif reply == constants.RELOAD then
            to_reload[#to_reload + 1] = call
        elseif reply == constants.LOAD or reply == constants.TAKE_OVER then
            to_load[#to_load + 1] = call
        else
            self:record(call, Call.results_of_reply(call, reply, call.value))
        end
    end

    local is_scheduled = #to_reload > 0 and schedule(to_reload[1], function() self:reload(to_reload) end)
    for _, call in ipairs(to_reload) do
        if is_scheduled then
            self:record(call, call.value, nil, true)
        else
            call.steps.decline_stale(call.cache, call.key)
            to_load[#to_load + 1] = call
        end
    end
    return waiting
end

-- Polls each call, and then loads and waits in turn until every call has a result.
---@private
---@param calls lru.Call[]
function Batch:load_and_wait(calls)
    for _, call in ipairs(calls) do
        call[core.call_items.BATCH] = self
        self.unfinished[call] = true
        call.reply, call.value = call.steps.poll(call.cache, call.key, call, constants.FIRST)
        if call.reply == constants.CONTENDED then
            Call.poll(call, true)
        end
    end

    local to_load = {}
    local waiting = self:act_on_replies(calls, to_load)
    local waiter = waiting[1] and Waiter.new(waiting[1])
    while #to_load > 0 or #waiting > 0 do
        -- Loading comes before sleeping. But for a caller that cannot sleep, `sleep_and_poll` only turns its waits
        -- into loads. That is done first, so that one call of the loader serves all its keys.
        if waiter and #waiting > 0 and (#to_load == 0 or not waiter.sleep) then
            waiter:sleep_and_poll(waiting)
            waiting = self:act_on_replies(waiting, to_load)
        else
            self:load(to_load)
            to_load = {}
        end
    end
end

-- Gets a result for each of these calls, and records it in `values`, `errors` and `stale`.
---@param calls lru.Call[]
function Batch:resolve(calls)
    local ok, err = protect.try(self.load_and_wait, self, calls)
    if not ok then
        -- Others must not wait for loads that will never run.
        for call in pairs(self.unfinished) do
            call.steps.cancel_wait(call.cache, call.key, call, true)
            Call.finish(call, constants.FAILED_PRIVATELY)
        end
        error(err, 0)
    end
end

return Batch
