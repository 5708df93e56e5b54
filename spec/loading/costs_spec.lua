-- Loads that have ended, and callers that have vanished, must leave nothing behind.

local support = require "spec.support"
local tasks = require "spec.support.tasks"

local function kilobytes()
    support.collect()
    return collectgarbage "count"
end

support.both_kinds(function(name, new)
    describe("the cost of loads (" .. name .. ")", function()
        it("is gone once a stampede is over, even if its waiters have vanished", function()
            local cache, key = new { max_size = 10, sleep = tasks.sleep }, 0
            local function miss_often()
                for _ = 1, support.scaled(3000, 3000, 600) do
                    key = key + 1
                    cache:fetch(key, tostring)
                end
            end
            miss_often()
            local before = kilobytes()
            support.apart(function()
                local callers = {}
                for index = 1, support.scaled(2000, 2000, 200) do
                    callers[index] = { tasks.fetch(cache, -index), tasks.fetch(cache, -index),
                        tasks.fetch(cache, "hot") }
                end
                for _, caller in ipairs(callers) do
                    caller[1]:give(1)
                end
            end)
            miss_often()
            assert.is_true(kilobytes() < before + 20)
        end)
    end)
end, { "lru" })

describe("a merge of shards", function()
    it("keeps every load in flight, every remembered error, and what delete_prefix has made outdated", function()
        local KEYS = support.scaled(900, 900, 100)
        local one, other = support.unpack(support.shared_handles(2,
            { max_bytes = "16m", shards = 4, sleep = tasks.sleep, error_ttl = 600, load_timeout = 600 }))
        local loads = {}
        for index = 1, KEYS do
            loads[index] = tasks.fetch(one, (index % 2 == 0 and "gone:" or "kept:") .. index)
        end
        one:fetch("failed", function() return nil, "down" end)
        one:delete_prefix "gone:"
        one:set("large", ("x"):rep(9e6))
        assert.equal(1, one:stats().shards)

        assert.same({ nil, "down" }, { other:fetch("failed", error) })
        assert.equal("sleeps", tasks.fetch(other, "kept:1").state)
        for _, load in ipairs(loads) do
            load:give "old"
        end
        assert.same({ 0, KEYS / 2 }, { one:delete_prefix "gone:", one:delete_prefix "kept:" })
    end)
end)

describe("a shared cache with more loads than it can track", function()
    it("loads only the excess keys twice", function()
        local KEYS = 20
        local cache, callers = support.shared { sleep = tasks.sleep }, {}
        local loads_by_key, tracked = {}, 0
        for round = 1, 5 do
            for key = 1, KEYS do
                callers[#callers + 1] = tasks.fetch(cache, key)
                loads_by_key[key] = (loads_by_key[key] or 0) + (callers[#callers].state == "loads" and 1 or 0)
                tracked = tracked + (round == 5 and loads_by_key[key] == 1 and 1 or 0)
            end
        end
        for _, caller in ipairs(callers) do
            assert.is_true(caller.state == "loads" or caller:resume().state == "sleeps")
        end
        -- A cache of 100,000 bytes tracks one load for each 8 KB.
        assert.same({ 12, 12 + 5 * (KEYS - 12) }, { tracked, cache:stats().loads })
    end)
end)
