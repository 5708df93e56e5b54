-- The user's functions (`on_evict`, `size_of`, `__len`, `clock` and loaders), which may raise or use the cache.

local support = require "spec.support"
local fill, pack = support.fill, support.pack

support.variants(function(name, new)
    describe("on_evict (" .. name .. ")", function()
        it("is called once for each removal, with its reason", function()
            local on_evict, heard = support.listener()
            local cache = new { max_size = 1, on_evict = on_evict }
            cache:set("a", 1)
            cache:set("a", 2)
            cache:set("b", 3)
            cache:delete "b"
            cache:set(false, false)
            cache:clear()
            assert.equal("a=1 replaced, a=2 evicted, b=3 deleted, false=false cleared", heard())
        end)

        it("is not called for a value that is taken, rewritten or collected", function()
            local on_evict, heard = support.listener()
            support.apart(function()
                local cache = fill(new { max_size = 5, on_evict = on_evict }, 4)
                cache:set(1, 10)
                cache:take(2)
                cache:take_oldest()
            end)
            assert.equal("", heard())
        end)

        it("runs once the operation is complete, and may use the cache", function()
            local cache, counts
            cache, counts = new { max_size = 100, on_evict = function(key, _, reason)
                counts[#counts + 1] = #cache
                if reason == "cleared" then
                    cache:set("again", key)
                    cache:take "again"
                    cache:resize(100)
                end
            end }, {}
            fill(cache, 101)
            assert.same({ 100 }, counts)
            cache:clear()
            assert.same({ 101, 0, 0 }, { #counts, counts[2], counts[101] })
        end)

        it("may throw: the others still run, and the first error is raised", function()
            for _, remove in ipairs {
                function(cache) cache:clear() end,
                function(cache) cache:set("big", "12345") end,
                function(cache) cache:put("big", "12345") end,
            } do
                local thrown = {}
                local cache = new { max_bytes = 5, on_evict = function()
                    thrown[#thrown + 1] = {}
                    error(thrown[#thrown])
                end }
                for key = 1, 5 do
                    cache:set(key, "x")
                end
                local _, err = pcall(remove, cache)
                assert.same({ 5, true, false }, { #thrown, rawequal(err, thrown[1]), cache:has(5) })
            end
        end)

        it("may be a callable table", function()
            local heard
            local on_evict = setmetatable({}, { __call = function(_, key) heard = key end })
            fill(new { max_size = 1, on_evict = on_evict }, 2)
            assert.equal(1, heard)
        end)
    end)

    describe("size_of, __len and clock (" .. name .. ")", function()
        local function each_hook(body, check)
            local armed, cache
            local function hook()
                if armed then
                    armed = false
                    body(cache)
                end
                return 1
            end
            for _, options in ipairs { { size_of = hook }, {}, { clock = hook, ttl = 9 } } do
                options.max_bytes = 100
                cache = new(options)
                cache:set("old", "v", 1)
                armed = true
                local bytes = options.clock and 1
                check(cache, pcall(cache.set, cache, "new", support.object { __len = hook }, bytes))
            end
        end

        it("may throw, and nothing changes", function()
            for _, thrown in ipairs { {}, "plain words" } do
                each_hook(function() error(thrown, 0) end, function(cache, _, err)
                    assert.is_true(rawequal(thrown, err))
                    assert.same({ { "old" }, 1 }, { cache:keys(), cache:bytes() })
                end)
            end
        end)

        it("may use the cache", function()
            each_hook(function(cache)
                for key = 1, 60 do
                    cache:set(key, "v", 1)
                end
                cache:clear()
                cache:set("new", "inner", 50)
            end, function(cache, ok)
                assert.same({ true, { "new" }, 1 }, { ok, cache:keys(), cache:bytes() })
            end)
        end)
    end)

    describe("get_or_set (" .. name .. ")", function()
        it("loads on a miss only, with the extra arguments", function()
            local cache, calls = new { max_size = 2 }, {}
            local function loader(...)
                calls[#calls + 1] = pack(...)
                return false, "ignored"
            end
            assert.same({ n = 1, false }, pack(cache:get_or_set("k", loader, nil, 3)))
            assert.same({ n = 1, false }, pack(cache:get_or_set("k", loader)))
            assert.same({ { n = 3, "k", nil, 3 } }, calls)
            assert.same({ 1, 1 }, { cache:stats().hits, cache:stats().misses })
        end)

        it("stores nothing when the loader fails or throws", function()
            local cache, thrown = new { max_size = 2 }, {}
            assert.same({ n = 2, nil, "why" }, pack(cache:get_or_set("k", function() return nil, "why" end)))
            assert.is_true(rawequal(thrown, select(2, pcall(cache.get_or_set, cache, thrown, error))))
            assert.equal(0, #cache)
        end)

        it("lets the loader yield, use the cache and return a TTL", function()
            local cache = new { max_size = 2, clock = support.clock().read }
            local load = coroutine.wrap(function()
                return cache:get_or_set("k", function()
                    return cache:get_or_set("inner", coroutine.yield), nil, 7
                end)
            end)
            assert.equal("inner", load())
            cache:set("k", "meanwhile")
            assert.equal("loaded", load "loaded")
            assert.same({ "loaded", 7 }, { cache:get "k", cache:ttl "k" })
        end)
    end)
end)
