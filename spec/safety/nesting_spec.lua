-- Every kind of call, in the middle of every line of every other. On LuaJIT the methods are Lua code,
-- and a finalizer can run between any two lines; a line hook makes that certain.

local resty = require "lru.resty"
local support = require "spec.support"
local check = support.check

local LARGE = 1000
local STRIDE = os.getenv "LRU_UNDER" and 23 or 1

-- A value names its key, so that one under the wrong key shows.
local function value_for(key)
    return { key = key }
end

local function check_value(key, value, what)
    if value ~= nil then
        check(key, type(value) == "table" and value.key, what)
    end
end

local function write(cache, key)
    cache:set(key, value_for(key), 1)
end

-- Each takes the cache and four keys. The first two are held, the oldest first, and the others are not.
local outer_calls = {
    function(cache, keys) check_value(keys[1], cache:get(keys[1]), "get") end,
    function(cache, keys) check_value(keys[1], cache:peek(keys[1]), "peek") end,
    function(cache, keys) write(cache, keys[1]) return keys[1] end,
    function(cache, keys) write(cache, keys[3]) return keys[3] end,
    function(cache, keys) cache:delete(keys[1]) end,
    function(cache, keys)
        local replaced, first_key, first_value = cache:put(keys[3], value_for(keys[3]), 60, 100)
        check_value(keys[3], replaced, "replaced")
        check(first_key, first_value and first_value.key, "pushed out")
        return keys[3]
    end,
}

-- Those that remove no entry come first.
local HARMLESS = 8
local inner_calls = {
    function(cache, keys) check_value(keys[2], cache:get(keys[2]), "an inner get") end,
    function(cache, keys) return cache:bytes() > 0 and pcall(cache.set, cache, keys[4], "refused", LARGE) end,
    function(cache) pcall(cache.set, cache, 0 / 0, "refused", 1) end,
    function(cache, keys) pcall(cache.put, cache, keys[4], "refused", -1, 1) end,
    function(cache, keys) pcall(cache.put, cache, keys[4], nil, -1) end,
    function(cache, keys) cache:delete(keys[4]) end,
    function(cache, keys) return cache:bytes() > 0 and pcall(cache.set, cache, keys[4], "refused", -1) end,
    function(cache, keys) cache:has(keys[4]) cache:keys() end,
    function(cache, keys) write(cache, keys[4]) end,
    function(cache, keys) write(cache, keys[3]) end,
    function(cache, keys) cache:put(keys[4], value_for(keys[4]), 60, 100) end,
    function(cache, keys) cache:delete(keys[1]) write(cache, keys[4]) end,
    function(cache, keys) cache:take(keys[1]) end,
    function(cache, keys) write(cache, keys[4]) write(cache, keys[3]) write(cache, "other") end,
    function(cache) cache:clear() end,
    function(cache)
        cache:resize(40)
        for key = 101, 140 do
            write(cache, key)
        end
        cache:resize(2)
    end,
    function(cache) getmetatable(cache).__gc(cache) end,
}

-- Runs `outer` with `inner` at its line number `point`. Returns whether there was one, and the result.
local function interrupt(point, outer, inner, ...)
    local arguments, lines = { ... }, 0
    debug.sethook(function()
        lines = lines + 1
        if lines == point then
            inner(arguments[1], arguments[2])
        end
    end, "l")
    local ok, result = pcall(outer, ...)
    debug.sethook()
    assert(ok, result)
    return lines >= point, result
end

local function at_every_line(attempt)
    assert(support.interpreted(function()
        local point = 1
        while attempt(point) do
            point = point + STRIDE
        end
        assert(point > 1, "the hook never ran")
    end))
end

local key_sets = { { 1, 2, 3, 4 }, { "a", "b", "c", "d" }, { 1, 2, {}, "d" } }

for _, anchor in ipairs { "registry", "cache" } do
    describe("a call in the middle of another (" .. anchor .. ")", function()
        local function check_pair(options, keys, outer, number)
            at_every_line(function(point)
                local heard_wrong
                local cache = require "lru".new {
                    max_size = 2, max_bytes = options.sized and 100, anchor = anchor, policy = options.policy,
                    on_evict = options.listens and function(key, value)
                        heard_wrong = heard_wrong or type(value) ~= "table" or value.key ~= key
                    end,
                }
                write(cache, keys[1])
                write(cache, keys[2])
                local reached, written = interrupt(point, outer, inner_calls[number], cache, keys)
                check(false, heard_wrong or false, "on_evict heard a wrong value")
                if written and number <= HARMLESS then
                    check(true, cache:has(written), "the key that was written")
                end
                check(#cache, #cache:keys(), "the count")
                for key, value in cache:pairs() do
                    check_value(key, value, "a value that is held")
                    check(value, cache:get(key), "the same by its key")
                end
                return reached
            end)
        end

        for _, options in ipairs { {}, { sized = true, listens = true }, { sized = true, policy = "arc" } } do
            it("harms neither", function()
                for _, keys in ipairs(key_sets) do
                    for _, outer in ipairs(outer_calls) do
                        for number = 1, #inner_calls do
                            check_pair(options, keys, outer, number)
                        end
                    end
                end
            end)
        end
    end)
end

-- Each takes the cache and four keys. The first two are held, the oldest first, and hold numbers.
local single_calls = {
    ["peek"] = function(cache, keys) return cache:peek(keys[1]) end,
    ["get_stale"] = function(cache, keys) return cache:get_stale(keys[1]) end,
    ["ttl"] = function(cache, keys) return cache:ttl(keys[1]) end,
    ["touch"] = function(cache, keys) return cache:touch(keys[1], 7) end,
    ["take"] = function(cache, keys) return cache:take(keys[1]) end,
    ["delete"] = function(cache, keys) return cache:delete(keys[1]) end,
    ["set"] = function(cache, keys) return cache:set(keys[1], 1000) end,
    ["put that replaces"] = function(cache, keys) return cache:put(keys[1], 2000) end,
    ["put that evicts"] = function(cache, keys) return cache:put(keys[3], 3000, 9) end,
    ["put of another key"] = function(cache, keys) return cache:put(keys[4], 4000) end,
    ["add of a held key"] = function(cache, keys) return cache:add(keys[1], 5000) end,
    ["add of a new key"] = function(cache, keys) return cache:add(keys[3], 6000) end,
    ["incr of a held key"] = function(cache, keys) return cache:incr(keys[1], 1, 0) end,
    ["incr of a new key"] = function(cache, keys) return cache:incr(keys[3], 2, 0) end,
}

describe("a call that is interrupted by another", function()
    local function describe_values(...)
        local texts = {}
        for index = 1, select("#", ...) do
            texts[index] = tostring((select(index, ...)))
        end
        return table.concat(texts, " ")
    end

    -- Has `run` make two calls on a new cache, and returns as text their results and what the cache then holds.
    local function outcome(options, keys, outer, inner, run)
        local cache = require "lru".new(options)
        cache:set(keys[1], 10)
        cache:set(keys[2], 20)
        local texts = { "", "" }
        local function run_outer() texts[1] = describe_values(outer(cache, keys)) end
        local function run_inner() texts[2] = describe_values(inner(cache, keys)) end
        run(run_outer, run_inner)
        for _, key in ipairs(cache:keys()) do
            texts[#texts + 1] = describe_values(key, cache:peek(key), cache:ttl(key))
        end
        return table.concat(texts, "; ")
    end

    local function check_is_atomic(options, keys, outer, inner, what)
        local outer_first = outcome(options, keys, outer, inner, function(first, second) first() second() end)
        local inner_first = outcome(options, keys, outer, inner, function(second, first) first() second() end)
        at_every_line(function(point)
            local reached
            local actual = outcome(options, keys, outer, inner, function(run_outer, run_inner)
                reached = interrupt(point, run_outer, run_inner)
            end)
            if reached and actual ~= outer_first then
                check(inner_first, actual, what)
            end
            return reached
        end)
    end

    -- The entry ends up in the value slot where it began, with another value.
    local function set_twice(cache, keys)
        cache:set(keys[1], 7000)
        cache:set(keys[1], 8000)
    end

    local clock = support.clock().read
    for _, setting in ipairs {
        { "numbers", key_sets[1], { max_size = 2, clock = clock } },
        { "strings and a TTL", key_sets[2], { max_size = 2, clock = clock, ttl = 5, anchor = "cache" } },
    } do
        local name, keys, options = support.unpack(setting)
        it("ends as if one of them had run first, with " .. name, function()
            for outer_name, outer in pairs(single_calls) do
                for inner_name, inner in pairs(single_calls) do
                    check_is_atomic(options, keys, outer, inner, inner_name .. " in the middle of " .. outer_name)
                end
                check_is_atomic(options, keys, outer, set_twice, "two sets in the middle of " .. outer_name)
            end
        end)
    end

    it("keeps an object as its key, though the other replaces the table of serial numbers", function()
        at_every_line(function(point)
            local cache, key = require "lru".new(40), {}
            for _ = 1, 40 do
                cache:set({}, "old")
            end
            local function renew_serials()
                cache:clear()
                cache:set("other", "value")
            end
            local reached = interrupt(point, function() cache:set(key, "new") end, renew_serials)
            for held, value in cache:pairs() do
                check(value, cache:peek(held), "the value of a key that is held")
            end
            return reached
        end)
    end)
end)

describe("a call in the middle of one of lru.resty", function()
    it("harms neither", function()
        local function set(cache, key, flags)
            cache:set(key, value_for(key), nil, flags)
        end
        local function get(cache, key, flags)
            local value, _, held_flags = cache:get(key)
            check_value(key, value, "get")
            check(value and flags, held_flags, "flags")
        end
        for _, flags in ipairs { 0, 5 } do
            local calls = {
                function(cache) get(cache, "a", flags) end,
                function(cache) get(cache, "b", 2 * flags) end,
                function(cache) set(cache, "c", 0) set(cache, "d", 0) set(cache, "e", 0) end,
                function(cache) pcall(cache.set, cache, 0 / 0, "refused") end,
                function(cache) cache:delete "a" set(cache, "d", 0) end,
            }
            for _, outer in ipairs(calls) do
                for _, inner in ipairs(calls) do
                    at_every_line(function(point)
                        local cache = resty.new(2)
                        set(cache, "a", flags)
                        set(cache, "b", 2 * flags)
                        local reached = interrupt(point, outer, inner, cache)
                        for _, key in ipairs(cache:get_keys()) do
                            check(key, cache:get(key).key, "a value that is held")
                        end
                        return reached
                    end)
                end
            end
        end
    end)
end)

describe("a call in the middle of one of a shared cache", function()
    it("gives neither the other's result", function()
        local cache, held = support.shared { local_size = 2 }, { a = "first", b = "second one", c = 3, d = 4 }
        local calls = {}
        for key, value in pairs(held) do
            cache:set(key, value)
            calls[#calls + 1] = function() check(value, cache:get(key), "get") end
            calls[#calls + 1] = function() check(value, cache:peek(key), "peek") end
        end
        calls[#calls + 1] = function() check(3, cache:incr("c", 0), "incr") end
        for _, outer in ipairs(calls) do
            for _, inner in ipairs(calls) do
                at_every_line(function(point) return (interrupt(point, outer, inner)) end)
            end
        end
    end)
end)
