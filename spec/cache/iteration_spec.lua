-- Loops with `pairs`, including those whose body changes the cache.

local lru = require "lru"
local support = require "spec.support"
local fill, keys, check = support.fill, support.keys, support.check

describe("pairs", function()
    it("goes from newest to oldest without reordering", function()
        local cache, seen = fill(lru.new(5), 3), {}
        for key, value in cache:pairs() do
            seen[#seen + 1] = key + value
        end
        assert.same({ 33, 22, 11 }, seen)
        assert.same({ 3, 2, 1 }, cache:keys())
    end)

    it("serves as __pairs", function()
        local cache = fill(lru.new(5), 2)
        local honoured = pcall(pairs, support.object { __pairs = next }) and not newproxy
        local step, state, first = (honoured and pairs or getmetatable(cache).__pairs)(cache)
        assert.same({ 2, 20 }, { step(state, first) })
    end)

    it("continues from any key and starts again from nil, as lua-lru's does", function()
        local step = fill(lru.new(5), 4):pairs()
        assert.same({ 2, 20 }, { step(nil, 3) })
        assert.same({ 4, 40 }, { step(nil, nil) })
        assert.same({ 3, 30 }, { step() })
        assert.is_nil(step(nil, "absent"))
    end)
end)

support.variants(function(name, new)
    describe("a pairs loop (" .. name .. ")", function()
        -- Some entries are used again, so that every list of the policy has some.
        local function mixed(count)
            local cache = fill(new { max_size = count }, count)
            for key = 1, count, 3 do
                cache:get(key)
            end
            return cache
        end

        it("skips nothing when the current key is read, updated or deleted", function()
            for _, change in ipairs { "get", "set", "delete", "touch", "take" } do
                local cache, seen = mixed(20), {}
                local expected = cache:keys()
                for key in cache:pairs() do
                    seen[#seen + 1] = key
                    cache[change](cache, key, 1)
                end
                assert.same(expected, seen)
            end
        end)

        it("skips only the keys that are deleted", function()
            local cache, seen, expected = mixed(21), {}, {}
            local order = cache:keys()
            for index = 1, #order, 2 do
                expected[#expected + 1] = order[index]
            end
            for key in cache:pairs() do
                seen[#seen + 1] = key
                cache:delete(key)
                cache:delete(order[2 * #seen] or "none")
            end
            assert.same(expected, seen)
        end)

        it("ends when the cache is cleared, and survives shrinking", function()
            local cache, steps = mixed(200), 0
            for _ in cache:pairs() do
                steps = steps + 1
                cache:clear()
                fill(cache, 50)
            end
            assert.equal(1, steps)

            cache, steps = mixed(200), 0
            local order = cache:keys()
            for key, value in cache:pairs() do
                steps = steps + 1
                assert.same({ order[steps], 10 * key }, { key, value })
                for index = 11, #order do
                    cache:delete(order[index])
                end
                cache:resize(10)
            end
            assert.equal(10, steps)
        end)

        it("nests, and may be abandoned", function()
            local cache, visits = mixed(10), 0
            for _ in cache:pairs() do
                local step = cache:pairs()
                step()
                visits = visits + #keys(cache)
            end
            assert.equal(100, visits)
            assert.equal(10, #keys(fill(cache, 30)))
        end)

        it("visits each untouched key once and none twice, whatever else happens", function()
            for seed = 1, support.scaled(30, 300, 2) do
                local random, cache, loops = support.random(seed), mixed(24), {}
                local function disturb(key)
                    for _, loop in pairs(loops) do
                        loop.owed[key] = nil
                    end
                end
                for _ = 1, 400 do
                    local action, key, index = random(12), random(24), random(5)
                    local loop = loops[index]
                    if action <= 3 then
                        disturb(key)
                        cache[({ "get", "set", "delete" })[action]](cache, key, 10 * key)
                    elseif action == 4 and random(10) == 1 then
                        loops[index] = nil
                        collectgarbage "step"
                    elseif not loop then
                        loop = { step = cache:pairs(), seen = {}, owed = {} }
                        for _, held in ipairs(cache:keys()) do
                            loop.owed[held] = true
                        end
                        loops[index] = loop
                    end
                    if action > 4 then
                        local visited, value = loop.step()
                        if visited then
                            check(nil, loop.seen[visited], "visited twice")
                            check(cache:peek(visited), value, "value")
                            loop.seen[visited], loop.owed[visited] = true, nil
                        else
                            check(nil, next(loop.owed), "skipped")
                            loops[index] = nil
                        end
                    end
                end
            end
        end)

        it("continues while the cursors of abandoned loops are closed and used again", function()
            local cache, seen = mixed(10), {}
            for key in cache:pairs() do
                seen[#seen + 1] = key
                for _ = 1, 40 do
                    cache:pairs()()
                end
                collectgarbage()
            end
            assert.same(cache:keys(), seen)
        end)

        it("keeps its cache alive", function()
            local step, first
            support.apart(function()
                local cache = mixed(3)
                step, first = cache:pairs(), cache:keys()[1]
            end)
            assert.same({ first, 10 * first }, { step() })
        end)
    end)
end)
