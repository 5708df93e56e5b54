local probe = require "probe"
local support = require "spec.support"

support.variants(function(name, new)
    describe("a full cache (" .. name .. ")", function()
        it("allocates nothing for a read or a write", function()
            local function nothing() end
            for _, options in ipairs { {}, { ttl = 3600 }, { on_evict = nothing }, { max_bytes = 90 } } do
                options.max_size = 100
                local cache, names, random = new(options), {}, support.random(1)
                for index = 1, 500 do
                    names[index] = index % 2 == 0 and index or "key " .. index
                end
                local function work()
                    for _ = 1, 20000 do
                        local key = names[random(random(500))]
                        if not cache:get(key) then
                            cache:set(key, "v")
                        end
                    end
                end
                for _ = 1, 5 do
                    work()
                end
                assert.equal(0, (probe.starve("rust", 1e9, work)))
                -- The FFI binding allocates a pointer wherever it is not compiled, and compiling allocates.
                if not require "lru.native".compiles then
                    assert.is_true(probe.starve("lua", 1e9, work) < 10)
                elseif jit.status() then
                    assert.is_true(probe.starve("lua", 1e9, work) < 1000)
                end
            end
        end)
    end)
end)
