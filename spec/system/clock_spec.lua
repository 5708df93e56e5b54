-- The default clock, with the system's clocks under the test's control.

local lru = require "lru"
local probe = require "probe"

local function check_live(cache, is_live)
    -- Often enough for LuaJIT to compile it.
    for _ = 1, 200 do
        assert.equal(is_live, cache:get "key" ~= nil)
    end
end

probe.freeze_clocks()

describe("the default clock", function()
    local function new(ttl)
        local cache = lru.new { max_size = 1, ttl = ttl }
        cache:set("key", "value")
        check_live(cache, true)
        return cache
    end

    it("counts the time during which the machine is suspended", function()
        local cache = new(3600)
        probe.move_clocks("sleep", 3599)
        check_live(cache, true)
        probe.move_clocks("sleep", 2)
        check_live(cache, false)
    end)

    it("ignores a change of the wall clock", function()
        local cache = new(60)
        probe.move_clocks("wall", 86400)
        check_live(cache, true)
        probe.move_clocks("wall", -86400)
        assert.is_true(math.abs(cache:ttl "key" - 60) < 1e-6)
    end)

    it("is exact to the millisecond, even if the coarse clock has not ticked", function()
        local cache = new(10)
        probe.move_clocks("run", 9.995)
        check_live(cache, true)
        probe.move_clocks("between ticks", 0.0045)
        check_live(cache, true)
        probe.move_clocks("between ticks", 0.001)
        check_live(cache, false)
    end)
end)
