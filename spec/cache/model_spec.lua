-- Seeded random programs against the model. Each runs on two caches, with and without `on_evict`,
-- since those take different paths; the two must agree in everything.

local Model = require "spec.support.model"
local support = require "spec.support"
local check = support.check

local SEEDS = support.scaled(12, 240, 1)
local STEPS = 400

local function same(expected, actual, what)
    if not rawequal(expected, actual) then
        error(("%s: expected %s, got %s"):format(what, tostring(expected), tostring(actual)), 2)
    end
end

local function run(new, policy, seed)
    local random, clock, heard = support.random(seed), support.clock(1), {}
    local capacity = ({ 1, 2, 3, 5, 12, 40 })[seed % 6 + 1]
    local timed, sized = random(2) == 1, random(3) == 1
    local keys = random(3) == 1 and {} or support.assorted_keys()
    for number = 3, 2 * capacity + 3 do
        table.insert(keys, random(#keys + 1), number)
    end
    local default_ttl = timed and random(2) == 1 and 6 or nil
    local function options(on_evict)
        return { max_size = capacity, max_bytes = sized and 20 or nil, ttl = default_ttl, on_evict = on_evict,
            clock = (timed or on_evict) and clock.read or nil }
    end

    local listening = new(options(function(key, value, reason)
        heard[#heard + 1] = { key = key, value = value, reason = reason }
    end))
    local silent = new(options())
    local model = Model.new(options(true), function(self)
        if policy == "lru" then
            return self.entries[#self.entries]
        end
        return self:find(assert(heard[#self.removals + 1], "too little was evicted").key)
    end)

    local function call(method, ...)
        local a, b, c = listening[method](listening, ...)
        local x, y, z = silent[method](silent, ...)
        same(a, x, method)
        same(b, y, method)
        same(c, z, method)
        return a, b, c
    end

    local function put(method, key, value, ttl)
        local size = random(33) / 4 - 0.25
        local replaced, first_key, first_value
        if method == "put" then
            replaced, first_key, first_value = call("put", key, value, ttl, size)
        else
            call("set", key, value, size)
        end
        local a, b, c = model:put(key, value, ttl, size)
        if method == "put" then
            same(a, replaced, "replaced")
            same(b, first_key, "first key")
            same(c, first_value, "first value")
        end
    end

    local function both(method, ...)
        local result = call(method, ...)
        same(model[method](model, ...), result, method)
        return result
    end

    local actions = {
        function(key, value) put("set", key, value) end,
        function(key, value, ttl) put("put", key, value, ttl) end,
        function(key, _, ttl) both("touch", key, ttl) end,
        function(key) put(random(2) == 1 and "set" or "put", key, nil) end,
        function(key) both("take", key) end,
        function() both("purge") end,
        function() both("resize", random(capacity + 1), sized and 7 + random(20) or nil) end,
        function(key)
            local entry, live = model:find(key), model:live(key)
            same(live and live.value, call("peek", key), "peek")
            same(live ~= nil, call("has", key), "has")
            check(live and live.deadline - clock.now, call("ttl", key), "ttl")
            local value, expired = call("get_stale", key)
            same(entry and entry.value, value, "get_stale")
            same(entry and not live, expired, "expired")
        end,
        function()
            local order = listening:keys()
            same(order[#order], (call "oldest"), "oldest")
            local key, value = call "take_oldest"
            same(order[#order], key, "take_oldest")
            same(model:take(key), value, "take_oldest")
        end,
        function()
            if random(4) == 1 then
                call "clear"
                for _, removal in ipairs(heard) do
                    model:remove(model:find(removal.key), "cleared")
                end
            end
        end,
    }

    for step = 1, STEPS do
        -- No two steps share a fraction of a second, so no two deadlines are equal.
        clock.now = math.floor(clock.now) + (random(4) == 1 and 1 or 0) + step / 1024
        local key, ttl = keys[random(random(#keys))], timed and random(2) == 1 and random(9) or nil
        local value = ({ step, step, "same", false })[random(4)]
        local action = actions[random(2 * #actions)]
        if action then
            action(key, value, ttl)
        elseif both("get", key) == nil then
            put("set", key, value)
        end

        check(#model.removals, #heard, "removals")
        for index, expected in ipairs(model.removals) do
            for _, field in ipairs { "key", "value", "reason" } do
                same(expected[field], heard[index][field], field)
            end
        end
        model.removals, heard = {}, {}

        local expected, order, looped = model:keys(), listening:keys(), support.keys(silent)
        check(#expected, #order, "keys")
        check(#expected, #looped, "pairs")
        for index, held in ipairs(order) do
            same(held, looped[index], "pairs")
            same(policy == "lru" and expected[index] or model:live(held).key, held, "order")
        end
        for _, stats in ipairs { listening:stats(), silent:stats() } do
            check(#model.entries, stats.count, "count")
            check(model:bytes(), stats.bytes, "bytes")
            for _, counter in ipairs { "hits", "misses", "evictions", "expirations" } do
                check(model[counter], stats[counter], counter)
            end
        end
    end
end

local offset = 0
support.variants(function(name, new, policy)
    local first = offset + 1
    offset = offset + SEEDS
    describe("random programs (" .. name .. ")", function()
        it("match the model", function()
            for seed = first, first + SEEDS - 1 do
                local ok, err = pcall(run, new, policy, seed)
                assert(ok, ("seed %d: %s"):format(seed, tostring(err)))
            end
        end)
    end)
end)
