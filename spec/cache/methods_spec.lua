-- The methods other than `get`, `set` and `delete` that have no spec file of their own.

local lru = require "lru"
local support = require "spec.support"
local fill, pack = support.fill, support.pack

describe("the other methods", function()
    it("put reports what it replaced and evicted", function()
        local cache = lru.new(5, 4)
        assert.same({ n = 3 }, pack(cache:put("a", "1")))
        cache:put("b", "2")
        cache:put("c", "3")
        assert.same({ n = 3, "3", "a", "1" }, pack(cache:put("c", "3333")))
        assert.same({ n = 3, "3333" }, pack(cache:put("c", nil)))
        assert.equal(0, #cache)
    end)

    it("peek, has, get_stale, ttl and oldest neither promote nor count", function()
        local cache = fill(lru.new(3), 3)
        assert.same({ 10, true, math.huge, 10, false },
            { cache:peek(1), cache:has(1), cache:ttl(1), cache:get_stale(1) })
        assert.same({ 1, 10 }, { cache:oldest() })
        assert.same({ 3, 2, 1 }, cache:keys())
        assert.same({ 0, 0 }, { cache:stats().hits, cache:stats().misses })
    end)

    it("touch promotes, and take removes", function()
        local cache = fill(lru.new(3), 3)
        assert.same({ true, false }, { cache:touch(1), cache:touch(9) })
        assert.same({ n = 1, 30 }, pack(cache:take(3)))
        assert.same({ n = 2, 2, 20 }, pack(cache:take_oldest()))
        assert.same({ 1 }, cache:keys())
    end)

    it("keys takes a limit", function()
        local cache = fill(lru.new(3), 3)
        assert.same({ {}, { 3, 2 }, { 3, 2, 1 } }, { cache:keys(0), cache:keys(2), cache:keys(math.huge) })
    end)

    it("resize changes the limits that it is given", function()
        local cache = lru.new { max_bytes = 100 }
        assert.same({ math.huge, 100 }, { cache:capacity() })
        for key = 1, 10 do
            cache:set(key, "12345")
        end
        assert.same({ 2, 4, 0 }, { cache:resize(8), cache:resize(nil, 20), cache:resize(50) })
        assert.same({ { 10, 9, 8, 7 }, 50, 20 }, { cache:keys(), cache:capacity() })
        assert.same({ 3, math.huge }, { lru.new(3):capacity() })
    end)

    it("stats counts, until it is reset", function()
        local cache = fill(lru.new(2), 3)
        cache:get(1)
        cache:get(2)
        cache:get(3)
        assert.same({ hits = 2, misses = 1, evictions = 1, expirations = 0, count = 2, bytes = 0,
            loads = 0, load_errors = 0, load_seconds = 0, waits = 0, stale_hits = 0, timeouts = 0, unstored = 0 },
            cache:stats())
        cache:reset_stats()
        assert.same({ hits = 0, misses = 0, evictions = 0, expirations = 0, count = 2, bytes = 0,
            loads = 0, load_errors = 0, load_seconds = 0, waits = 0, stale_hits = 0, timeouts = 0, unstored = 0 },
            cache:stats())
    end)

    it("tostring shows the policy and how full the cache is", function()
        local cache = lru.new { max_size = 10, max_bytes = 64, policy = "arc" }
        cache:set("k", "abc")
        assert.equal("lru cache (arc): 1/10 entries, 3/64 bytes", tostring(cache))
        assert.equal("1 3", cache:count() .. " " .. cache:bytes())
    end)

    if _VERSION >= "Lua 5.4" then
        it("a to-be-closed cache is cleared", function()
            local on_evict, heard = support.listener()
            support.load "local cache <close> = ..." (fill(lru.new { max_size = 1, on_evict = on_evict }, 1))
            assert.equal("1=10 cleared", heard())
        end)
    end
end)
