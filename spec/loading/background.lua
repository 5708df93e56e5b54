-- The option `background`, for any kind of cache. `make(options)` returns a cache and a function that moves its
-- clock on.

local support = require "spec.support"
local tasks = require "spec.support.tasks"

return function(name, make)
    -- Returns a cache in which the keys "k" and "other" are stale, the tasks that it schedules, and `pass`.
    local function with_stale_entries(options)
        local scheduled = {}
        options.max_size = 10
        options.ttl = 1
        options.stale = 100
        options.sleep = tasks.sleep
        options.background = options.background or function(task) scheduled[#scheduled + 1] = task end
        local cache, pass = make(options)
        cache:set("k", "old")
        cache:set("other", "old too")
        pass(2)
        return cache, scheduled, pass
    end

    describe("background reloads (" .. name .. ")", function()
        it("give every caller the stale value at once, and reload it once", function()
            local cache, scheduled, pass = with_stale_entries {}
            local calls = 0
            local function load(key, first, second)
                calls = calls + 1
                pass(0.25)
                return key .. first .. second
            end
            for _ = 1, 3 do
                assert.same({ "old", nil, true }, { cache:fetch("k", load, 1, 2) })
            end
            pass(0.5)
            scheduled[1]()
            scheduled[1]()
            local stats = cache:stats()
            assert.same({ 1, 1, "k12", 1, 3 }, { #scheduled, calls, cache:get "k", stats.loads, stats.stale_hits })
            assert.is_true(math.abs(stats.load_seconds - 0.25) < 1e-6)
            assert.same({ "NEW", 1 }, { cache:fetch("new", string.upper), #scheduled })
        end)

        it("lose to a write or a deletion that comes after they are scheduled", function()
            for _, newer in ipairs { "newer", false } do
                local cache, scheduled = with_stale_entries {}
                cache:fetch("k", string.upper)
                cache:set("k", newer or nil)
                scheduled[1]()
                assert.equal(newer or nil, (cache:get_stale "k"))
            end
        end)

        it("are given up after load_timeout if the task never runs", function()
            local cache, scheduled, pass = with_stale_entries { load_timeout = 5 }
            for _, seconds in ipairs { 0, 4.5, 1 } do
                pass(seconds)
                cache:fetch("k", string.upper)
                assert.equal(seconds == 1 and 2 or 1, #scheduled)
            end
        end)

        it("run in the foreground when the task is refused", function()
            local kept
            for _, refuse in ipairs { function(task) kept = task return nil, "busy" end, error } do
                local cache = with_stale_entries { background = refuse }
                assert.same({ "K" }, { cache:fetch("k", string.upper) })
                kept()
                assert.same({ 1, 0 }, { cache:stats().loads, cache:stats().stale_hits })
            end
        end)

        it("count and remember a failure, which never reaches the scheduler", function()
            for _, case in ipairs {
                { function() return nil, "down" end, "down" },
                { function() error("thrown", 0) end, "thrown" },
                { function() return 1, nil, "soon" end, "ttl must be a number" },
            } do
                local cache, scheduled = with_stale_entries { error_ttl = 10 }
                cache:fetch("k", function()
                    coroutine.yield "loads"
                    return case[1]()
                end)
                assert.equal("returned", tasks.start(scheduled[1]):resume().state)
                local value, err, is_stale = cache:fetch("k", error)
                assert.same({ "old", true, 1, 1 }, { value, is_stale, #scheduled, cache:stats().load_errors })
                assert.matches(case[2], err)
            end
        end)

        it("take all the stale keys of fetch_many in one task", function()
            local cache, scheduled = with_stale_entries {}
            local asked = {}
            local results = { cache:fetch_many({ "k", "new", "other" }, function(keys)
                asked[#asked + 1] = keys
                return { k = 1, new = 2, other = 3 }
            end) }
            assert.same({ { k = "old", new = 2, other = "old too" }, nil, { k = true, other = true } }, results)
            scheduled[1]()
            assert.same({ { "new" }, { "k", "other" } }, asked)
            assert.same({ 1, 1, 3 }, { #scheduled, cache:get "k", cache:get "other" })
        end)

        it("name a bad option", function()
            support.refuses("pass a function", make, { max_size = 1, stale = 1, background = true })
            support.refuses("background needs stale", make, { max_size = 1, background = print })
            support.refuses("background must be a function", make, { max_size = 1, stale = 1, background = 5 })
        end)
    end)
end
