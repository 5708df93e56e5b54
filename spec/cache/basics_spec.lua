-- Reading, writing and LRU eviction, with keys and values of every type.

local lru = require "lru"
local support = require "spec.support"
local fill, keys, pack = support.fill, support.keys, support.pack

describe("an LRU cache", function()
    it("is a userdata, and the module has a version", function()
        assert.equal("userdata", type(lru.new(1)))
        assert.matches("^%d+%.%d+%.%d+$", lru._VERSION)
    end)

    it("evicts the least recently used entry", function()
        local cache = fill(lru.new(3), 3)
        cache:get(1)
        cache:set(2, "again")
        cache:set(4, 40)
        assert.same({ 4, 2, 1 }, keys(cache))
    end)

    it("takes fractional and infinite limits, and false for no byte limit", function()
        assert.same({ 5, 4 }, keys(fill(lru.new(2.5, false), 5)))
        assert.equal(100, fill(lru.new(math.huge), 100):count())
        assert.equal(100, fill(lru.new(1e300), 100):count())
    end)

    it("returns one result from get and none from set or delete", function()
        local cache = lru.new(1)
        assert.same({ n = 0 }, pack(cache:set("a", 1)))
        assert.same({ n = 0 }, pack(cache:set("b", 2, "ignored", "too")))
        assert.same({ n = 1, 2 }, pack(cache:get("b", "ignored")))
        assert.same({ n = 1 }, pack(cache:get "a"))
        assert.same({ n = 1 }, pack(cache:get()))
        assert.same({ n = 0 }, pack(cache:delete("b", "ignored")))
        assert.same({ n = 0 }, pack(cache:delete "b"))
        assert.equal(0, #cache)
    end)

    it("lets a method taken from one cache be called on another", function()
        local first, second = lru.new(1), lru.new(1)
        first.set(second, "k", "v")
        assert.same({ n = 2, nil, "v" }, pack(first:get "k", first.get(second, "k")))
    end)
end)

support.variants(function(name, new)
    describe("keys and values (" .. name .. ")", function()
        it("distinguishes keys of every type", function()
            local cache, all = new { max_size = 100 }, support.assorted_keys()
            for index, key in ipairs(all) do
                cache:set(key, index)
            end
            for index, key in ipairs(all) do
                assert.equal(index, cache:get(key))
            end
            for key, index in cache:pairs() do
                assert.is_true(rawequal(all[index], key))
            end
            assert.equal(#all, #cache)
        end)

        it("treats two keys as equal whenever a Lua table does", function()
            local numbers = { 1, 1.0, 0, -1 / math.huge, 2 ^ 53, 2 ^ 63, -2 ^ 63, 9007199254740993,
                9007199254740992, math.maxinteger or 3, math.mininteger or 4 }
            local cache, reference = new { max_size = 100 }, {}
            for index, key in ipairs(numbers) do
                cache:set(key, index)
                reference[key] = index
            end
            assert.equal(support.count(reference), #cache)
            for key, index in pairs(reference) do
                assert.equal(index, cache:get(key))
            end
            if math.type then
                local single = new { max_size = 1 }
                single:set(7.0, true)
                assert.equal("integer", math.type((single:oldest())))
            end
        end)

        it("finds a string by its content at any length", function()
            local cache = new { max_size = 200 }
            for length = 1, 100 do
                cache:set(("x"):rep(length - 1) .. "y", length)
            end
            support.collect()
            for length = 1, 100 do
                assert.equal(length, cache:get((("x"):rep(length):gsub("x$", "y"))))
                assert.is_nil(cache:get(("x"):rep(length)))
            end
        end)

        it("returns number keys unchanged after keys of other types are added", function()
            local cache = fill(new { max_size = 3 }, 10)
            cache:set("text", true)
            for key, value in cache:pairs() do
                assert.equal(key == "text" or 10 * key, value)
            end
            assert.equal(3, #keys(cache))
        end)

        it("misses on nil and NaN", function()
            local cache = fill(new { max_size = 3 }, 3)
            assert.is_nil(cache:get(nil))
            assert.is_nil(cache:get(0 / 0))
            cache:delete(0 / 0)
            assert.equal(3, #cache)
        end)

        it("returns the identical value that was stored", function()
            local cache, values = new { max_size = 100 }, support.assorted_keys()
            values[#values + 1] = 1.0
            for key, value in ipairs(values) do
                cache:set(key, value)
            end
            for key, value in ipairs(values) do
                assert.is_true(rawequal(value, cache:get(key)))
                assert.is_true(cache:has(key))
                assert.equal(math.type and math.type(value), math.type and math.type(cache:get(key)))
            end
        end)

        it("deletes on a nil value", function()
            local cache = fill(new { max_size = 3 }, 2)
            cache:set(1, nil)
            cache:set(2)
            assert.same({}, keys(cache))
        end)

        it("keeps the newest write at capacity 1", function()
            local cache = new { max_size = 1 }
            for _, key in ipairs { "x", "y", "x", "x", "z", "y" } do
                cache:set(key, true)
                assert.same({ key }, keys(cache))
            end
        end)

        it("still finds its object keys after thousands of others have been written", function()
            local cache, kept, passing = new { max_size = 20 }, {}, {}
            cache:set(kept, "kept")
            for index = 1, 5000 do
                passing[index] = {}
                cache:set(passing[index], index)
                support.check("kept", cache:get(kept), "the kept key")
                support.check(index, cache:peek(passing[index]), "the new key")
            end
            assert.is_nil(cache:get(passing[2500]))
        end)
    end)
end)
