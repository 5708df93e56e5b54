local lru = require "lru"
local support = require "spec.support"
local estimate_size = lru.estimate_size

describe("lru.estimate_size", function()
    it("is within a factor of two and a half of the memory that a value takes", function()
        for _, make in ipairs {
            function(id) return { id = id, name = "user " .. id, email = id .. "@mail", roles = { "a", "b" } } end,
            function(id) return { ("x"):rep(1000) .. id } end,
            function(id) return { id, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12 } end,
        } do
            support.collect()
            local before, rows = collectgarbage "count", {}
            for id = 1, 2000 do
                rows[id] = make(id)
            end
            support.collect()
            local ratio = estimate_size(rows) / (1024 * (collectgarbage "count" - before))
            assert(ratio > 0.4 and ratio < 2.5, ratio)
        end
    end)

    it("counts a table once, however often it occurs and however deep", function()
        local inner = { ("x"):rep(1000) }
        local outer = { inner, inner, [inner] = inner }
        outer.outer = outer
        assert.is_true(estimate_size(outer) > 1000 and estimate_size(outer) < 1500)
        local deep = {}
        for _ = 1, support.scaled(1e5, 1e5, 1000) do
            deep = { deep }
        end
        assert.is_true(estimate_size(deep) > 50000)
    end)

    it("gives every value a size, and runs no metamethod", function()
        local guarded = setmetatable({ 1 }, { __index = error, __len = error, __pairs = error, __eq = error })
        local assorted = support.assorted_keys()
        for _, value in ipairs { guarded, { guarded, 0 / 0 }, assorted, support.unpack(assorted) } do
            assert.is_true(estimate_size(value) > 0)
        end
    end)

    it("makes max_bytes hold for tables of named fields", function()
        local cache = lru.new { max_bytes = 1e4, size_of = estimate_size }
        for id = 1, 100 do
            cache:set(id, { body = ("x"):rep(1000) })
        end
        assert.equal(8, #cache)
    end)
end)
