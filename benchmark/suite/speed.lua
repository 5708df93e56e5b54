-- Times one case on this runtime, with the contenders taking turns. Prints "contender,metric,value" lines.

local contenders = require "benchmark.contenders"
local now = require "benchmark.suite.clock"
local statistics = require "benchmark.statistics"

local case = require "benchmark.suite.cases"[tonumber(arg[1])]
local keys, requests = require "benchmark.suite.workload"(case)

-- A call is too short to time, so a sample is the mean of a batch.
local BATCH = 500
local BATCHES_PER_TURN = math.max(40, math.min(case.capacity / BATCH, 400))
-- Before each turn, so that a contender has the processor's caches to itself.
local WARMING_BATCHES = math.min(math.ceil(4 * case.capacity / BATCH), 800)
local TURNS = math.max(10, math.floor((jit and 12000 or 1600) / (BATCHES_PER_TURN + math.max(WARMING_BATCHES, 40))))
local TABLE = "plain table"

local values = {}
for size = 1, 16 do
    values[size] = ("v"):rep(case.load == "all hits" and 8 or size)
end

local BODIES = {
    get = "if not cache:get(key) then misses = misses + 1 end",
    set = "cache:set(key, values[1])",
    both = "if not cache:get(key) then misses = misses + 1 cache:set(key, values[step % 16 + 1], ttl) end",
}
local TABLE_BODIES = { get = "if not cache[key] then misses = misses + 1 end", set = "cache[key] = values[1]" }

local function prepare(name)
    local contender, caches = contenders.by_name[name], {}
    local ttl = contender and contender.ttl_in_set and case.ttl or nil
    for index = 1, case.caches do
        local cache = contender and contender.new(case.bytes and math.huge or case.capacity,
            case.bytes and 8 * case.capacity or nil, case.ttl) or {}
        for number = 1, case.capacity do
            if contender then
                cache:set(keys[number], values[8], ttl)
            else
                cache[keys[number]] = values[8]
            end
        end
        caches[index] = cache
    end
    -- Each has its own copy of the loop, and so its own traces.
    local loop = assert((loadstring or load)(([[
        local caches, requests, values, ttl = ...
        return function(first, last)
            local cache, misses = caches[1], 0
            for step = first, last do
                local key = requests[step]
                %s
                %s
            end
            return misses
        end]]):format(case.caches > 1 and "local cache = caches[step % #caches + 1]" or "",
        (contender and BODIES or TABLE_BODIES)[case.operation or "both"])))
    local run = loop(caches, requests, values, ttl)
    if case.interpreted then
        jit.off(run)
    end
    return { name = name, run = run, position = 0, samples = {}, turns = {}, misses = 0 }
end

local names = case.against and { case.subject, case.against }
    or { case.subject, "lua-lru", "resty.lrucache", "pureffi" }
names[#names + 1] = case.operation and TABLE or nil
local runners = {}
for index, name in ipairs(contenders.able(names, jit and "luajit", case)) do
    runners[index] = prepare(name)
end

local function take_turn(runner, batches, samples)
    local turn_started = now()
    for _ = 1, batches do
        local first, started = runner.position + 1, now()
        runner.misses = runner.misses + runner.run(first, first + BATCH - 1)
        samples[#samples + 1] = (now() - started) * 1e9 / BATCH
        runner.position = (runner.position + BATCH) % #requests
    end
    return (now() - turn_started) * 1e9 / (batches * BATCH)
end
if jit then
    jit.off(take_turn)
end

for _, runner in ipairs(runners) do
    take_turn(runner, 2 * BATCHES_PER_TURN, {})
    runner.misses = 0
end
collectgarbage()
for turn = 1, TURNS do
    for _, runner in ipairs(runners) do
        take_turn(runner, WARMING_BATCHES, {})
        runner.turns[turn] = take_turn(runner, BATCHES_PER_TURN, runner.samples)
    end
end

for _, runner in ipairs(runners) do
    assert(runner.misses == runners[1].misses, runner.name .. " disagrees about the misses")
    local mean, deviation = statistics.mean_and_deviation(runner.samples)
    for _, figure in ipairs {
        -- Other work on the machine only ever slows a turn, so the ratios use a low quantile.
        { "low_ns", statistics.percentile(runner.turns, 10) },
        { "per_second", 1e9 / mean }, { "mean_ns", mean }, { "deviation_ns", deviation },
        { "median_ns", statistics.percentile(runner.samples, 50) },
        { "p99_ns", statistics.percentile(runner.samples, 99) },
        { "miss_percent", 100 * runner.misses / (TURNS * (WARMING_BATCHES + BATCHES_PER_TURN) * BATCH) },
    } do
        print(("%s,%s,%.2f"):format(runner.name, figure[1], figure[2]))
    end
end
