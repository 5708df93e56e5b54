local shared = require "lru.shared"
local support = require "spec.support"
local refuses = support.refuses

describe("open", function()
    it("joins a cache by name, with its settings, until the name is removed", function()
        local first = shared.open("name", { max_bytes = 1e5, ttl = 60 })
        local second, third = shared.open "name", shared.open("name", { ttl = 600 })
        second:set("a", 1)
        third:set("b", 2)
        assert.same({ 1, true, true }, { first:get "a", first:ttl "a" <= 60, first:ttl "b" > 60 })
        assert.same({ true, false }, { shared.remove "name", shared.remove "name" })
        refuses('there is no shared cache "name", and max_bytes is required', shared.open, "name")
        assert.same({ 2, math.huge, 1e5 }, { second:get "b", second:capacity() })
    end)

    it("joins a cache that has a sliding TTL without an end", function()
        local first = shared.open("name", { max_bytes = 1e5, sliding = true, ttl = math.huge })
        first:set("a", 1)
        assert.equal(1, shared.open "name":get "a")
        shared.remove "name"
        refuses("sliding needs ttl", shared.open, "name", { max_bytes = 1e5, sliding = true })
    end)

    it("inherits the ratios of 2Q when a call that joins repeats the policy", function()
        local first = shared.open("name", { max_bytes = 1e5, policy = "2q", recent_ratio = 0.1 })
        first:set("a", 1)
        assert.equal(1, shared.open("name", { policy = "2q" }):get "a")
        refuses("another recent_ratio", shared.open, "name", { policy = "2q", recent_ratio = 0.2 })
        shared.remove "name"
    end)

    it("takes false as absent for an option of ordinary caches, but not for an unknown option", function()
        assert.equal(0, #support.shared { on_evict = false, clock = false })
        refuses('unknown option "size"', shared.open, "bad", { max_bytes = 1e5, size = false })
    end)

    it("reports which options differ from those of the existing cache", function()
        shared.open("name", { max_bytes = 1e5, max_size = 10 })
        refuses('exists with max_bytes 100000, not 200000; max_size 10, not inf; '
            .. 'shards 1, not 2; policy "lru", not "arc"',
            shared.open, "name", { max_bytes = 2e5, shards = 2, policy = "arc" })
        shared.remove "name"
    end)

    it("refuses bad options", function()
        for words, options in pairs {
            ["max_bytes is required"] = { max_size = 5 },
            ["at least 16000, got 100"] = { max_bytes = 100 },
            ["a finite number"] = { max_bytes = math.huge },
            ["the system refused"] = { max_bytes = 2 ^ 62 },
            ["no on_evict: an entry may leave in any worker"] = { max_bytes = 1e5, on_evict = print },
            ["no clock: all workers"] = { max_bytes = 1e5, clock = os.time },
            ["shards must be a whole number"] = { max_bytes = 1e5, shards = 1.5 },
            ["too many shards"] = { max_bytes = 1e5, shards = 500 },
            ["local_size must be"] = { max_bytes = 1e5, local_size = 0 },
            ['unknown option "size"'] = { size = 1 },
            ["options must be a table"] = 1e5,
        } do
            refuses(words, shared.open, "bad", options)
        end
        refuses("name must be a string", shared.open, { max_bytes = 1e5 })
        assert.equal(false, shared.remove "bad")
    end)
end)

describe("a shared cache", function()
    it("holds as many entries in 1 MB as nginx's dict does, whatever it held before", function()
        local cache = support.shared { max_bytes = "1m" }
        for _, case in ipairs { { 44, 8095 }, { 4012, 252 }, { 172, 4032 }, { 51200, 19 }, { 8, 8095 } } do
            local value = ("v"):rep(case[1])
            for number = 1, support.scaled(20, 20, 1) * case[2] do
                cache:set(("%016d"):format(number), value)
            end
            assert.is_true(#cache >= support.scaled(1, 1, 0.25) * case[2])
        end
    end)

    it("takes a size as nginx writes it, like any cache", function()
        local lru = require "lru"
        local resized = lru.new(1, "1G")
        assert.equal(2 ^ 30, select(2, resized:capacity()))
        resized:resize(nil, "32k")
        for _, cache in ipairs { support.shared { max_bytes = "32K" }, lru.new { max_bytes = "32k" }, resized } do
            assert.equal(32768, select(2, cache:capacity()))
        end
        for _, size in ipairs { "", "m", "0m", "-1m", "1.5m", "32 m", "32mb", "32t" } do
            refuses('or a size such as "32m"', lru.new, { max_bytes = size })
        end
    end)

    it("updates with a new TTL, or keeps the deadline, whether or not the value grows", function()
        local cache = support.shared { max_bytes = 1e5, ttl = 1000 }
        for _, grown in ipairs { "b", ("b"):rep(500) } do
            local function change() return grown end
            cache:delete "k"
            cache:update("k", change, "keep")
            assert.is_true(cache:ttl "k" > 900)
            cache:update("k", function() return "a" end, 100)
            local left = cache:ttl "k"
            assert.same({ grown, true }, { cache:update("k", change, "keep"), left <= 100 and cache:ttl "k" <= left })
            cache:update("k", change)
            assert.is_true(cache:ttl "k" > 900)
        end
        refuses('ttl must be a number above 0 or "keep"', cache.update, cache, "k", error, "kept")
    end)

    it("always has room for an entry of half its size or 4 MB, and evicts no more than that", function()
        for index, max_bytes in ipairs { 16000, 20000, 1e5, 1e6, support.scaled(20e6, 20e6, 2e5) } do
            local cache = support.shared { max_bytes = max_bytes, policy = support.policies[6 - index] }
            local large = ("x"):rep(math.min(max_bytes / 2, 2 ^ 22))
            for number = 1, max_bytes / 150 do
                cache:set(number, ("v"):rep(number % 300))
            end
            local before = cache:bytes()
            cache:set("large", large)
            assert.is_true(cache:get "large" == large and cache:bytes() > before - 1000)
        end
    end)

    it("applies max_size, iteration and limits across all its shards", function()
        local cache, seen = support.fill(support.shared { max_size = 103, shards = 4 }, 1000), {}
        assert.same({ 103, 103, 50 }, { #cache, #cache:keys(), #cache:keys(50) })
        for key, value in cache:pairs() do
            seen[key] = (seen[key] or 0) + value / key
            cache:set(key, value)
        end
        for _, key in ipairs(cache:keys()) do
            assert.equal(10, seen[key])
        end
        assert.matches("^shared lru cache %(lru, shards: 4%): 103 entries", tostring(cache))
        cache:clear()
        cache:reset_stats()
        assert.same({ 0, 0, 0 }, { #cache, cache:bytes(), cache:stats().evictions })
    end)

    it("runs update again if the entry changed meanwhile", function()
        local cache, olds = support.shared {}, {}
        assert.same({ 2 }, cache:update("k", function(old)
            olds[#olds + 1] = old and old[1] or 0
            if #olds == 1 then
                cache:set("k", { 1 })
            end
            return { olds[#olds] + 1 }
        end))
        assert.same({ { 0, 1 }, { 2 } }, { olds, cache:get "k" })
        assert.same({ 0 }, { cache:update("k", function() end) or #cache })
        refuses("update needs a function", cache.update, cache, "k", 5)
    end)

    it("passes a load result that was not stored to a waiter on another handle", function()
        local tasks = require "spec.support.tasks"
        local one = shared.open("name", { max_bytes = 1e5, sleep = tasks.sleep })
        local other = shared.open("name", { sleep = tasks.sleep })
        shared.remove "name"
        local err = setmetatable({}, { __tostring = function() return "as text" end })
        for _ = 1, 100 do
            local cases = { { { nil, err }, { nil, "as text" } }, { {}, {} }, { { { 1 }, nil, 0 }, { { 1 } } } }
            for _, case in ipairs(cases) do
                local loader, waiter = tasks.fetch(one, "k"), tasks.fetch(other, "k")
                loader:give(support.unpack(case[1], 1, 3))
                assert.same({ "returned", case[2] }, { waiter:resume().state, waiter.results })
            end
        end
        local loader, waiter = tasks.fetch(one, "k"), tasks.fetch(other, "k")
        local too_large = { ("v"):rep(2e5) }
        loader:give(too_large)
        assert.same({ too_large }, waiter:resume().results)
    end)

    it("gives each caller of fetch a value of its own", function()
        local tasks = require "spec.support.tasks"
        for _, ttl in ipairs { 0, 60 } do
            local cache = support.shared { sleep = tasks.sleep }
            local loader, first, second = tasks.fetch(cache, "k"), tasks.fetch(cache, "k"), tasks.fetch(cache, "k")
            loader:give({ { 1 } }, nil, ttl).results[1][1][1] = "the loader's"
            first:resume().results[1][1][1] = "the first's"
            assert.same({ { 1 } }, second:resume().results[1])
        end
    end)

    it("refuses a loader that fetches its own key through another handle", function()
        local cache = shared.open("name", { max_bytes = 1e5 })
        support.refuses("must not fetch its own key", cache.fetch, cache, "k", function(key)
            return shared.open "name":fetch(key, tostring)
        end)
        shared.remove "name"
    end)

    it("stores every load whose key is unchanged, and no other, when more run at once than it can track", function()
        local tasks, cache, loads = require "spec.support.tasks", support.shared { max_bytes = 1e5 }, {}
        local changes = { function(key) cache:delete(key) end, function(key) cache:take(key) end,
            function(key) cache:set(key, "newer") end, function(key) cache:put(key, "newer", 1e-9) cache:purge() end }
        for key = 1, 200 do
            loads[key] = tasks.fetch(cache, key)
            if key <= 4 then
                changes[key](key)
            end
        end
        for key = 5, 8 do
            changes[key - 4](key)
        end
        for key = 1, 200 do
            assert.same({ -key }, loads[key]:give(-key).results)
            assert.equal(key > 8 and -key or key % 4 == 3 and "newer" or nil, cache:get(key))
        end
        for _, spoil in ipairs { cache.clear, function() for key = 1, 500 do cache:delete(key) end end } do
            cache:clear()
            for key = 1, 50 do
                loads[key] = tasks.fetch(cache, key)
            end
            spoil(cache)
            for key = 1, 50 do
                loads[key]:give "old"
            end
            assert.equal(0, #cache)
        end
    end)

    it("raises at worst a string error for any argument in any position, including self", function()
        local cache, odd = support.shared {}, support.assorted_keys()
        local methods = getmetatable(cache).__index
        for name, method in pairs(methods) do
            refuses("self must be a cache", method, require "lru".new(1), 1, type)
            refuses("self must be a cache", method, nil, 1, type)
            for place = 1, 4 do
                for index = 1, #odd + 1 do
                    local takes_function = name == "fetch" or name == "get_or_set" or name == "update"
                    local arguments = { 1, takes_function and type or 5, 5, 5 }
                    arguments[place] = not rawequal(odd[index], print) and odd[index] or 0 / 0
                    support.check(true, support.is_orderly(pcall(method, cache, support.unpack(arguments, 1, 4))), name)
                end
            end
        end
        getmetatable(cache).__gc(cache)
        refuses("has been finalized", cache.get, cache, 1)
    end)

    it("may be used by a finalizer at any line of a read", function()
        local cache = support.shared { local_size = 1 }
        local values = { "short", ("long"):rep(500), 5, true }
        for key, value in ipairs(values) do
            cache:set(key, value)
        end
        assert(support.interpreted(function()
            for key, value in ipairs(values) do
                debug.sethook(function() cache:get(key % #values + 1) end, "l")
                local got, peeked = cache:get(key), cache:peek(key)
                debug.sethook()
                assert.same({ value, value }, { got, peeked })
            end
        end))
    end)
end)

describe('a shared cache of small values under "auto"', function()
    it("holds nine tenths as many entries as under LRU, and hits about as often where LRU is best", function()
        local function run(policy)
            local cache, random, hits = support.shared { max_bytes = 5e5, policy = policy }, support.random(1), 0
            local requests = support.scaled(1.5e5, 1.5e5, 1e3)
            for step = 1, requests do
                local key = math.floor(step / 20) + random(random(10000))
                hits = hits + (cache:get(key) and 1 or cache:set(key, "a small value") or 0)
            end
            return hits / requests, #cache
        end
        local hits, held = run "auto"
        local lru_hits, lru_held = run "lru"
        assert.is_true(held > 0.9 * lru_held and hits > lru_hits - 0.06)
    end)
end)
