local lru = require "lru"
local support = require "spec.support"
local tasks = require "spec.support.tasks"

support.both_kinds(function(name, new)
    describe("delete_prefix (" .. name .. ")", function()
        it("removes the strings that start with those bytes, and nothing else", function()
            local long = "t:" .. ("x"):rep(400)
            local keys = { "", "t", "t:", "t:1", "t:\0a", long, long .. "y", "T:1", "at:1", "1", "%w", 1, 12, true }
            for _, prefix in ipairs { "", "t:", "t:\0", "t:1!", long, "1", "%", "none" } do
                local cache, removed = new { max_size = 100 }, 0
                for index, key in ipairs(keys) do
                    cache:set(key, index)
                end
                local count = cache:delete_prefix(prefix)
                for index, key in ipairs(keys) do
                    local matches = type(key) == "string" and key:sub(1, #prefix) == prefix
                    removed = removed + (matches and 1 or 0)
                    assert.equal(not matches and index or nil, cache:get(key))
                end
                assert.same({ removed, #keys - removed }, { count, #cache })
            end
        end)

        it("forgets errors and stops loads from storing, for those keys alone", function()
            local cache = new { max_size = 100, error_ttl = 60, sleep = tasks.sleep }
            local loads = {}
            for _, tenant in ipairs { "a:", "b:" } do
                cache:fetch(tenant .. "failed", function() return nil, "down" end)
                loads[tenant] = tasks.fetch(cache, tenant .. "slow")
            end
            assert.equal(0, cache:delete_prefix "a:")
            local later = tasks.fetch(cache, "a:slow")
            assert.equal("loads", later.state)
            for _, load in pairs(loads) do
                load:give "old"
            end
            assert.same({ nil, "old" }, { cache:get "a:slow", cache:get "b:slow" })
            later:give "new"
            assert.same({ "new", "A:FAILED" }, { cache:get "a:slow", (cache:fetch("a:failed", string.upper)) })
            assert.same({ nil, "down" }, { cache:fetch("b:failed", error) })
        end)

        it("never lets an older load store, however many loads and prefixes there are", function()
            for _, other_prefixes in ipairs { 0, 100 } do
                local cache, loads = new { max_size = 1000 }, {}
                for index = 1, 100 do
                    loads[index] = tasks.fetch(cache, (index % 2 == 0 and "gone:" or "kept:") .. index)
                end
                cache:delete_prefix "gone:"
                for index = 1, other_prefixes do
                    cache:delete_prefix("other:" .. index)
                end
                for _, load in ipairs(loads) do
                    load:give "old"
                end
                assert.equal(0, cache:delete_prefix "gone:")
                assert.is_true(other_prefixes > 0 or #cache == 50)
            end
        end)

        it("refuses a prefix that is not a string", function()
            local cache = new { max_size = 1 }
            support.refuses("prefix must be a string, got 1", cache.delete_prefix, cache, 1)
            support.refuses("prefix must be a string, got nil", cache.delete_prefix, cache)
        end)
    end)
end)

describe("delete_prefix", function()
    it("removes expired entries too, and calls on_evict as delete does", function()
        local clock = support.clock()
        local on_evict, heard = support.listener()
        local cache = lru.new { max_size = 10, clock = clock.read, on_evict = on_evict, stale = 60 }
        cache:put("a:expired", 1, 1)
        cache:put("a:live", 2, 10)
        clock.now = 2
        assert.same({ 2, "a:expired=1 expired, a:live=2 deleted" }, { cache:delete_prefix "a:", heard() })
    end)

    it("counts over all shards, and makes local copies invalid", function()
        local cache = support.shared { max_bytes = "1m", shards = 4, local_size = 100 }
        for index = 1, 100 do
            cache:set("a:" .. index, { index })
            cache:get("a:" .. index)
            cache:get("a:" .. index)
        end
        assert.equal(100, cache:delete_prefix "a:")
        for index = 1, 100 do
            assert.is_nil(cache:get("a:" .. index))
        end
    end)
end)
