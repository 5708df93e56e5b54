-- Calls that never finish. On LuaJIT the methods are Lua code, which can be interrupted halfway.

local support = require "spec.support"
local check = support.check

-- Returns the error that ends `work`. LuaJIT crashes if a finalizer throws into compiled code.
local function error_of(work)
    return select(2, support.interpreted(work))
end

local rethrows_from_finalizers = support.rethrows_from_finalizers()

support.variants(function(name, new)
    describe("a cache stays consistent and does not leak (" .. name .. ")", function()
        local MAX_BYTES = 5

        -- Runs `use(cache, value_for)`. No more may be left behind than one call can push out.
        local function check_survives(options, use)
            options.max_bytes = MAX_BYTES
            local cache, alive = new(options), setmetatable({}, { __mode = "k" })
            local function value_for(key)
                local value = { key }
                alive[value] = true
                return value
            end
            support.apart(function()
                use(cache, value_for)
            end)
            assert.is_true(#cache > 0)
            assert.equal(#cache, #support.keys(cache))
            for key, value in cache:pairs() do
                check(key, value[1], "the key of a value")
                check(value, cache:peek(key), "a value")
            end
            assert.is_true(support.count(alive) - #cache <= MAX_BYTES)
        end

        it("when on_evict yields, and its coroutine is dropped", function()
            local yielding
            local function on_evict()
                return yielding and coroutine.yield()
            end
            check_survives({ on_evict = on_evict }, function(cache, value_for)
                for _ = 1, 30 do
                    for key = 1, MAX_BYTES do
                        cache:set(key, value_for(key))
                    end
                    yielding = true
                    coroutine.resume(coroutine.create(function() cache:set("big", value_for "big", MAX_BYTES) end))
                    yielding = false
                end
            end)
        end)

        it("when on_evict writes until the stack overflows", function()
            local write, writes = nil, 0
            check_survives({ on_evict = function() write() end }, function(cache, value_for)
                function write()
                    writes = writes + 1
                    cache:set(writes, value_for(writes), MAX_BYTES)
                end
                write()
                assert.matches("stack overflow", select(2, pcall(write)))
            end)
        end)

        -- Each round calls `arm(round)`, and writes until the error that it arranged.
        local function check_survives_errors(rounds, arm)
            local function no_clock()
                error "there is no deadline to read the clock for"
            end
            check_survives({ on_evict = type, clock = no_clock }, function(cache, value_for)
                local random, keys = support.random(3), { 1, 2, 3, 0.5, "a", "b", "c", true, {} }
                local function write()
                    local key, action = keys[random(#keys)], random(4)
                    if action == 1 then
                        cache:delete(key)
                    else
                        cache[action == 2 and "put" or "set"](cache, key, value_for(key))
                    end
                end
                for round = 1, rounds do
                    assert.matches("interrupted", error_of(function()
                        arm(round)
                        for _ = 1, 1e6 do
                            write()
                        end
                    end))
                end
                cache:set("last", value_for "last")
            end)
        end

        it("when a debug hook throws, as for a time limit", function()
            check_survives_errors(400, function(round)
                debug.sethook(function()
                    debug.sethook()
                    error "interrupted"
                end, "", 100 + round)
            end)
        end)

        if rethrows_from_finalizers then
            it("when a finalizer throws", function()
                support.collect_eagerly(true)
                check_survives_errors(100, function()
                    support.object { __gc = function() error "interrupted" end }
                end)
                support.collect_eagerly(false)
            end)
        end
    end)
end)
