-- A shared cache among forked processes and threads, some of which die.

local probe = require "probe"
local shared = require "lru.shared"
local support = require "spec.support"
local tasks = require "spec.support.tasks"
local check, scaled = support.check, support.scaled

-- Every part of a value is derived from its key and number, so a torn value can be detected.
local VALUES = [[
    local function make(key, number)
        local text = (key .. ":" .. number .. ";"):rep(number % 40 + 1)
        return number % 2 == 0 and text or { text, number = number }
    end
    return make, function(key, value)
        local text = type(value) == "table" and value[1] or value
        local number = tonumber(text:match ":(%d+);")
        local whole = make(key, number)
        assert(text == (type(whole) == "table" and whole[1] or whole) and type(whole) == type(value), "a wrong value")
        return number
    end
]]
local make, number_in = support.load(VALUES)()

local function megabytes_shared()
    local status = assert(io.open "/proc/self/status")
    local kilobytes = status:read "*a":match "RssShmem:%s*(%d+)"
    status:close()
    return kilobytes / 1024
end

describe("processes and threads together", function()
    it("lose no increment, and read no torn or stale value", function()
        local rounds, cache = scaled(2000, 100000), shared.open("counts", { max_bytes = 2e6, shards = 2 })
        local worker = ([[
            require "spec.support.setup"
            local cache = require "lru.shared".open("counts", { local_size = 10 })
            local make, number_in = (function() %s end)()
            for _ = 1, %d do
                cache:incr("by incr", 1, 0)
                local written = number_in("by update", cache:update("by update", function(old)
                    return make("by update", old and number_in("by update", old) + 1 or 1)
                end))
                for _ = 1, 3 do
                    assert(number_in("by update", cache:get "by update") >= written, "a stale value")
                end
            end
        ]]):format(VALUES, rounds)
        local children = {}
        for index = 1, 2 do
            children[index] = probe.spawn(function() probe.run_in_states(worker, 2) end)
        end
        probe.run_in_states(worker, 2)
        assert.same({ "done", "done" }, { probe.wait(children[1]), probe.wait(children[2]) })
        assert.same({ 6 * rounds, 6 * rounds }, { cache:get "by incr", number_in("by update", cache:get "by update") })
        shared.remove "counts"
    end)

    it("share a single load", function()
        local cache, children = support.shared { sleep = probe.sleep, load_timeout = 600 }, {}
        for index = 1, 4 do
            children[index] = probe.spawn(function()
                check("loaded", cache:fetch("k", function()
                    while cache:stats().waits < 3 do
                        probe.sleep(0.001)
                    end
                    return "loaded"
                end), "the value")
            end)
        end
        for _, child in ipairs(children) do
            assert.equal("done", probe.wait(child))
        end
        assert.equal(1, cache:stats().loads)
    end)

    -- In a process of its own, where no other state keeps the library loaded.
    it("find a cache that outlived the state that created it", function()
        assert.equal("v", support.output_of [=[
            local probe = require "probe"
            probe.run_in_states [[require "lru.shared".open("heirloom", { max_bytes = 1e5 }):set("k", "v")]]
            probe.run_in_states [[io.write(require "lru.shared".open "heirloom":get "k")]]
        ]=])
    end)
end)

describe("a worker that is killed", function()
    -- The clock is read under the lock of a shard that has deadlines.
    local function stop_in_lock(cache, signal, method)
        cache:put("k", "v", 3600)
        return probe.spawn(function()
            probe.signal_at_clock(signal)
            cache[method or "delete"](cache, "k")
        end)
    end

    it("while it only reads causes no loss of entries", function()
        for _, policy in ipairs(support.policies) do
            local cache = support.fill(support.shared { policy = policy }, 100)
            for _, method in ipairs { "get", "peek", "get_stale", "has", "ttl", "count", "bytes", "stats" } do
                assert.equal("killed", probe.wait(stop_in_lock(cache, "kill", method)))
                assert.same({ method, "v", 101, 0 }, { method, cache:get "k", #cache, cache:stats().recoveries })
            end
        end
    end)

    it("while it writes causes only that shard to lose its entries", function()
        local cache = support.fill(support.shared { shards = 2 }, 100)
        assert.equal("killed", probe.wait(stop_in_lock(cache, "kill")))
        assert.same({ nil, 1 }, { cache:get "k", cache:stats().recoveries })
        assert.is_true(#cache > 20 and #cache < 80)
        assert.equal(100, #support.fill(cache, 100))
    end)

    it("while it writes leaves no local copy of that shard's entries in use", function()
        local cache = support.shared { max_bytes = "2m", shards = 2, local_size = 1 }
        cache:put("k", "old", 3600)
        for _ = 1, 3 do
            assert.equal("old", cache:get "k")
        end
        assert.equal("killed", probe.wait(probe.spawn(function()
            probe.signal_at_clock "kill"
            cache:delete "k"
        end)))
        assert.is_nil(cache:peek "k")
        assert.is_nil(cache:get "k")
    end)

    it("unblocks the workers that waited for it while it was stopped", function()
        local cache, progress = support.shared {}, support.shared {}
        local holder = stop_in_lock(cache, "stop")
        assert.equal("stopped", probe.wait(holder))
        local waiter = probe.spawn(function()
            progress:set("began", true)
            progress:set("ended", cache:get "k" == nil)
        end)
        repeat
            probe.sleep(0.03)
        until progress:get "began"
        assert.is_nil(progress:get "ended")
        probe.signal(holder, "kill")
        assert.same({ "killed", "done", true }, { probe.wait(holder), probe.wait(waiter), progress:get "ended" })
    end)

    it("at any moment does not harm the other workers", function()
        local is_main = os.getenv "LRU_MODE" == "luajit"
        local kills, random, recoveries = scaled(300, is_main and 100000 or 2000), support.random(1), 0
        local dict
        local function check_text(text)
            check(text, text and text:sub(1, 5):rep(tonumber(text:sub(1, 5))), "a text")
        end
        local function text_of(count)
            return ("%5d"):format(count):rep(count)
        end
        local function use_list(name, action, draw)
            if action == 1 then
                check_text(dict[draw(2) == 1 and "lpop" or "rpop"](dict, name))
            else
                dict[action == 2 and "lpush" or "rpush"](dict, name, text_of(draw(30)))
            end
        end
        -- It moves the line between records and bookkeeping.
        local function use_long_text(cache, number, draw)
            check_text(cache:get(-1 - number))
            cache:set(-1 - number, draw(30) == 1 and text_of(draw(3000)) or nil)
        end
        local function work(cache, draw)
            local key, action = draw(300), draw(20)
            local value = cache:get(key)
            if value then
                number_in(key, value)
            end
            if action <= 3 then
                use_list(key % 3, action, draw)
            elseif action == 4 then
                use_long_text(cache, key % 3, draw)
            elseif action <= 14 then
                cache:put(key, make(key, draw(1000)), action % 2 == 0 and draw(100) / 1000 or nil)
            elseif action <= 17 then
                number_in(key, cache:fetch(key, make, draw(1000)))
            else
                cache[({ "delete", "purge", "keys" })[action - 17]](cache, key)
            end
        end
        for _, policy in ipairs(support.policies) do
            local cache = shared.open("killed", { max_bytes = 6e4, shards = 2, policy = policy, local_size = 50 })
            dict = require "lru.shdict".open "killed"
            shared.remove "killed"
            local function spawn()
                local draw = support.random(random(1e6))
                return probe.spawn(function()
                    while true do
                        work(cache, draw)
                    end
                end)
            end
            local children = { spawn(), spawn() }
            for kill = 1, kills / #support.policies do
                for _ = 1, random(100) do
                    work(cache, random)
                end
                probe.signal(children[kill % 2 + 1], "kill")
                check("killed", probe.wait(children[kill % 2 + 1]), "a child")
                children[kill % 2 + 1] = spawn()
            end
            for _, child in ipairs(children) do
                probe.signal(child, "kill")
                check("killed", probe.wait(child), "a child")
            end
            recoveries = recoveries + cache:stats().recoveries
        end
        print(("%d kills, %d of them during a write"):format(kills, recoveries))
    end)
end)

describe("merging shards", function()
    local LARGE = ("v"):rep(3e5)

    local function filled(policy)
        return support.fill(support.shared { max_bytes = "1m", shards = 8, policy = policy }, 2000)
    end

    it("changes nothing if it cannot allocate its private memory", function()
        local cache = filled "arc"
        cache:set("k", "old")
        local keys = cache:keys()
        local function write() cache:set("k", LARGE) end
        for allowed = 0, math.huge do
            local _, err = probe.starve("rust", allowed, write)
            if not err then
                assert.is_true(allowed > 5)
                break
            end
            assert.matches("not enough memory", err)
            check("old", cache:peek "k", "the old value")
            check(true, allowed > 5 or cache:stats().shards == 8, "the shards are as they were")
            check(#keys, #cache, "the entries")
        end
        assert.same({ true, #keys }, { cache:get "k" == LARGE, #cache })
    end)

    it("shows other workers every entry, and loses none of their writes", function()
        for _, policy in ipairs(support.policies) do
            local cache = filled(policy)
            local child = probe.spawn(function()
                local count = 0
                repeat
                    count = count + 1
                    check(10 * (count % 2000 + 1), cache:get(count % 2000 + 1), "an entry")
                    check(count, cache:incr("count", 1, 0), "the count")
                    local held = #cache
                    check(true, held == 2001 or held == 2002, "the number of entries")
                until cache:has "k"
            end)
            repeat until cache:has "count"
            cache:set("k", LARGE)
            assert.same({ "done", 1 }, { probe.wait(child), cache:stats().shards })
        end
    end)
end)

describe("shared memory", function()
    it("is used as it fills, stays within max_bytes as sizes change, and is freed with the last handle", function()
        support.collect()
        local before, caches = megabytes_shared(), { support.shared { max_bytes = 16 * 2 ^ 20, policy = "auto" } }
        local values, random = {}, support.random(1)
        for power = 0, 16 do
            values[power] = ("v"):rep(2 ^ power)
        end
        support.fill(caches[1], 100)
        assert.is_true(megabytes_shared() - before < 0.5)
        for step = 1, scaled(3e5, os.getenv "LRU_MODE" == "luajit" and 1e8 or 3e6) do
            local key, value = random(1e6), values[step % 1.5e5 < 3000 and 8 + random(8) or random(8) - 1]
            caches[1]:set(key, value)
            check(true, step % 16 ~= 0 or caches[1]:peek(key) == value, "what was just written")
        end
        local used = megabytes_shared() - before
        assert.is_true(used > 8 and used <= 16)
        caches[1] = nil
        support.collect()
        assert.is_true(megabytes_shared() - before < 0.5)
    end)
end)

describe("a TTL in a shared cache", function()
    probe.freeze_clocks()
    local function pass(seconds)
        probe.move_clocks("run", seconds)
    end

    it("behaves as in an in-process cache", function()
        for seed, policy in ipairs(support.policies) do
            local options = { max_size = 6, ttl = 4, sliding = seed % 2 == 0, policy = policy }
            local own, random = require "lru".new(options), support.random(seed)
            local cache = support.shared(options)
            local methods = { "get", "get", "put", "put", "add", "touch", "take", "has", "get_stale", "ttl", "purge" }
            for step = 1, 3000 do
                -- Binary fractions keep the sums exact, and no two deadlines equal.
                pass(random(2) - 1 + 1 / 512)
                local method, key = methods[random(#methods)], random(10)
                local ttl = random(2) == 1 and 100 + random(9) or nil
                local expected = { own[method](own, key, method ~= "touch" and step or ttl, ttl) }
                assert.same(method == "put" and {} or expected,
                    { cache[method](cache, key, method ~= "touch" and step or ttl, ttl) })
                assert.same(own:keys(), cache:keys())
            end
        end
    end)

    it("gives fetch its stale values and its timeout", function()
        local cache = support.shared { ttl = 10, stale = 5, load_timeout = 20, sleep = tasks.sleep }
        cache:set("k", { "old" })
        pass(11)
        local lost = tasks.fetch(cache, "k")
        assert.same({ "loads", { { "old" }, nil, true } }, { lost.state, tasks.fetch(cache, "k").results })
        pass(5)
        local waiter = tasks.fetch(cache, "k")
        assert.equal("sleeps", waiter.state)
        pass(15)
        assert.same({ "new" }, waiter:resume():give "new".results)
    end)
end)
