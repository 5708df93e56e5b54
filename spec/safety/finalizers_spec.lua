-- A cache must stay safe to use during and after its finalization.

local support = require "spec.support"
local apart, fill = support.apart, support.fill

support.variants(function(name, new)
    describe("finalizers (" .. name .. ")", function()
        it("may use a cache that has been finalized, which is then empty and works", function()
            local saved = {}
            apart(function()
                local holder = {}
                -- Made first, so it is finalized last.
                holder.finalizer = support.object { __gc = function() saved = holder end }
                holder.cache = fill(new { max_size = 5 }, 5)
                holder.step = holder.cache:pairs()
                holder.step()
            end)
            assert.is_nil(saved.step())
            assert.same({ 0 }, { #saved.cache, saved.cache:get(1) })
            assert.equal(90, fill(saved.cache, 9):get(9))

            local alive = setmetatable({}, { __mode = "k" })
            apart(function()
                local value = {}
                alive[value] = true
                saved.cache:set("key", value)
                saved = nil
            end)
            assert.is_nil(next(alive))
        end)

        it("may be called by hand, at any time", function()
            local cache
            local function finalize()
                getmetatable(cache).__gc(cache)
            end
            cache = new { max_size = 5, on_evict = finalize }
            for _ = 1, 3 do
                fill(cache, 5)
                for _ in cache:pairs() do
                    finalize()
                end
                fill(cache, 5):clear()
                fill(cache, 6)
                assert.equal(0, #cache)
            end
            fill(cache, 3)
            support.collect()
            assert.same({ 3, 30 }, { #cache, cache:get(3) })
        end)

        it("do not disturb a cache whose coroutine has died", function()
            local cache
            apart(function()
                cache = fill(new { max_size = 100 }, 10)
            end)
            assert.same({ 10, 1000 }, { cache:get(1), fill(cache, 100):get(100) })
        end)
    end)
end)
