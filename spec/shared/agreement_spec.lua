-- With one shard, a shared cache does what an ordinary one does. TTLs are tested in system/workers_spec.lua.

local lru = require "lru"
local support = require "spec.support"
local check = support.check

local METHODS = { "get", "get", "get", "set", "set", "set", "add", "incr", "delete", "take", "peek", "has", "get_stale",
    "ttl", "touch", "get_or_set", "fetch", "count" }

local function run(policy, seed)
    local random = support.random(seed)
    local size = ({ 1, 2, 5, 30 })[seed % 4 + 1]
    local own = lru.new { max_size = size, policy = policy }
    local shared = support.shared { max_size = size, policy = policy, shards = 1, local_size = seed % 3 == 0 and 3 }
    for step = 1, 600 do
        local method, number = random(300) == 1 and "clear" or METHODS[random(#METHODS)], random(random(4 * size))
        local key, value = number % 2 == 0 and number or "key " .. number, ({ step, ("v"):rep(step), false })[random(3)]
        local second = ({ incr = 2, touch = math.huge, get_or_set = tostring, fetch = tostring })[method] or value
        local third = method == "incr" and step % 2 == 0 and 10 or nil
        local expected = support.pack(pcall(own[method], own, key, second, third))
        local actual = support.pack(pcall(shared[method], shared, key, second, third))
        check(expected.n, actual.n, method)
        for index = 1, expected[1] and expected.n or 1 do
            check(expected[index], actual[index], method)
        end
        check(table.concat(own:keys(), " "), table.concat(support.keys(shared), " "), "the order after " .. method)
    end
    local stats = shared:stats()
    stats.bytes = 0
    stats.load_seconds = own:stats().load_seconds
    stats.recoveries = nil
    stats.shards = nil
    assert.same(own:stats(), stats)
end

for _, policy in ipairs(support.policies) do
    describe("a shared cache (" .. policy .. ")", function()
        it("behaves like an ordinary cache", function()
            for seed = 1, support.scaled(12, 240, 1) do
                run(policy, seed)
            end
        end)
    end)
end
