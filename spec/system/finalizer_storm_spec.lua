-- Finalizers that use a cache in the middle of its own calls. This runs without busted, whose large heap would make
-- each collection cycle slow.

local support = require "spec.support"
local check = support.check

local STEPS = support.scaled(2000, 20000)

-- Runs `body` with the collector at its most eager, and `finalizer` running again and again.
local function under_fire(generational, finalizer, body)
    local running, failure, runs = true, nil, 0
    local metamethods = {}
    function metamethods.__gc()
        if running then
            runs = runs + 1
            local ok, err = pcall(finalizer)
            failure = failure or (not ok and err)
        end
    end
    local function litter()
        support.object(metamethods)
    end

    support.collect_eagerly(true, generational)
    local ok, err = pcall(body, litter)
    running = false
    support.collect_eagerly(false, generational)
    assert(ok, err)
    assert(not failure, failure)
    assert(runs > 0, "no finalizer ran")
end

support.variants(function(name, new)
    describe("finalizers (" .. name .. ")", function()
        local function storm(generational, listens)
            local random, keys, written, left = support.random(9), {}, 0, 0
            for index = 1, 30 do
                keys[index] = ({ index, "key " .. index, { index } })[listens and index % 3 + 1 or 1]
            end
            local function leave(key, value)
                check(key, value.key, "the key of a departing value")
                check(nil, value.has_left, "left twice")
                value.has_left, left = true, left + 1
            end
            local cache = new { max_size = 20, on_evict = listens and leave }
            local function act()
                local action, key = random(100), keys[random(#keys)]
                local value = cache:get(key)
                if value ~= nil then
                    check(key, value.key, "the key of a value that was read")
                end
                if action <= 70 then
                    written = written + 1
                    cache:set(key, { key = key })
                elseif action <= 85 then
                    written = written + 1
                    local replaced, first_key, first_value = cache:put(key, { key = key })
                    check(key, replaced and replaced.key or key, "replaced")
                    check(first_key, first_value and first_value.key, "pushed out")
                elseif action <= 97 then
                    cache:delete(key)
                elseif action == 98 then
                    cache:clear()
                else
                    local step = cache:pairs()
                    local first_key, first_value = step()
                    check(first_key, first_value and first_value.key, "pairs")
                end
            end

            under_fire(generational, act, function(litter)
                for _ = 1, STEPS do
                    litter()
                    act()
                end
            end)
            cache:clear()
            check(listens and written or 0, left, "values that left")
        end

        it("may use the cache in the middle of any call", function()
            storm(false, false)
            storm(false, true)
            if _VERSION >= "Lua 5.4" then
                storm(true, true)
            end
        end)
    end)
end)
