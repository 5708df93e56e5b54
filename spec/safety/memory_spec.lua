-- A cache must keep alive only what it holds, and release memory when it shrinks or is collected.

local lru = require "lru"
local support = require "spec.support"
local apart, count, fill = support.apart, support.count, support.fill

local function weak_set()
    return setmetatable({}, { __mode = "k" })
end

local function kilobytes()
    support.collect()
    return collectgarbage "count"
end

support.variants(function(name, new, _, anchor)
    describe("memory (" .. name .. ")", function()
        it("holds keys and values just as long as their entries", function()
            local cache, alive = new { max_size = 5 }, weak_set()
            local function object()
                local made = {}
                alive[made] = true
                return made
            end
            local function expect(held, change)
                apart(change)
                assert.equal(held, count(alive))
            end
            expect(5, function()
                for key = 1, 300 do
                    cache:get(key)
                    cache:set(key, object())
                end
            end)
            expect(0, function() cache:clear() end)
            expect(10, function()
                for _ = 1, 300 do
                    cache:set(object(), object())
                end
            end)
            expect(10, function() pcall(cache.put, cache, object(), object(), -1) end)
            expect(9, function() cache:put(cache:oldest(), true) end)
            expect(0, function()
                cache:take_oldest()
                cache:delete((cache:oldest()))
                cache:resize(1)
                cache:set(1, 1)
            end)
        end)

        it("is freed with the cache, even one that its callbacks and keys refer to", function()
            local alive = weak_set()
            apart(function()
                local cache, value = nil, {}
                local function hook()
                    return #cache
                end
                cache = new { max_bytes = 5, on_evict = hook, size_of = hook, clock = hook }
                cache:set({ cache }, value)
                alive[cache], alive[value] = true, true
            end)
            assert.equal(0, count(alive))
        end)

        it("of a cache that its own value refers to is freed only with anchor = cache", function()
            local alive = weak_set()
            apart(function()
                local cache = new { max_size = 1 }
                cache:set("self", { cache })
                alive[cache] = true
            end)
            assert.equal(anchor == "cache" and 0 or 1, count(alive))
            apart(function()
                for cache in pairs(alive) do
                    cache:clear()
                end
            end)
            assert.equal(0, count(alive))
        end)
    end)
end)

describe("memory", function()
    it("grows with the contents, not with the limit", function()
        local before = kilobytes()
        local cache = fill(lru.new(1e9), 10)
        assert.is_true(kilobytes() - before < 64)
        assert.equal(10, #cache)
    end)

    it("is released by clear and resize", function()
        for _, anchor in ipairs { "registry", "cache" } do
            for _, shrink in ipairs { "clear", "resize" } do
                local before = kilobytes()
                local cache = fill(lru.new { max_size = 50000, anchor = anchor }, 50000)
                local full = kilobytes()
                cache[shrink](cache, 100)
                assert.is_true(kilobytes() - before < (full - before) / 10)
                assert.equal(shrink == "resize" and 500000 or nil, cache:get(50000))
                cache:clear()
            end
        end
    end)

    it("in the registry is used again after a cache is collected", function()
        local function churn()
            apart(function() fill(lru.new(1000), 1000) end)
            return count(debug.getregistry())
        end
        local slots = churn()
        for _ = 1, 5 do
            assert.is_true(churn() <= slots)
        end
    end)
end)
