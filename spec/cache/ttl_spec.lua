-- TTLs, expiry and clocks.

local lru = require "lru"
local support = require "spec.support"
local pack = support.pack

support.variants(function(name, new)
    describe("TTLs (" .. name .. ")", function()
        local function timed(options)
            local clock, on_evict, heard = support.clock(100), support.listener()
            options.clock, options.on_evict = clock.read, on_evict
            return new(options), clock, heard
        end

        it("end exactly at the deadline, for every read", function()
            local cache, clock = timed { max_size = 5, ttl = 10 }
            cache:set("k", "v")
            clock.now = 109.5
            assert.same({ "v", 0.5, "v", false }, { cache:get "k", cache:ttl "k", cache:get_stale "k" })
            clock.now = 110
            for _, read in ipairs { "get", "peek", "ttl", "take", "oldest", "take_oldest" } do
                assert.same({ n = 1 }, pack(cache[read](cache, "k")))
            end
            assert.same({ false, false, {}, {} }, { cache:has "k", cache:touch "k", cache:keys(), support.keys(cache) })
            assert.same({ 1, "v", true }, { #cache, cache:get_stale "k" })
        end)

        it("restart with every write and touch", function()
            local cache, clock = timed { max_size = 5, ttl = 10 }
            cache:put("k", "v", 50)
            assert.equal(50, cache:ttl "k")
            clock.now = 105
            cache:set("k", "v")
            assert.equal(10, cache:ttl "k")
            assert.is_true(cache:touch("k", math.huge))
            assert.equal(math.huge, cache:ttl "k")
            cache:touch "k"
            assert.equal(10, cache:ttl "k")
        end)

        it("cause expired entries to be evicted before live ones, earliest first, and only as needed", function()
            local cache, clock, heard = timed { max_size = 4 }
            cache:set("live", 0)
            cache:put("b", 2, 20)
            cache:put("a", 1, 10)
            cache:put("c", 3, 30)
            clock.now = 200
            assert.same({ n = 3, nil, "a", 1 }, pack(cache:put("new", 4)))
            assert.equal("a=1 expired", heard())
            assert.equal(2, cache:purge())
            assert.equal("b=2 expired, c=3 expired", heard())
            assert.same({ 3, 0 }, { cache:stats().expirations, cache:stats().evictions })
        end)

        it("give any removal of an expired entry the reason 'expired'", function()
            local cache, clock, heard = timed { max_size = 4, ttl = 1 }
            support.fill(cache, 3)
            clock.now = 101
            assert.same({ n = 3 }, pack(cache:put(1, "new", math.huge)))
            cache:delete(2)
            cache:take(1)
            cache:clear()
            assert.equal("1=10 expired, 2=20 expired, 3=30 expired", heard())
        end)

        it("cause no call to the clock while no entry has one", function()
            local cache, clock = timed { max_size = 2 }
            support.fill(cache, 5)
            cache:put(6, 60, math.huge)
            for _, method in ipairs { "get", "peek", "ttl", "get_stale", "touch", "keys", "oldest", "purge",
                "delete", "resize", "clear" } do
                cache[method](cache, 6)
                support.keys(cache)
            end
            assert.equal(0, clock.reads)
        end)

        it("refuse a clock that gives no finite number", function()
            local cache, clock = timed { max_size = 2, ttl = 5 }
            cache:set("k", "v")
            for _, now in ipairs { "5", 0 / 0, math.huge, false } do
                clock.now = now
                support.refuses("clock must return a finite number", cache.get, cache, "k")
                support.refuses("clock must return a finite number", cache.set, cache, "k", "other")
            end
            clock.now = 100
            assert.equal("v", cache:get "k")
        end)
    end)
end)

describe("the default clock", function()
    it("runs, in steps finer than a millisecond", function()
        local cache = lru.new { max_size = 1, ttl = 3600 }
        cache:set("k", "v")
        local smallest, last = math.huge, cache:ttl "k"
        for _ = 1, 10000 do
            local left = cache:ttl "k"
            support.check(true, left <= last, "monotonic")
            smallest, last = left < last and math.min(smallest, last - left) or smallest, left
        end
        assert.is_true(smallest <= 0.001)
    end)
end)
