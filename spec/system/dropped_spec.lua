local lru = require "lru"
local resty = require "lru.resty"
local support = require "spec.support"

local function drop_cache(new, rows)
    local cache = new(20)
    for key = 1, 10 do
        local value = {}
        for row = 1, rows do
            value[row] = { id = row }
        end
        cache:set(key, value)
    end
end

describe("dropping caches", function()
    for name, new in pairs { lru = lru.new, ["lru.resty"] = resty.new } do
        for _, rows in ipairs { 20, 500 } do
            it(("does not grow the heap (%s, values of %d tables)"):format(name, rows), function()
                support.collect()
                local rounds, peaks = support.scaled(1.6e5, 1e6) / rows, { 0, 0, 0, 0 }
                for round = 1, rounds do
                    drop_cache(new, rows)
                    local quarter = math.ceil(4 * round / rounds)
                    peaks[quarter] = math.max(peaks[quarter], collectgarbage "count" / 1024)
                end
                assert(peaks[4] < 1.5 * peaks[1] + 2 and peaks[4] < 20, table.concat(peaks, " MB, "))
            end)
        end
    end

    it("does not start a collector that the host stopped", function()
        for _ = 1, 300 do
            drop_cache(lru.new, 20)
        end
        collectgarbage()
        collectgarbage "stop"
        local witness = setmetatable({ {} }, { __mode = "v" })
        for _ = 1, 1000 do
            drop_cache(lru.new, 20)
        end
        local has_run = witness[1] == nil
        collectgarbage "restart"
        assert.equal(false, has_run)
    end)

    it("of lru.resty frees their owner, even if their values refer to it", function()
        local alive = setmetatable({}, { __mode = "k" })
        support.apart(function()
            local router = { matches = resty.new(10) }
            router.matches:set("/", { router = router })
            alive[router] = true
        end)
        assert.is_nil(next(alive))
    end)
end)
