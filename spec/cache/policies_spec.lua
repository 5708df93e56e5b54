-- The eviction policies, as a Lua program sees them.
-- Their exact choices are tested in spec/core/oracles.rs and spec/core/auto.rs.

local lru = require "lru"
local support = require "spec.support"

local function write(cache, keys)
    for _, key in ipairs(keys) do
        cache:set(key, true)
    end
end

-- Reads each key of a trace and writes it on a miss, and returns the stats. The collections free evicted strings,
-- so that a policy cannot recognise them by address.
local function replay(cache, trace, key_of)
    for index, number in ipairs(trace) do
        if not cache:get(key_of(number)) then
            cache:set(key_of(number), true)
        end
        if index % 500 == 0 and index <= 3000 then
            collectgarbage()
        end
    end
    return cache:stats()
end

-- ARC reports its two ghost lists separately.
local function count_ghosts(cache)
    local stats = cache:stats()
    return stats.ghost or stats.recent_ghost + stats.frequent_ghost
end

describe("2Q", function()
    it("moves keys that are used again, or return as ghosts, to the frequent list", function()
        local cache = lru.new { max_size = 4, policy = "2q" }
        write(cache, { 1, 2, 3, 4, 5, 1, 6, 7, 2, 4, 2, 7, 6 })
        local stats = cache:stats()
        assert.same({ 0, 1, 4, { 6, 7, 2, 4 } }, { stats.recent, stats.ghost, stats.frequent, cache:keys() })
    end)

    it("sizes its lists from recent_ratio and ghost_ratio", function()
        local cache = lru.new { max_size = 10, policy = "2q", recent_ratio = 0.5, ghost_ratio = 0.2 }
        support.fill(support.fill(cache, 10), 10)
        for key = 101, 120 do
            cache:set(key, true)
        end
        assert.same({ 5, 2 }, { cache:stats().recent, cache:stats().ghost })
    end)
end)

describe("ARC", function()
    it("moves its partition towards the list whose ghost returns", function()
        local cache = lru.new { max_size = 4, policy = "arc" }
        write(cache, { 0, 1, 2, 3 })
        cache:get(0)
        cache:get(1)
        -- Each step has the key to write, then the expected lengths of the four lists, and the partition.
        for _, step in ipairs { { 4, 2, 2, 1, 0, 0 }, { 2, 1, 3, 1, 0, 1 }, { 4, 0, 4, 1, 0, 1 },
            { 5, 1, 3, 1, 1, 1 }, { 0, 0, 4, 2, 0, 0 } } do
            cache:set(step[1], true)
            local s = cache:stats()
            assert.same(step, { step[1], s.recent, s.frequent, s.recent_ghost, s.frequent_ghost, s.partition })
        end
    end)
end)

describe("auto", function()
    -- Returns the hit ratios of "auto" and of LRU, on 40,000 requests at capacity 200.
    local function hit_ratios(key_at)
        local trace = {}
        for step = 1, 40000 do
            trace[step] = key_at(step)
        end
        local function ratio(policy)
            return replay(lru.new { max_size = 200, policy = policy }, trace, tonumber).hits / #trace
        end
        return ratio "auto", ratio "lru"
    end

    it("keeps part of a loop on which LRU never hits", function()
        local auto_ratio, lru_ratio = hit_ratios(function(step) return step % 400 end)
        assert.same({ true, 0 }, { auto_ratio > 0.45, lru_ratio })
    end)

    it("falls back to LRU when LRU does better", function()
        local auto_ratio, lru_ratio = hit_ratios(function(step) return math.abs(step % 800 - 400) end)
        assert.is_true(lru_ratio > 0.45 and auto_ratio > lru_ratio - 0.025)
    end)

    it("learns from misses that no write follows, for every type of key", function()
        for _, key_of in ipairs { tonumber, tostring, function(id) return ("long "):rep(20) .. id end } do
            local cache = lru.new { max_size = 200, policy = "auto" }
            local random = support.random(1)
            for id = 1, support.scaled(6000, 6000, 3000) do
                cache:set(key_of(id), true)
                cache:get(key_of(id - random(150)))
            end
            local stats = cache:stats()
            assert.is_true(stats.hits > 0.85 * (stats.hits + stats.misses))
        end
    end)

    it("learns from fetch, and from counters that are only ever written", function()
        for _, request in ipairs {
            function(cache, key) return not cache:has(key), cache:fetch(key, tostring) end,
            function(cache, key) return cache:incr(key, 1, 0) == 1 end,
        } do
            local misses = {}
            for _, policy in ipairs { "lru", "auto" } do
                local cache = lru.new { max_size = 100, policy = policy }
                local random = support.random(1)
                misses[policy] = 0
                for step = 1, 10000 do
                    misses[policy] = misses[policy] + (request(cache, math.floor(step / 3) + random(80)) and 1 or 0)
                end
            end
            assert.is_true(misses.auto < misses.lru + 300)
        end
    end)

    it("adapts when the working set changes", function()
        local random = support.random(4)
        local auto_ratio, lru_ratio = hit_ratios(function(step) return 1000 * math.floor(step / 4000) + random(150) end)
        assert.is_true(auto_ratio > lru_ratio - 0.025)
    end)
end)

for _, policy in ipairs { "2q", "arc", "s3fifo", "auto" } do
    local ghosts_per_entry = policy == "auto" and 2 or 1

    describe('a policy with ghosts ("' .. policy .. '")', function()
        local trace = {}
        local random = support.random(3)
        local objects = {}
        for index = 1, 3000 do
            trace[index] = random(random(300))
            objects[trace[index]] = {}
        end
        local function run(key_of, options)
            options = options or { max_size = 50 }
            options.policy = policy
            return replay(lru.new(options), trace, key_of)
        end

        it("recognises an evicted key of any type, even a string that was collected", function()
            local expected = run(tonumber)
            assert.same(expected, run(function(number) return "key " .. number end))
            assert.same(expected, run(function(number) return ("long "):rep(20) .. number end))
            assert.same(expected, run(function(number) return objects[number] end))
        end)

        it("does not mistake a new object for one that was collected", function()
            local next_number = 0
            local function fresh_number()
                next_number = next_number + 1
                return next_number
            end
            assert.same(run(fresh_number), run(function() return {} end))
        end)

        it("keeps frequently used keys through a scan", function()
            local cache = lru.new { max_size = 100, policy = policy }
            for _ = 1, 3 do
                support.fill(cache, 30)
            end
            for key = 1001, 2000 do
                cache:set(key, true)
            end
            for key = 1, 30 do
                assert.is_true(cache:has(key))
            end
        end)

        it("takes its capacity from the number of entries that fit in max_bytes", function()
            local by_bytes = run(tonumber, { max_bytes = 500, size_of = function() return 10 end })
            local by_count = run(tonumber)
            assert.is_true(math.abs(by_bytes.hits - by_count.hits) < #trace / 100)
            local held = by_bytes.ghost or by_bytes.recent_ghost + by_bytes.frequent_ghost
            assert.is_true(held <= 50 * ghosts_per_entry)
        end)

        it("drops the ghost of a deleted key", function()
            for _, key_of in ipairs { tonumber, tostring } do
                local cache = lru.new { max_size = 50, policy = policy }
                replay(cache, trace, key_of)
                assert.is_true(count_ghosts(cache) > 10)
                for number = 1, 300 do
                    cache:delete(key_of(number))
                end
                assert.equal(0, count_ghosts(cache))
            end
        end)

        it("trims its ghosts on resize, and drops them on clear", function()
            local cache = lru.new { max_size = 100, policy = policy }
            replay(cache, trace, tonumber)
            assert.is_true(count_ghosts(cache) > 10)
            cache:resize(10)
            assert.is_true(count_ghosts(cache) <= 10 * ghosts_per_entry)
            cache:clear()
            assert.equal(0, count_ghosts(cache))
        end)
    end)
end
