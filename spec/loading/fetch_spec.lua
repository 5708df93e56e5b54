local lru = require "lru"
local support = require "spec.support"
local tasks = require "spec.support.tasks"
local fetch, refuses = tasks.fetch, support.refuses

-- What holds without a clock, and so for a shared cache too.
local function describe_fetch(name, make)
    local function new(options)
        options = options or {}
        options.max_size, options.sleep = 10, options.sleep == nil and tasks.sleep or options.sleep
        return make(options)
    end

    describe("fetch (" .. name .. ")", function()
        it("passes its arguments on, and stores what the loader returns", function()
            local cache = new()
            assert.same({ "k 1 nil 3" }, { cache:fetch("k", function(key, a, b, c)
                return ("%s %s %s %s"):format(key, a, tostring(b), c), nil, 60
            end, 1, nil, 3) })
            assert.same({ "k 1 nil 3", true }, { cache:fetch("k", error), cache:ttl "k" <= 60 })
        end)

        it("gives the caller and all who waited the same outcome", function()
            for _, case in ipairs {
                { gives = { "v" }, gets = { "v" }, holds = "v" },
                { gives = { false }, gets = { false }, holds = false },
                { gives = { "v", nil, 0 }, gets = { "v" } },
                { gives = { "v", false, -1 }, gets = { "v" } },
                { gives = { ("v"):rep(2e5) }, gets = { ("v"):rep(2e5) } },
                { gives = {}, gets = {} },
                { gives = { false, "timeout" }, gets = { nil, "timeout" }, errors = 1 },
            } do
                local cache = new { max_bytes = 1e5 }
                local first, second, third = fetch(cache, "k"), fetch(cache, "k"), fetch(cache, "k")
                assert.same({ "loads", "sleeps", "loads" }, { first.state, second.state, fetch(cache, "other").state })
                assert.same({ 0, {} }, { #cache, cache:keys(), cache:get "k" })
                assert.same(case.gets, first:give(support.unpack(case.gives, 1, 3)).results)
                assert.same({ case.gets, case.gets }, { second:resume().results, third:resume().results })
                assert.equal(case.holds, cache:peek "k")
                local stats = cache:stats()
                assert.same({ 2, 2, case.errors or 0 }, { stats.loads, stats.waits, stats.load_errors })
                assert.equal(case.holds == nil and "loads" or "returned", fetch(cache, "k").state)
            end
        end)

        it("throws the loader's own error to its caller", function()
            local cache, err = new(), {}
            assert.equal(err, select(2, pcall(cache.fetch, cache, "k", function() error(err) end)))
            local first, second = fetch(cache, "k"), fetch(cache, "k")
            assert.equal(err, first:throw(err).results[1])
            assert.equal(tasks.catches_throws and err or nil, second:resume().results[2])
            assert.equal(tasks.catches_throws and "returned" or "loads", second.state)
        end)

        it("gives waiters an error when the loader throws false", function()
            local cache = new()
            local first = fetch(cache, "k")
            local second = fetch(cache, "k")
            assert.equal("threw", first:throw(false).state)
            assert.same(tasks.catches_throws and { nil, "the loader failed" } or { "k" }, second:resume().results)
        end)

        it("does not let a load undo a change", function()
            local changes = {
                function(cache, key) cache:set(key, "newer") return "newer" end,
                function(cache, key) cache:add(key, "newer") return "newer" end,
                function(cache, key) return cache:incr(key, 1, 0) end,
                function(cache, key) cache:set(key, "newer") cache:delete(key) end,
                function(cache, key) cache:delete(key) end,
                function(cache, key) cache:take(key) end,
                function(cache) cache:clear() end,
            }
            for _, key in ipairs { "k", "", ("k"):rep(100), 7, 0.5, true } do
                for _, change in ipairs(changes) do
                    local cache = new()
                    cache:set("first", 1)
                    local old = fetch(cache, key)
                    local expected, later = change(cache, key), fetch(cache, key)
                    assert.same({ "old" }, old:give "old".results)
                    assert.equal(expected, cache:peek(key))
                    assert.same({ expected or "new" }, (expected and later or later:give "new").results)
                end
            end
        end)

        it("sleeps 1 ms at first and 20 at most", function()
            local cache, pauses = new(), {}
            local load, waiter = fetch(cache, "k"), fetch(cache, "k")
            for index = 1, 7 do
                pauses[index] = waiter.results[1]
                waiter:resume()
            end
            assert.same({ 0.001, 0.002, 0.004, 0.008, 0.016, 0.02, 0.02 }, pauses)
            assert.equal("loads", load.state)
        end)

        it("loads for a caller that cannot wait", function()
            for _, sleep in ipairs { false, tasks.sleep } do
                local cache = new { sleep = sleep }
                local first = fetch(cache, "k")
                assert.equal("K", (cache:fetch("k", string.upper)))
                assert.same({ "old", "K", 0 }, { first:give "old".results[1], cache:get "k", cache:stats().waits })
            end
        end)

        it("refuses a loader that fetches its own key, but not a caller that tries again", function()
            local cache = new()
            local function again(key)
                return (cache:fetch(key, again))
            end
            refuses("a loader must not fetch its own key", cache.fetch, cache, "k", again)
            assert.equal("B", (cache:fetch("a", function() return cache:fetch("b", string.upper) end)))
            cache = new { sleep = false }
            assert.equal("K", coroutine.wrap(function()
                pcall(cache.fetch, cache, "k", error)
                return (cache:fetch("k", string.upper))
            end)())
        end)

        it("ends a load whose value it refuses", function()
            local cache = new()
            assert.matches("the loader's ttl must be a number", fetch(cache, "k"):give("v", nil, "soon").results[1])
            assert.equal("loads", fetch(cache, "k").state)
        end)
    end)
end

support.variants(describe_fetch)
describe_fetch("shared", support.shared)

describe("fetch", function()
    local function timed(options)
        local clock = support.clock()
        options.max_size, options.clock, options.sleep = 10, clock.read, tasks.sleep
        return lru.new(options), clock
    end

    it("has one waiter take over a lost load, which may still store", function()
        local cache, clock = timed {}
        local slow, second, third = fetch(cache, "k"), fetch(cache, "k"), fetch(cache, "k")
        clock.now = 9.9
        assert.equal("sleeps", second:resume().state)
        clock.now = 10
        assert.same({ "loads", "sleeps" }, { second:resume().state, third:resume().state })
        slow:give "slow"
        assert.same({ "slow", "second", "slow" },
            { third:resume().results[1], second:give "second".results[1], cache:get "k" })
    end)

    it("serves the old value while one caller reloads, and when that fails", function()
        local cache, clock = timed { ttl = 10, stale = 5 }
        cache:set("k", "old")
        clock.now = 14
        local reload = fetch(cache, "k")
        assert.same({ "old", nil, true }, fetch(cache, "k").results)
        assert.same({ "old", "down", true }, reload:give(nil, "down").results)
        assert.same({ "old", "thrown", true }, { cache:fetch("k", function() error("thrown", 0) end) })
        reload = fetch(cache, "k")
        clock.now = 15
        local waiter = fetch(cache, "k")
        assert.same({ "sleeps", { "new" }, { "new" } },
            { waiter.state, reload:give "new".results, waiter:resume().results })
    end)

    it("knows a key that is an object through any number of others", function()
        local cache, key = timed {}, {}
        local first = fetch(cache, key)
        for _ = 1, 3000 do
            cache:set({}, true)
        end
        assert.equal("sleeps", fetch(cache, key).state)
        assert.same({ "v", "v" }, { first:give "v".results[1], cache:get(key) })
    end)

    it("does not undo an incr that a clock set back has allowed", function()
        local clock = support.clock()
        local cache = lru.new { max_size = 1, ttl = 10, clock = clock.read }
        cache:set("k", 1)
        clock.now = 11
        local task = fetch(cache, "k")
        clock.now = 9
        assert.same({ 2, 5, 2 }, { cache:incr("k", 1), task:give(5).results[1], cache:get "k" })
    end)

    it("keeps nothing of a lost load alive", function()
        local cache, alive = timed {}, setmetatable({}, { __mode = "k" })
        support.apart(function()
            local key = {}
            alive[key], alive[fetch(cache, key).thread] = true, true
        end)
        -- Newer LuaJITs keep the last coroutine that used the FFI.
        cache:get "another"
        support.collect()
        assert.is_nil(next(alive))
    end)

    it("is voided by a write that it interrupts at any line", function()
        assert(support.interpreted(function()
            local point, lines = 0, 0
            while lines >= point do
                local cache, load = timed {}, nil
                cache:set("first", 1)
                point, lines = point + 1, 0
                debug.sethook(function()
                    lines = lines + 1
                    load = lines == point and fetch(cache, "key") or load
                end, "l")
                cache:set("key", "newer")
                debug.sethook()
                if load and load.state == "loads" then
                    load:give "old"
                end
                assert.equal("newer", cache:get "key")
            end
        end))
    end)
end)
