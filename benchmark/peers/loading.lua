-- The costs of loading on a shared cache that no rate of calls shows. It runs in nginx, with one worker.

local shared = require "lru.shared"
local statistics = require "benchmark.statistics"

local now = require "lru.core".now

local ORIGIN_SECONDS = 0.1
local PREFIX_ENTRIES = 500000

local options = { max_bytes = "8m", ttl = 0.5, stale = 60 }
local foreground = shared.open("foreground", options)
options.background = true
local background = shared.open("background", options)
local large = shared.open("large", { max_bytes = "256m" })

local function origin(key)
    ngx.sleep(ORIGIN_SECONDS)
    return key
end

-- Makes 1,000 requests a second for 50 warm keys, and returns the 99th percentile of their durations.
local function measure_waiting(cache)
    local durations = {}
    local function request(key)
        local began = now()
        assert(cache:fetch(key, origin) == key)
        table.insert(durations, now() - began)
    end
    for key = 1, 50 do
        cache:set(key, key)
    end
    for _ = 1, 3000 do
        ngx.thread.spawn(request, math.random(50))
        ngx.sleep(0.001)
    end
    ngx.sleep(2 * ORIGIN_SECONDS)
    return statistics.percentile(durations, 99)
end

-- Starts so many loads at once, and returns the most processor time that the worker spends in one turn of its
-- event loop while they are in flight.
local function measure_stall(loads)
    large:clear()
    local ended = 0
    local function load()
        ngx.sleep(1)
        return true
    end
    for key = 1, loads do
        assert(ngx.timer.at(0, function()
            large:fetch(key, load)
            ended = ended + 1
        end))
    end
    local longest = 0
    while ended < loads do
        local began = os.clock()
        ngx.sleep(0.001)
        longest = math.max(longest, os.clock() - began)
    end
    return longest
end

local function delete_in_lua(cache, prefix)
    for _, key in ipairs(cache:keys()) do
        if key:sub(1, #prefix) == prefix then
            cache:delete(key)
        end
    end
end

-- Returns the time that `delete` takes to remove one of so many tenants.
local function measure_purge(delete, tenants)
    large:clear()
    for index = 1, PREFIX_ENTRIES do
        large:set(("tenant:%d:%d"):format(index % tenants, index), "value")
    end
    collectgarbage()
    local began = now()
    delete(large, "tenant:0:")
    local seconds = now() - began
    assert(#large == PREFIX_ENTRIES - PREFIX_ENTRIES / tenants)
    return seconds
end

local function median_of_five(measure, ...)
    local samples = {}
    for index = 1, 5 do
        samples[index] = measure(...)
    end
    return statistics.percentile(samples, 50)
end

return function()
    print(("99th percentile of waiting: %.2f ms with background, %.2f ms without")
        :format(1000 * measure_waiting(background), 1000 * measure_waiting(foreground)))
    local few = median_of_five(measure_stall, 1000)
    local many = median_of_five(measure_stall, 8000)
    print(("longest stall: %.1f ms with 1,000 loads in flight, %.1f ms with 8,000, a ratio of %.1f")
        :format(1000 * few, 1000 * many, many / few))
    for _, tenants in ipairs { 100, 10, 1 } do
        local native = median_of_five(measure_purge, large.delete_prefix, tenants)
        local in_lua = median_of_five(measure_purge, delete_in_lua, tenants)
        print(("delete_prefix of %d%% of the entries: %.1f ms, keys and delete: %.1f ms, a ratio of %.1f")
            :format(100 / tenants, 1000 * native, 1000 * in_lua, in_lua / native))
    end
end
