local lru = require "lru"
local probe = require "probe"
local support = require "spec.support"
local fill, scaled = support.fill, support.scaled

local function megabytes(field)
    local status = assert(io.open "/proc/self/status")
    local kilobytes = status:read "*a":match(field .. ":%s*(%d+)")
    status:close()
    return kilobytes / 1024
end

local function resident_megabytes()
    return megabytes "VmRSS"
end

-- Excludes memory that was freed but that malloc has kept, which the module cannot control.
local function held_megabytes()
    return megabytes "VmSize" - select(2, probe.heap_bytes()) / 2 ^ 20
end

-- Memory may settle during the first fifth of the steps, and must then stay flat. The collector is
-- never called: the module has to keep it going.
local function check_flat(steps, step)
    local settled = 0
    for fifth = 0, 4 do
        for index = fifth * steps / 5 + 1, (fifth + 1) * steps / 5 do
            step(math.floor(index))
        end
        settled = fifth == 0 and resident_megabytes() or settled
        local grown = resident_megabytes() - settled
        assert(grown < 4, ("resident memory grew by %.1f MB"):format(grown))
    end
end

describe("resident memory stays flat", function()
    for _, policy in ipairs(support.runs_every_variant and support.policies or { "lru", "auto" }) do
        local is_main = support.is_main_runtime and policy == "lru"
        local function new(options)
            options.policy = policy
            return lru.new(options)
        end

        it("as filled caches are dropped (" .. policy .. ")", function()
            check_flat(scaled(2500, is_main and 100000 or 10000), function(index)
                fill(new { max_size = 100, anchor = index % 2 == 0 and "cache" or "registry" }, 120)
            end)
        end)

        it("under writes of distinct keys (" .. policy .. ")", function()
            local cache = new { max_size = 1000 }
            check_flat(scaled(5e5, is_main and 1e8 or 3e6), function(index)
                cache:set(index % 64 == 0 and {} or index % 64 == 1 and "key " .. index or index, index)
            end)
        end)

        it("as loads are abandoned (" .. policy .. ")", function()
            local clock = support.clock()
            local cache = new { max_size = 100, clock = clock.read }
            check_flat(scaled(1.5e5, is_main and 1e6), function(index)
                clock.now = index / 100
                coroutine.resume(coroutine.create(cache.fetch), cache, index, coroutine.yield)
            end)
        end)

        it("as loops are abandoned (" .. policy .. ")", function()
            local cache = fill(new { max_size = 100 }, 100)
            check_flat(scaled(2e5, 1e6), function(index)
                local key = cache:pairs()()
                if index % 2 == 0 then
                    cache:delete(key)
                    cache:set(index, true)
                end
            end)
        end)
    end
end)

-- LuaJIT's allocator keeps free memory that cannot be told apart. Lua 5.1 has the same library.
if not jit then
    describe("memory", function()
        it("is released by clear, resize and garbage collection", function()
            for _, release in ipairs { "clear", "resize", "count" } do
                support.collect()
                local before = held_megabytes()
                local options = { max_size = 4e5, ttl = 3600, policy = "arc", anchor = "cache" }
                local caches = { fill(lru.new(options), 8e5) }
                local full = held_megabytes()
                caches[1][release](caches[1], 10)
                caches[1] = release ~= "count" and caches[1]
                support.collect()
                assert.is_true(held_megabytes() - before < (full - before) / 20)
            end
        end)
    end)
end

if scaled(false, support.is_main_runtime) then
    describe("the largest cache", function()
        it("holds 64,000,000 entries and refuses one more", function()
            local cache = fill(lru.new { max_size = math.huge, anchor = "cache" }, 64e6)
            support.refuses("at most 64000000 entries", cache.set, cache, 0, 0)
            cache:set(1, "updated")
            assert.same({ 64e6, "updated", 64e7 }, { #cache, cache:get(1), cache:get(64e6) })
        end)
    end)
end
