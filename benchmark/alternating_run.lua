-- One process of the alternating-range benchmark. Takes a contender and a TTL; prints its hits.

local name, ttl = arg[1], tonumber(arg[2] or "")
local contender = require "benchmark.contenders".by_name[name]

local no_cache = { get = function(_, key) return key + 1 end }
local cache = contender and contender.new(1000) or no_cache
local random, assert = math.random, assert

math.randomseed(1)
local hits = 0
for step = 1, 10000000 do
    local key = random(1, step % 10 < 5 and 10000 or 1000)
    local value = cache:get(key)
    if value then
        hits = hits + 1
        assert(value == key + 1)
    else
        cache:set(key, key + 1, ttl)
    end
end
print(hits)
