-- Bad arguments and a wrong `self` must raise a clear error, and leave the cache unchanged.

local lru = require "lru"
local resty = require "lru.resty"
local support = require "spec.support"
local fill, refuses = support.fill, support.refuses

describe("bad input", function()
    it("to new raises an error that names it", function()
        for _, limit in ipairs { 0, 0.5, -1, 0 / 0, "10", true, print } do
            refuses("max_size must be a number of at least 1", lru.new, limit)
            refuses("max_bytes must be a number of at least 1", lru.new, 1, limit)
            refuses("max_size must be", lru.new, { max_size = limit })
        end
        refuses("max_size must be a number of at least 1, got nil", lru.new)
        refuses("max_size or max_bytes is required", lru.new, {})
        refuses('unknown option "maxsize"', lru.new, { maxsize = 1 })
        refuses('the options are ["max_size", "max_bytes", "ttl"', lru.new, { maxsize = 1 })
        refuses("unknown option 1", lru.new, { 100 })
        refuses("call it as lru.new", lru.new, lru, 10)
        refuses('policy must be one of ["lru", "2q", "arc", "s3fifo", "auto"], got "lfu"',
            lru.new, { max_size = 1, policy = "lfu" })
        refuses('ghost_ratio is an option of policy "2q"', lru.new, { max_size = 1, ghost_ratio = 0.5 })
        refuses("recent_ratio must be", lru.new, { max_size = 1, policy = "2q", recent_ratio = 1.5 })
        for _, option in ipairs { "ttl", "on_evict", "size_of", "clock", "anchor", "policy", "sliding", "sleep",
            "load_timeout", "stale" } do
            refuses(option .. " must be", lru.new, { max_size = 1, [option] = "nonsense" })
        end
    end)

    it("to a method raises an error that names it, and changes nothing", function()
        local cache = fill(lru.new(2), 2)
        refuses("key must not be nil", cache.set, cache, nil, 1)
        refuses("key must not be nil", cache.set, cache)
        refuses("key must not be nil", cache.delete, cache, nil)
        cache:get(0 / 0)
        refuses("key must not be NaN", cache.set, cache, 0 / 0, 1)
        refuses("key must not be NaN", cache.put, cache, 0 / 0, 1)
        refuses("key must not be nil", cache.get_or_set, cache, nil, error)
        refuses("key must not be NaN", cache.get_or_set, cache, 0 / 0, error)
        refuses("loader must be a function, got 5", cache.get_or_set, cache, 1, 5)
        for _, ttl in ipairs { 0, -1, 0 / 0, "5", {} } do
            refuses("ttl must be a number above 0", cache.put, cache, 1, "v", ttl)
            refuses("ttl must be a number above 0", cache.touch, cache, 1, ttl)
        end
        refuses("limit must be", cache.keys, cache, -1)
        refuses("max_size must be", cache.resize, cache, 0)
        refuses("max_bytes can change only", cache.resize, cache, 1, 10)
        assert.same({ { 2, 1 }, 10, 2 }, { cache:keys(), cache:peek(1), (cache:capacity()) })
    end)

    it("is reported at the caller's line", function()
        local calls = { "lru.new(0)", "c:set(nil, 1)", "c:set(0/0, 1)", "c:set(1, 'long')", "c:delete()",
            "c.get(1)", "c.has()", "c:put(1, '', 0)", "c:get_or_set(1)", "c:get_or_set(1, tonumber)",
            "c.get_or_set(1, 2, print)", "r:set(nil, 1)", "r:set(1, 1, {})", "r.get(1)", "r:delete()",
            "r:get_keys('x')", "resty.new()", "c:fetch(1)", "c:add(1)", "c:incr(1)",
            "c:fetch(1, function() return 1, nil, 'soon' end)" }
        for _, call in ipairs(calls) do
            local chunk = support.load("local lru, resty, c, r = ...\n" .. call .. "\nreturn", "=caller")
            local _, message = pcall(chunk, lru, resty, lru.new(2, 3), resty.new(2))
            assert.matches("^caller:2: lru: ", message)
        end
    end)
end)

local function functions_of(source)
    local functions = {}
    for name, value in pairs(source) do
        functions[name] = type(value) == "function" and value or nil
    end
    return functions
end

local metatable = getmetatable(lru.new(1))
local methods = functions_of(metatable.__index)
for name, metamethod in pairs(functions_of(metatable)) do
    methods[name] = metamethod
end

local odd = support.assorted_keys()
local lookalike = setmetatable({}, metatable)
for _, value in ipairs { 0 / 0, -math.huge, 1e308, lookalike, support.object {} } do
    odd[#odd + 1] = value
end

describe("a wrong self", function()
    it("is refused by every method and metamethod", function()
        for _, method in pairs(methods) do
            refuses("self must be a cache, got nil", method)
            for index = 1, #odd do
                if method == metatable.__gc and rawequal(odd[index], lookalike) then
                    assert.is_true(pcall(method, lookalike))
                else
                    refuses("self must be a cache", method, odd[index], 1, 1)
                end
            end
        end
    end)

    it("is refused if it is another userdata", function()
        local closed_file = io.tmpfile()
        closed_file:close()
        for _, other in ipairs { closed_file, support.shared {} } do
            for _, method in pairs(methods) do
                refuses("self must be a cache", method, other, 1, 1)
            end
        end
    end)

    it("that is a table may be a wrapper", function()
        refuses("rather than a table that wraps, copies or inherits it", methods.get, {}, 1)
    end)

    it("is refused by lru.resty", function()
        for name, method in pairs(functions_of(resty)) do
            if name ~= "new" then
                refuses("self must be a cache", method)
                refuses("self must be a cache", method, "key", 1)
                refuses("self must be a cache", method, {}, 1)
            end
        end
    end)
end)

local function snapshot(cache)
    local parts = { cache:bytes() }
    for key, value in cache:pairs() do
        parts[#parts + 1] = tostring(key) .. tostring(value)
    end
    return table.concat(parts, " ")
end

support.variants(function(name, new)
    describe("every type for every argument (" .. name .. ")", function()
        it("either works or raises a string and changes nothing", function()
            local random, stride = support.random(5), support.scaled(1, 1, 8)
            for method_name, method in pairs(methods) do
                for place = 1, 4 do
                    for index = random(stride), #odd + 1, stride do
                        local cache = new { max_size = 3, max_bytes = random(2) == 1 and 50 }
                        cache:set(1, "one")
                        cache:set("1", "two")
                        local loads = method_name == "get_or_set" or method_name == "fetch"
                        local arguments = { 1, loads and type or "value", 5, 5 }
                        arguments[place] = odd[index]
                        local before = snapshot(cache)
                        -- `print` as a loader would write to the terminal.
                        if not (loads and rawequal(arguments[2], print)) then
                            local ok, message = pcall(method, cache, support.unpack(arguments, 1, 4))
                            support.check(true, support.is_orderly(ok, message), method_name)
                            support.check(before, ok and before or snapshot(cache), method_name)
                            support.check(#cache, #cache:keys(), method_name)
                        end
                    end
                end
            end
        end)
    end)
end)

describe("every type for every argument (constructors and lru.resty)", function()
    it("either works or raises a string", function()
        local options = { "max_size", "max_bytes", "ttl", "on_evict", "size_of", "clock", "policy", "anchor",
            "sliding", "sleep", "load_timeout", "stale" }
        local function check(ok, message)
            assert.is_true(support.is_orderly(ok, message))
        end
        for index = 1, #odd do
            local value = odd[index]
            for _, option in ipairs(options) do
                local given = { max_size = 1 }
                given[option] = value
                check(pcall(lru.new, given))
            end
            check(pcall(lru.new, value))
            check(pcall(resty.new, value))
            for _, method in pairs(functions_of(resty)) do
                for place = 1, 4 do
                    local arguments = { 1, {}, 1, 1 }
                    arguments[place] = type(value) == "table" and {} or value
                    check(pcall(method, resty.new(2), support.unpack(arguments, 1, 4)))
                end
            end
        end
    end)
end)

describe("an error message", function()
    it("keeps its start when it quotes a value that is very long or is not UTF-8", function()
        local cache = support.shared {}
        support.refuses('or "keep", got \\xff', cache.update, cache, "k", print, "\255")
        support.refuses('or "keep", got xxx', cache.update, cache, "k", print, ("x"):rep(1000))
    end)
end)
