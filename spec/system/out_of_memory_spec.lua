local lru = require "lru"
local probe = require "probe"
local support = require "spec.support"

local HELD = 32

local function contents(cache)
    local parts = { #cache, cache:bytes() }
    for key, value in cache:pairs() do
        support.check(value, cache:peek(key), "a value")
        parts[#parts + 1] = (type(key) == "table" and "table" or key) .. "=" .. value
    end
    return table.concat(parts, " ")
end

local function grow(cache, first, last)
    for key = first, last do
        cache:set(key, "v")
    end
end

-- Each operation is one call, so it happens either completely or not at all.
local object, long = {}, ("long"):rep(20)
local calls = {
    function(cache) cache:set(1000, "v") end,
    function(cache) cache:set(long, "v") end,
    function(cache) cache:set("short", "v", 0.5) end,
    function(cache) cache:set(object, "v") end,
    function(cache) cache:put(1000, "v", 60, 190) end,
    function(cache) cache:touch(1, 60) end,
    function(cache) cache:get_or_set("loaded", tostring) end,
    function(cache) cache:fetch("fetched", tostring) end,
    function(cache) cache:incr("counter", 1, 0) end,
    function(cache) cache:delete(1) end,
    function(cache) cache:resize(2) end,
    function(cache) cache:clear() end,
    function(cache) cache:keys() end,
    function(cache) cache:stats() end,
    function(cache) return tostring(cache) end,
    function(cache) cache:pairs()() end,
    function() lru.new { max_size = 5, policy = "arc" }:set(1, 1) end,
}

-- Calls `attempt` with 0, 1, 2 and so on allocations allowed, until that is enough.
local function at_each_point(attempt)
    local allowed = 0
    while attempt(allowed) > allowed do
        allowed = allowed + 1
    end
    return allowed
end

-- LuaJIT's compiler crashes when its own allocations fail, with or without this module.
if jit then
    jit.off()
end

for _, side in ipairs { "lua", "rust" } do
    support.variants(function(name, new)
        describe(("when %s runs out of memory (%s)"):format(side, name), function()
            local function make(sized)
                local cache = new { max_size = 100, max_bytes = sized and 200, clock = function() return 0 end }
                grow(cache, 1, HELD)
                return cache
            end

            it("a call raises an error and changes nothing, or else succeeds", function()
                local failures = 0
                for index, call in ipairs(calls) do
                    local sized = index % 2 == 1
                    local done = make(sized)
                    local before = contents(done)
                    call(done)
                    at_each_point(function(allowed)
                        local cache = make(sized)
                        local asked, err = probe.starve(side, allowed, function() call(cache) end)
                        if err then
                            failures = failures + 1
                            assert.matches("not enough memory", err)
                        end
                        assert.equal(err and before or contents(done), contents(cache))
                        grow(cache, 2000, 2200)
                        assert.equal("v", cache:get(2200))
                        return asked
                    end)
                end
                assert.is_true(failures > #calls / 2)
            end)

            it("on_evict is called for every removal, even if it fails for some", function()
                at_each_point(function(allowed)
                    local heard, notes = 0, {}
                    local cache = new { max_bytes = HELD, on_evict = function(key)
                        heard = heard + 1
                        notes[#notes + 1] = { key }
                    end }
                    local function push_all_out(allocations)
                        grow(cache, 1, HELD)
                        heard = 0
                        return probe.starve(side, allocations, function() cache:set("big", "v", HELD) end)
                    end
                    -- Even calling a function can take memory, unless the stack has been that deep before.
                    collectgarbage "stop"
                    push_all_out(1e9)
                    local asked = push_all_out(allowed)
                    collectgarbage "restart"
                    assert.equal(cache:has "big" and HELD or 0, heard)
                    return asked
                end)
            end)

            it("a growing cache keeps its earlier entries", function()
                local points = at_each_point(function(allowed)
                    local cache = new { max_size = math.huge, ttl = 3600 }
                    local asked, err = probe.starve(side, allowed, function() grow(cache, 1, 40) end)
                    assert.equal(err == nil, #cache == 40)
                    for key = 1, #cache do
                        support.check("v", cache:peek(key), "an earlier entry")
                    end
                    return asked
                end)
                assert.is_true(points > 5)
            end)
        end)
    end)
end

describe("at the limit of the address space", function()
    it("a cache raises an error, keeps its entries, and can be cleared", function()
        local program = [[
            if jit then jit.off() end
            local cache, count = require "lru".new(math.huge), 0
            local _, err = pcall(function()
                while true do
                    cache:set(count + 1, count)
                    count = count + 1
                end
            end)
            local whole = #cache == count and cache:get(1) == 0 and cache:get(count) == count - 1
            cache:clear()
            io.write(tostring(whole and count > 1e5), " ", #cache, " ", err:match "not enough memory")
        ]]
        for megabytes = 40, 70, 10 do
            assert.equal("true 0 not enough memory", support.output_of(program, "ulimit -v " .. 1024 * megabytes))
        end
    end)
end)

describe("under a memory quota", function()
    it("require raises an error, and can be tried again", function()
        local points = at_each_point(function(step)
            local ok, result = pcall(probe.run_in_states, ([[
                local probe = require "probe"
                local open = package.loadlib(%q, "luaopen_lru_core")
                local asked = probe.starve("lua bytes", %d, open)
                local cache = require "lru".new(1)
                cache:set("k", "v")
                error("asked " .. asked .. " " .. cache:get "k")
            ]]):format(os.getenv "LRU_LIBRARY", 128 * step))
            return assert(not ok and tonumber(result:match "asked (%d+) v"), result) / 128
        end)
        assert.is_true(points > 50)
    end)
end)
