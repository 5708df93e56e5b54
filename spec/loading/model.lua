-- Random schedules of `fetch`, `fetch_many`, background reloads, writes and deletions. After each step, what the
-- caller did is compared with a model that keeps every load in a plain table.

local support = require "spec.support"
local tasks = require "spec.support.tasks"
local check = support.check

local STEPS = 400

local Model = {}
Model.__index = Model

function Model:count(name)
    self.counts[name] = self.counts[name] + 1
end

-- Records a write or a deletion, which makes the key's loads outdated.
function Model:change(key, value, ttl)
    self.entries[key] = value ~= nil and { value = value, deadline = self.now + (ttl or self.options.ttl) } or nil
    self.current[key] = nil
    self.failures[key] = nil
end

function Model:servable(key)
    local entry = self.entries[key]
    return entry and self.now < entry.deadline + self.options.stale and entry or nil
end

function Model:answer(call, value, err, is_stale)
    call.results = { value, err, is_stale }
    self.waiting[call] = nil
    if is_stale then
        self:count "stale_hits"
    end
end

function Model:answer_error(call, err)
    local old = self.options.stale > 0 and self:servable(call.key) or nil
    self:answer(call, old and old.value, err, old and self.now >= old.deadline or nil)
end

function Model:begin_load(call)
    local key = call.key
    self:count "loads"
    self.waiting[call] = nil
    call.began_load = self.now
    self.leaders[key] = call
    self.current[key] = self.current[key] or {}
    self.current[key][call] = true
    for waiter in pairs(self.waiting) do
        waiter.accepts[call] = waiter.key == key or nil
    end
end

-- Returns "load", "reload" or "wait", or else gives the call its results.
function Model:poll(call)
    local key = call.key
    local entry = self:servable(key)
    local failure = self.failures[key]
    local leader = self.leaders[key]
    local is_awaited = (call.accepts or self.current[key] or {})[leader]
        and self.now < leader.began_load + self.options.load_timeout
    if call.delivered and call.delivered.err then
        self:answer_error(call, call.delivered.err)
    elseif call.delivered then
        self:answer(call, call.delivered.value)
    elseif entry and self.now < entry.deadline then
        self:answer(call, entry.value)
    elseif failure and self.now < failure.ends then
        self:answer_error(call, failure.err)
    elseif entry and is_awaited then
        self:answer(call, entry.value, nil, true)
    elseif entry and self.options.background then
        self:begin_load(call)
        return "reload"
    elseif call.accepts and self.now >= call.began_wait + self.options.wait_timeout then
        self:count "timeouts"
        self:answer(call, nil, "timeout")
    elseif not is_awaited then
        self:begin_load(call)
        return "load"
    else
        if not call.accepts then
            self:count "waits"
            call.accepts = {}
            call.began_wait = self.now
            self.waiting[call] = true
            for load in pairs(self.current[key]) do
                call.accepts[load] = true
            end
        end
        return "wait"
    end
end

-- Follows a caller that has just polled these calls.
function Model:poll_all(caller, calls)
    local lists = { load = {}, reload = {}, wait = {} }
    for _, call in ipairs(calls) do
        table.insert(lists[self:poll(call)] or {}, call)
    end
    for _, call in ipairs(lists.reload) do
        if self.refuses_tasks then
            table.insert(lists.load, call)
        else
            self:answer(call, self.entries[call.key].value, nil, true)
        end
    end
    if lists.reload[1] and not self.refuses_tasks then
        local task = assert(table.remove(self.scheduled), "no task was scheduled")
        table.insert(self.callers, { unstarted = task, is_batch = caller.is_batch, loading = lists.reload })
    end
    check(0, #self.scheduled, "unexpected tasks")
    caller.loading = lists.load
    caller.waiting = lists.wait
    self:check_state(caller)
end

-- A caller loads if it has anything to load, otherwise sleeps if it waits for anything, and otherwise returns.
function Model:check_state(caller)
    local task = caller.task
    if caller.loading[1] then
        check("loads", task.state, "state")
        local asked = caller.is_batch and task.results[1] or { task.results[1] }
        check(#caller.loading, #asked, "keys that the loader was given")
        for index, call in ipairs(caller.loading) do
            check(call.key, asked[index], "a key that the loader was given")
        end
    elseif caller.waiting and caller.waiting[1] then
        check("sleeps", task.state, "state")
    else
        check("returned", task.state, "state")
        for _, call in ipairs(caller.calls or {}) do
            for position, name in ipairs { "value", "err", "is_stale" } do
                local result = task.results[position]
                check(call.results[position], caller.is_batch and (result or {})[call.key]
                    or not caller.is_batch and result or nil, name)
            end
        end
        return
    end
    table.insert(self.callers, caller)
end

-- Records the end of one key's load.
function Model:end_load(call, value, err, ttl)
    local key = call.key
    local is_current = (self.current[key] or {})[call]
    for waiter in pairs(self.waiting) do
        waiter.delivered = waiter.delivered or waiter.accepts[call] and { value = value, err = err }
    end
    if is_current then
        self.failures[key] = err and { err = err, ends = self.now + self.options.error_ttl }
    end
    local is_storable = value and ttl ~= 0
    if err then
        self:count "load_errors"
    elseif is_current and (is_storable or self.entries[key]) then
        self:change(key, is_storable and value or nil, ttl)
    elseif is_storable then
        self:count "unstored"
    end
end

-- Has a caller's loader end in a random way, or never.
function Model:finish(caller, step)
    local way = self.random(7)
    local is_background = not caller.calls
    if way == 1 then
        self.lost[caller] = true
        return
    end
    for _, call in ipairs(caller.loading) do
        self.leaders[call.key] = self.leaders[call.key] ~= call and self.leaders[call.key] or nil
    end
    local err = way <= 3 and "error " .. step or nil
    if way == 2 and not tasks.catches_throws and not is_background then
        for _, call in ipairs(caller.calls) do
            self.waiting[call] = nil
        end
        return check(err, caller.task:throw(err).results[1], "what was thrown")
    end

    local ttl = ({ [5] = 0, [6] = 3 + self.margin })[way]
    local values = {}
    local must_throw = false
    self.counts.load_seconds = self.counts.load_seconds + self.now - caller.loader_began
    for index, call in ipairs(caller.loading) do
        values[call.key] = way > 4 and (index == 1 or self.random(4) > 1) and 10 * step + index or nil
        self:end_load(call, values[call.key], err, ttl)
        if err and not is_background then
            self:answer_error(call, err)
            must_throw = must_throw or (way == 2 and not call.results[1])
        elseif not is_background then
            self:answer(call, values[call.key])
        end
    end
    if way == 2 then
        caller.task:throw(err)
    else
        caller.task:give(caller.is_batch and values or values[caller.loading[1].key], err, ttl)
    end
    if must_throw then
        for _, call in ipairs(caller.calls) do
            self.waiting[call] = nil
        end
        return check("threw", caller.task.state, "state")
    end
    caller.loading = {}
    self:check_state(caller)
end

function Model:start_caller(cache)
    local caller = { is_batch = self.random(3) == 1, calls = {} }
    local keys = {}
    local is_listed = {}
    for index = 1, caller.is_batch and self.random(4) or 1 do
        local key = self.keys[self.random(#self.keys)]
        keys[index] = key
        if not is_listed[key] then
            is_listed[key] = true
            table.insert(caller.calls, { key = key })
        end
    end
    caller.task = caller.is_batch and tasks.fetch_many(cache, keys) or tasks.fetch(cache, keys[1])
    caller.loader_began = self.now
    self:poll_all(caller, caller.calls)
end

function Model:resume_caller(step)
    local caller = table.remove(self.callers, self.random(#self.callers))
    if caller.unstarted then
        caller.task = tasks.start(caller.unstarted)
        caller.unstarted = nil
        caller.loader_began = self.now
        self:check_state(caller)
    elseif caller.loading[1] then
        self:finish(caller, step)
    else
        caller.task:resume()
        caller.loader_began = self.now
        self:poll_all(caller, caller.waiting)
    end
end

function Model:delete_prefix(cache, prefix)
    local removed = 0
    for _, key in ipairs(self.keys) do
        if type(key) == "string" and key:sub(1, #prefix) == prefix then
            removed = removed + (self.entries[key] and 1 or 0)
            self:change(key, nil)
        end
    end
    check(removed, cache:delete_prefix(prefix), "entries that delete_prefix removed")
end

-- `make(options)` returns an array of handles on one new cache, and a function that moves its clock on.
-- `margin` is added to every duration, for a clock whose readings are not whole numbers.
local function run(make, keys, margin, seed)
    local self = setmetatable({
        random = support.random(seed), keys = keys, margin = margin, now = 0,
        -- By key: the entry, the set of current loads, the leader, and the remembered error.
        entries = {}, current = {}, leaders = {}, failures = {},
        -- The callers that can be resumed, those that never will be, the set of waiting calls, and new tasks.
        callers = {}, lost = {}, waiting = {}, scheduled = {},
        counts = { loads = 0, load_errors = 0, waits = 0, stale_hits = 0, timeouts = 0, unstored = 0,
            load_seconds = 0 },
    }, Model)
    self.options = {
        max_size = 10, sleep = tasks.sleep, ttl = 8 + margin, load_timeout = 5 + margin, stale = seed % 2 * 4,
        error_ttl = seed % 3 == 0 and 2 + margin or 0, wait_timeout = seed % 5 == 0 and 7 + margin or math.huge,
        background = seed % 4 == 1 and function(task)
            if self.refuses_tasks then
                return nil, "too many tasks"
            end
            table.insert(self.scheduled, task)
        end,
    }
    local handles, pass = make(self.options)

    for step = 1, STEPS do
        local action = self.random(22)
        local key = keys[self.random(#keys)]
        local cache = handles[self.random(#handles)]
        self.refuses_tasks = self.random(4) == 1
        if action <= 6 then
            self:start_caller(cache)
        elseif action <= 15 and self.callers[1] then
            self:resume_caller(step)
        elseif action == 16 then
            local value = self.random(2) == 1 and -step or nil
            cache:set(key, value)
            self:change(key, value)
        elseif action == 17 and self.random(4) == 1 then
            cache:clear()
            for _, each in ipairs(keys) do
                self:change(each, nil)
            end
        elseif action == 17 then
            self:delete_prefix(cache, ({ "", "a", "a:1", "b" })[self.random(4)])
        else
            local seconds = self.random(3) - 1
            self.now = self.now + seconds
            pass(seconds)
        end
        check(self.entries[key] and self.entries[key].value, (cache:get_stale(key)), "what is held")
    end
    local stats = handles[1]:stats()
    for name, expected in pairs(self.counts) do
        check(expected, math.floor(stats[name] + 0.5), name)
    end
end

return function(name, make, keys, margin)
    describe("random schedules of fetch (" .. name .. ")", function()
        it("match the model", function()
            for seed = 1, support.scaled(20, 300, 1) do
                local ok, err = pcall(run, make, keys, margin, seed)
                assert(ok, ("seed %d: %s"):format(seed, tostring(err)))
            end
        end)
    end)
end
