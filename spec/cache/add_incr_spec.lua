-- What counters and rate limits need: `add`, `incr`, `purge` with a limit, and sliding TTLs.

local support = require "spec.support"
local refuses = support.refuses

support.variants(function(name, new)
    local function timed(options)
        local clock = support.clock()
        options.max_size, options.clock = options.max_size or 10, clock.read
        return new(options), clock
    end

    describe("add (" .. name .. ")", function()
        it("stores only where there is no live entry", function()
            local cache, clock = timed { max_bytes = 10 }
            assert.same({ true, false }, { cache:add("k", "first", 5, 7), cache:add("k", "second") })
            assert.same({ "first", 5, 7 }, { cache:get "k", cache:ttl "k", cache:bytes() })
            clock.now = 5
            assert.same({ true, false }, { cache:add("k", false, nil, 1), cache:get "k" })
            assert.equal(false, cache:add("k", "third"))
            refuses("value must not be nil", cache.add, cache, "other")
            refuses("key must not be NaN", cache.add, cache, 0 / 0, "v")
        end)

        it("sees what size_of wrote meanwhile", function()
            local cache
            cache = new { max_bytes = 10, size_of = function(_, key) cache:set(key, "inner", 1) return 1 end }
            assert.same({ false, "inner" }, { cache:add("k", "outer"), cache:get "k" })
        end)
    end)

    describe("incr (" .. name .. ")", function()
        it("keeps the deadline of a live number, and starts again after it", function()
            local cache, clock = timed { ttl = 100 }
            assert.same({ n = 1 }, support.pack(cache:incr("k", 1)))
            assert.equal(11, cache:incr("k", 1, 10, 5))
            clock.now = 2
            assert.same({ 8.5, 8.5, 3 }, { cache:incr("k", -2.5, 0, 60), cache:get "k", cache:ttl "k" })
            clock.now = 5
            assert.is_nil(cache:incr("k", 1))
            assert.same({ 1, 100 }, { cache:incr("k", 1, 0), cache:ttl "k" })
        end)

        it("adds as + does", function()
            local cache, largest = timed {}, math.maxinteger or 2 ^ 53
            assert.equal(tostring(largest + 1), tostring(cache:incr("k", 1, largest)))
            assert.equal(tostring(1 + 1.0), tostring(cache:incr("float", 1.0, 1)))
        end)

        it("refuses anything but numbers", function()
            local cache = timed {}
            cache:set("k", "5")
            refuses("incr needs a number, and the key holds a string", cache.incr, cache, "k", 1, 0)
            refuses("amount must be a number", cache.incr, cache, "n", "1", 0)
            refuses("initial must be a number", cache.incr, cache, "n", 1, 0 / 0)
            assert.same({ "5", 1 }, { cache:get "k", #cache })
        end)

        it("gives a counter the size 8 or the result of size_of, and reports the number that it replaced", function()
            local on_evict, heard = support.listener()
            local cache = new { max_bytes = 100, on_evict = on_evict }
            cache:incr("k", 1, 0)
            cache:incr("k", 0)
            cache:incr("k", 1)
            assert.same({ 8, "k=1 replaced" }, { cache:bytes(), heard() })
            cache = new { max_bytes = 100, size_of = function(value) return value end }
            cache:incr("k", 1, 2)
            assert.equal(3, cache:bytes())
        end)
    end)

    describe("purge with a limit (" .. name .. ")", function()
        it("removes the entries that expired first", function()
            local cache, clock = timed {}
            for key = 1, 5 do
                cache:put(key, key, 6 - key)
            end
            clock.now = 4
            assert.same({ 0, 2, 3 }, { cache:purge(0), cache:purge(2), (cache:get_stale(3)) })
            assert.same({ 2, 1 }, { cache:purge(9), #cache })
            refuses("limit must be", cache.purge, cache, -1)
        end)
    end)

    describe("a sliding TTL (" .. name .. ")", function()
        it("restarts with each hit, but not with a peek", function()
            local cache, clock = timed { ttl = 10, sliding = true }
            cache:put("k", "v", math.huge)
            for _, method in ipairs { "get", "get_or_set", "fetch" } do
                clock.now = clock.now + 9
                assert.same({ "v", 10 }, { cache[method](cache, "k", error), cache:ttl "k" })
            end
            clock.now = clock.now + 9
            assert.same({ "v", true, 1 }, { cache:peek "k", cache:has "k", cache:ttl "k" })
            clock.now = clock.now + 1
            assert.is_nil(cache:get "k")
            refuses("sliding needs ttl", new, { max_size = 1, sliding = true })
        end)
    end)
end)
