-- The option `max_bytes`, and how values are measured.

local lru = require "lru"
local support = require "spec.support"
local keys, refuses = support.keys, support.refuses

describe("a byte limit", function()
    it("evicts the oldest until both limits hold", function()
        local cache = lru.new(3, 10)
        cache:set("a", "1234")
        cache:set("b", "1234")
        cache:set("c", "12")
        cache:set("d", "")
        assert.same({ "d", "c", "b" }, keys(cache))
        cache:set("e", "123456789")
        assert.same({ "e", "d" }, keys(cache))
    end)

    it("must be set for values to be measured", function()
        local cache = lru.new { max_size = 2, size_of = error }
        cache:set("a", 1, -5)
        cache:put("b", 2, nil, "nonsense")
        assert.same({ 2, 0 }, { #cache, cache:bytes() })
    end)
end)

support.variants(function(name, new)
    describe("sizes (" .. name .. ")", function()
        local function size_given(value, bytes)
            local cache = new { max_bytes = math.huge }
            cache:set("key", value, bytes)
            return cache:bytes()
        end

        it("default to this runtime's #", function()
            local with_len = setmetatable({ 1, 2 }, { __len = function() return 7 end })
            assert.equal(3, size_given "abc")
            assert.equal(3, size_given("abc", false))
            assert.equal(#with_len, size_given(with_len))
            assert.equal(9, size_given(support.object { __len = function() return 9 end }))
            if support.ffi then
                local sized = support.ffi.metatype("struct { int n; }", { __len = function(s) return s.n end })
                assert.equal(5, size_given(sized(5)))
                refuses("no length", size_given, support.ffi.new "int[2]")
            end
        end)

        it("may be zero, fractions or numeric strings", function()
            assert.same({ 0, 0.1, 12, 16 },
                { size_given("v", 0), size_given("v", 0.1), size_given("v", "12"), size_given("v", "0x10") })
        end)

        it("come from size_of, which is called once for each write", function()
            local calls = 0
            local cache = new { max_bytes = 1000, size_of = function(value, key)
                calls = calls + 1
                return value + #key
            end }
            for index = 1, 40 do
                cache:set(("%02d"):format(index), 3)
            end
            cache:set("given", 3, 1)
            assert.same({ 40, 201 }, { calls, cache:bytes() })
        end)

        it("accumulate no rounding error in the total", function()
            local cache, random = new { max_bytes = math.huge }, support.random(1)
            cache:set("stays", true, 0.1)
            for _ = 1, 2000 do
                cache:set(random(20), true, random(1000) / 7 * 10 ^ (random(40) - 20))
            end
            for key = 1, 20 do
                cache:delete(key)
            end
            assert.equal(0.1, cache:bytes())
        end)

        it("are rejected when invalid, and nothing changes", function()
            local cache = new { max_bytes = 10 }
            cache:set("a", "12345")
            for _, bytes in ipairs { -1, 0 / 0, "many", "-1", {}, true } do
                refuses("bytes must be a number of at least 0", cache.set, cache, "a", "v", bytes)
            end
            refuses("larger than max_bytes: 11 bytes, and the limit is 10", cache.set, cache, "a", "12345678901")
            refuses("larger than max_bytes", cache.put, cache, "b", "v", nil, math.huge)
            refuses("bytes is required: a number value has no length", cache.set, cache, "a", 5)
            assert.same({ "12345", 1, 5 }, { cache:get "a", #cache, cache:bytes() })

            local hooked = new { max_bytes = 10, size_of = function() end }
            refuses("result of size_of", hooked.set, hooked, "a", "v")
        end)

        it("never cause the entry that grew to be evicted", function()
            for _, grown in ipairs { "a", "b", "c" } do
                local cache = new { max_bytes = 12 }
                for _, key in ipairs { "a", "b", "c" } do
                    cache:set(key, "1234")
                end
                cache:set(grown, "1234567")
                assert.same({ "1234567", 2, 11 }, { cache:peek(grown), #cache, cache:bytes() })
            end
        end)
    end)
end)
