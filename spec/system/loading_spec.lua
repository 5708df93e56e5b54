-- `fetch` on a shared cache, with the system's clocks under the test's control, and between processes.

local probe = require "probe"
local support = require "spec.support"
local tasks = require "spec.support.tasks"

probe.freeze_clocks()

local function pass(seconds)
    probe.move_clocks("run", seconds)
end

for _, policy in ipairs(support.policies) do
    local function make(options)
        options.policy = policy
        return support.shared(options), pass
    end
    require "spec.loading.outages"("shared, " .. policy, make)
    require "spec.loading.background"("shared, " .. policy, make)
    require "spec.loading.model"("three handles, " .. policy, function(options)
        options.policy = policy
        return support.shared_handles(3, options), pass
    end, { "a:1", "a:" .. ("2"):rep(300), "b", 2 }, 0.5)
end

describe("fetch between processes", function()
    -- Has a child check what its `fetch` gives, and returns once it waits. The result waits for its end.
    local function wait_in_child(cache, ...)
        local expected, waits, signals = { ... }, cache:stats().waits, support.shared {}
        local child = probe.spawn(function()
            local waiter = tasks.fetch(cache, "k")
            while not signals:get "wake" do
                probe.sleep(0.001)
            end
            assert.same(expected, waiter:resume().results)
        end)
        while cache:stats().waits == waits do
            probe.sleep(0.001)
        end
        return function()
            signals:set("wake", true)
            assert.equal("done", probe.wait(child))
        end
    end

    it("passes a load result to a waiter even if it is no longer in the cache", function()
        local large = { ("v"):rep(1e5) }
        for _, case in ipairs {
            { gives = { large }, gets = { large } },
            { gives = { large, nil, 0 }, gets = { large } },
            { gives = {}, gets = {} },
            { gives = { nil, "down" }, gets = { nil, "down" } },
        } do
            local cache = support.shared { max_bytes = 1e6, sleep = tasks.sleep }
            local load = tasks.fetch(cache, "k")
            local finish = wait_in_child(cache, support.unpack(case.gets, 1, 2))
            load:give(support.unpack(case.gives, 1, 3))
            cache:clear()
            finish()
        end
    end)

    it("takes over at once from a process that has exited, and repeats another process's error", function()
        local cache = support.shared { sleep = tasks.sleep, error_ttl = 60 }
        probe.wait(probe.spawn(function()
            cache:fetch("failed", function() return nil, "down" end)
            cache:fetch("k", function() os.exit(0) end)
        end))
        assert.same({ "loads", 3 }, { tasks.fetch(cache, "k").state, cache:stats().loads })
        assert.same({ nil, "down" }, { cache:fetch("failed", error) })
    end)

    it("keeps stale entries for a handle that joined with `stale`, whichever handle writes", function()
        local shared = require "lru.shared"
        local writer = shared.open("name", { max_bytes = 1e5, max_size = 2, ttl = 1 })
        local reader = shared.open("name", { stale = 60 })
        shared.remove "name"
        writer:put("idle", true, 1000)
        writer:set("k", "old")
        pass(2)
        writer:set("new", true)
        assert.equal("old", (reader:fetch("k", function() return nil, "down" end)))
    end)
end)

describe("local copies of stale values", function()
    it("are decoded once, during a reload and after a failure, and never outlive a change", function()
        local cache = support.shared { local_size = 10, stale = 60, error_ttl = 60, sleep = tasks.sleep }
        cache:put("k", { "old" }, 1)
        pass(2)
        local reload = tasks.fetch(cache, "k")
        local first = cache:fetch("k", error)
        assert.same({ "old" }, first)
        assert.equal(first, (cache:fetch("k", error)))
        assert.equal(first, reload:give(nil, "down").results[1])
        assert.equal(first, (cache:fetch("k", error)))
        cache:put("k", { "newer" }, 1)
        pass(2)
        assert.same({ { "newer" }, "down", true }, { cache:fetch("k", function() return nil, "down" end) })
    end)
end)
