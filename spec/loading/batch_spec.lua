local support = require "spec.support"
local tasks = require "spec.support.tasks"
local fetch, fetch_many, refuses = tasks.fetch, tasks.fetch_many, support.refuses

local function upper_all(keys)
    local values = {}
    for _, key in ipairs(keys) do
        values[key] = key:upper()
    end
    return values
end

support.both_kinds(function(name, make)
    local function new(options)
        options = options or {}
        options.max_size = 100
        options.sleep = options.sleep == nil and tasks.sleep or options.sleep
        return make(options)
    end

    describe("fetch_many (" .. name .. ")", function()
        it("asks once for each missing key, passes its arguments on, and ignores other keys", function()
            local cache, calls = new(), {}
            cache:set("held", false)
            local results = { cache:fetch_many({ "a", "held", "a", 2, false, "absent" }, function(keys, ...)
                calls[#calls + 1] = { keys, select("#", ...), ... }
                return { a = 1, [2] = false, [false] = 3, held = "other", unasked = 4 }, nil, 60
            end, "x", nil) }
            assert.same({ { a = 1, [2] = false, [false] = 3, held = false } }, results)
            assert.same({ { { "a", 2, false, "absent" }, 2, "x" } }, calls)
            local stats = cache:stats()
            assert.same({ 4, 1, 4, 4 }, { #cache, stats.hits, stats.misses, stats.loads })
            assert.is_true(cache:ttl "a" <= 60)
        end)

        it("does not call the loader if nothing is missing", function()
            local cache = new()
            cache:set("a", 1)
            assert.same({ { a = 1 } }, { cache:fetch_many({ "a" }, error) })
            assert.same({ {} }, { cache:fetch_many({}, error) })
        end)

        it("runs its own load before it waits, so that overlapping batches do not deadlock", function()
            local cache = new()
            local first, second = fetch_many(cache, { "a", "b" }), fetch_many(cache, { "c", "b", "a" })
            assert.same({ { "a", "b" }, { "c" } }, { first.results[1], second.results[1] })
            local single = fetch(cache, "c")
            assert.equal("sleeps", second:give { c = 3 }.state)
            first:give({ a = 1 }, nil, 0)
            assert.same({ { { a = 1, c = 3 } }, { 3 } }, { second:resume().results, single:resume().results })
        end)

        it("calls the loader again for the keys of a load that is lost", function()
            local cache = new()
            local lost = { fetch(cache, "a") }
            local batch = fetch_many(cache, { "a", "b" }):give { b = 2 }
            support.apart(function() table.remove(lost) end)
            cache:get "another"
            support.collect()
            assert.same({ "a" }, batch:resume().results[1])
            assert.same({ { a = 1, b = 2 } }, batch:give { a = 1 }.results)
        end)

        it("loads everything in one call if it cannot wait", function()
            local cache = new { sleep = false }
            local slow = fetch(cache, "a")
            assert.same({ "b", "a" }, fetch_many(cache, { "a", "b" }).results[1])
            assert.same({ "loads", 0 }, { slow.state, cache:stats().waits })
        end)

        it("applies an error or a throw to every key of that call", function()
            local cache = new { error_ttl = 60 }
            cache:set("held", 1)
            assert.same({ { held = 1 }, { a = "down", b = "down" } },
                { cache:fetch_many({ "a", "held", "b" }, function() return { a = 1 }, "down" end) })
            refuses("thrown", cache.fetch_many, cache, { "a", "c" }, function() error "thrown" end)
            assert.matches("thrown", (select(2, cache:fetch("c", error))))
            assert.equal(3, cache:stats().load_errors)
        end)

        it("stores the other values when one is refused, and ends every load", function()
            local cache = new { max_bytes = 1e5 }
            local results = { pcall(cache.fetch_many, cache, { "a", "b", "c" }, function()
                return { a = "1", b = print, c = "3" }
            end) }
            assert.same({ false, "1", "3" }, { results[1], cache:get "a", cache:get "c" })
            assert.equal("loads", fetch(cache, "b").state)
        end)

        it("refuses a loader that needs one of its own keys, and leaves no load behind", function()
            local cache = new { error_ttl = 60 }
            refuses("must not fetch its own key", cache.fetch_many, cache, { "a", "b" }, function()
                return cache:fetch("b", string.upper)
            end)
            refuses("must not fetch its own key", cache.fetch, cache, "x", function()
                return cache:fetch_many({ "y", "x" }, upper_all)
            end)
            assert.same({ 4, 4 }, { cache:stats().loads, cache:stats().load_errors })
            assert.equal("Y", (cache:fetch("y", string.upper)))
        end)

        it("names bad arguments, and starts no load for them", function()
            local cache = new()
            refuses("keys must be an array, got string", cache.fetch_many, cache, "a", upper_all)
            refuses("keys must be an array", cache.fetch_many, cache, { a = true }, upper_all)
            refuses("key must not be NaN", cache.fetch_many, cache, { "a", 0 / 0 }, upper_all)
            refuses("loader must be a function", cache.fetch_many, cache, {})
            assert.equal(0, cache:stats().loads)
            refuses("must return a table, got string", cache.fetch_many, cache, { "a" }, tostring)
        end)
    end)
end)
