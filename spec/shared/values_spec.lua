local support = require "spec.support"
local refuses = support.refuses

local null = select(2, pcall(function() return require "probe".null end))

local function check_same(expected, actual)
    if type(expected) ~= "table" then
        support.check(math.type and math.type(expected), math.type and math.type(actual), "the kind of number")
        return support.check(tostring(expected), tostring(actual), "a value")
    end
    support.check(support.count(expected), support.count(actual), "the size of a table")
    for key, value in pairs(expected) do
        check_same(value, actual[key])
    end
end

local function nested(depth)
    return depth == 0 and "core" or { nested(depth - 1) }
end

describe("a shared value", function()
    it("is read back unchanged", function()
        local cache, random = support.shared { max_bytes = 4e6 }, support.random(1)
        local scalars = { 0, 1, -1, 1.0, 0.1, -1 / math.huge, math.huge, 0 / 0, 2 ^ 53, math.mininteger or 1e300,
            true, false, "", "\0", type(null) == "userdata" and null }
        local function make(depth)
            local kind = random(depth > 0 and 4 or 2)
            if kind <= 2 then
                return kind == 1 and scalars[random(#scalars)] or string.char(random(256) - 1):rep(random(random(3000)))
            end
            local value = {}
            for index = 1, random(6) - 1 do
                value[({ index, index, index + 0.5, "k" .. index, index == 1 })[random(5)]] = make(depth - 1)
            end
            return value
        end
        for _ = 1, support.scaled(2000, 100000, 200) do
            local key, value = random(50), make(4)
            cache:set(key, value)
            check_same(value, cache:get(key))
        end
    end)

    it("may have any length, under a key of any length", function()
        local cache = support.shared { max_bytes = 1e6 }
        for _, length in ipairs { 0, 56, 57, 58, 59, 60, 119, 120, 127, 128, 1023, 1024, 65535, 65536, 200000 } do
            local text = ("0123456789"):rep(length / 10 - length / 10 % 1 + 1):sub(1, length)
            cache:set(text, text)
            assert.is_true(cache:get(text) == text and cache:keys(1)[1] == text and not cache:has(text .. "x"))
        end
    end)

    it("is a copy, without metatables", function()
        local cache, inner = support.shared {}, setmetatable({ 1 }, { __index = error })
        cache:set("k", { inner, inner, [{ "a key" }] = true })
        inner[1] = 2
        local copy = cache:get "k"
        assert.same({ { 1 }, { 1 }, { "a key" } }, { copy[1], copy[2], (next(copy, 2)) })
        assert.is_nil(getmetatable(copy[1]))
        cache:set("k", nested(100))
        check_same(nested(100), cache:get "k")
    end)

    it("that cannot be shared is refused with the path to the bad part, and nothing changes", function()
        local cache, cycle, doubled = support.shared {}, { list = { {} } }, {}
        cycle.list[1].back = cycle
        for _ = 1, 90 do
            doubled = { doubled, doubled }
        end
        cache:set("k", "old")
        for words, value in pairs {
            ["a function cannot be shared, at value"] = print,
            ['a userdata cannot be shared, at value.roles[2]["a b"]'] = { roles = { 1, { ["a b"] = io.stdout } } },
            ["a function cannot be shared, at value[a key that is a function]"] = { [print] = 1 },
            ["a cycle cannot be shared, at value.list[1].back"] = cycle,
            ["nested more than 100 deep"] = nested(101),
            ["larger than max_bytes allows"] = ("x"):rep(1e5),
            ["larger than max_bytes"] = doubled,
        } do
            refuses(words, cache.set, cache, "k", value)
            assert.equal("old", cache:get "k")
        end
    end)
end)

describe("a shared key", function()
    it("follows the same equality as a table key", function()
        local cache, plain = support.shared {}, {}
        for index, key in ipairs { 1, 1.0, "1", 0, -1 / math.huge, 0.5, 2 ^ 53, 2 ^ 63, math.maxinteger or 3,
            true, false, "true", "", "\2", math.huge } do
            plain[key] = index
            cache:set(key, index)
        end
        assert.equal(support.count(plain), #cache)
        for key, value in cache:pairs() do
            assert.equal(plain[key], value)
        end
        assert.same({}, { cache:get(nil), cache:get(0 / 0), cache:delete(0 / 0) })
        refuses("key must not be NaN", cache.set, cache, 0 / 0, 1)
        refuses("key must not be nil", cache.delete, cache)
        refuses("a shared key must be a string, a number or a boolean, got table", cache.get, cache, {})
    end)
end)
