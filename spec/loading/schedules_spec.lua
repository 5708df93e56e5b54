-- Seeded random schedules of callers, against a model that keeps every load in a list.

local support = require "spec.support"
local tasks = require "spec.support.tasks"
local check = support.check

local SEEDS, STEPS, KEYS = support.scaled(15, 300, 2), 400, { "a", 2, {} }
local TTL, TIMEOUT = 8, 5

local function run(new, seed)
    local random, clock, stale = support.random(seed), support.clock(), seed % 2 * 4
    local cache = new { max_size = 10, ttl = TTL, stale = stale, load_timeout = TIMEOUT, clock = clock.read,
        sleep = tasks.sleep }
    -- By key: the entry, and the loads that began since it last changed.
    local entries, loads, running, counts = {}, {}, {}, { loads = 0, load_errors = 0, waits = 0 }

    local function change(key, value, ttl)
        entries[key], loads[key] = value ~= nil and { value = value, deadline = clock.now + (ttl or TTL) } or nil, nil
    end

    local function check_returned(task, value, err, is_stale)
        check("returned", task.state, "state")
        check(value, task.results[1], "value")
        check(err, task.results[2], "err")
        check(is_stale, task.results[3], "is_stale")
    end

    -- Checks what a caller did when it looked at its key.
    local function check_turn(task)
        local entry, flight = entries[task.key], loads[task.key] or {}
        local old = entry and clock.now < entry.deadline + stale and entry or nil
        local awaited = flight[#flight]
        if entry and clock.now < entry.deadline then
            return check_returned(task, entry.value)
        elseif not awaited or awaited.outcome or clock.now >= awaited.began + TIMEOUT then
            check("loads", task.state, "state")
            task.load, counts.loads = { began = clock.now, old = old, flight = flight }, counts.loads + 1
            loads[task.key], flight[#flight + 1] = flight, task.load
        elseif old then
            return check_returned(task, old.value, nil, true)
        else
            check("sleeps", task.state, "state")
            counts.waits, task.awaited = counts.waits + (task.awaited and 0 or 1), awaited
        end
        running[#running + 1] = task
    end

    local function finish(task, step)
        local load, way = task.load, random(7)
        if way == 1 or (way == 2 and not tasks.catches_throws) then
            return way == 2 and check(step, task:throw(step).results[1], "what was thrown")
        elseif way <= 3 then
            load.outcome, counts.load_errors = { nil, step }, counts.load_errors + 1
            if way == 2 then task:throw(step) else task:give("ignored", step) end
            if way == 2 and not load.old then
                return check("threw", task.state, "state")
            end
            return check_returned(task, load.old and load.old.value, step, load.old and true)
        end
        local value, ttl = way ~= 4 and step or nil, ({ [5] = 0, [6] = 3 })[way]
        load.outcome = { value }
        check_returned(task:give(value, nil, ttl), value)
        if value and ttl ~= 0 and loads[task.key] == load.flight then
            change(task.key, value, ttl)
        end
    end

    for step = 1, STEPS do
        local action, key = random(20), KEYS[random(#KEYS)]
        if action <= 6 then
            local task = tasks.fetch(cache, key)
            task.key = key
            check_turn(task)
        elseif action <= 14 and #running > 0 then
            local task = table.remove(running, random(#running))
            if task.state == "loads" then
                finish(task, step)
            elseif task.awaited.outcome then
                check_returned(task:resume(), task.awaited.outcome[1], task.awaited.outcome[2])
            else
                check_turn(task:resume())
            end
        elseif action == 15 then
            local value = random(2) == 1 and -step or nil
            cache:set(key, value)
            change(key, value)
        elseif action == 16 and random(4) == 1 then
            cache:clear()
            entries, loads = {}, {}
        else
            clock.now = clock.now + random(3) - 1
        end
        check(entries[key] and entries[key].value, (cache:get_stale(key)), "what is held")
    end
    for name, count in pairs(counts) do
        check(count, cache:stats()[name], name)
    end
end

support.variants(function(name, new)
    describe("random schedules of fetch (" .. name .. ")", function()
        it("match the model", function()
            for seed = 1, SEEDS do
                local ok, err = pcall(run, new, seed)
                assert(ok, ("seed %d: %s"):format(seed, tostring(err)))
            end
        end)
    end)
end)
