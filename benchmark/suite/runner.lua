-- One contender, filled and ready to be timed on one case.

local contenders = require "benchmark.contenders"
local now = require "benchmark.suite.clock"

-- A call is too short to time, so a sample is the mean of a batch.
local Runner = { BATCH = 500, TABLE = "plain table" }
Runner.__index = Runner

local BODIES = {
    get = "if not cache:get(key) then misses = misses + 1 end",
    set = "cache:set(key, values[1])",
    both = "if not cache:get(key) then misses = misses + 1 cache:set(key, values[step % 16 + 1], ttl) end",
    incr = "cache:incr(key, 1, 0)",
    -- As in benchmark/alternating_run.lua, which draws its keys while it is timed.
    alternating = [[
        local key = random(1, step % 10 < 5 and 10000 or 1000)
        local value = cache:get(key)
        if value then assert(value == key + 1) else misses = misses + 1 cache:set(key, key + 1) end]],
}
local TABLE_BODIES = { get = "if not cache[key] then misses = misses + 1 end", set = "cache[key] = values[1]" }

local function filled(contender, case, keys, value, ttl)
    local cache = contender and contender.new(case.bytes and math.huge or case.capacity,
        case.bytes and 8 * case.capacity or nil, case.ttl) or {}
    for number = 1, (case.operation == "alternating" or case.operation == "incr") and 0 or case.capacity do
        if contender then
            cache:set(keys[number], value, ttl)
        else
            cache[keys[number]] = value
        end
    end
    return cache
end

function Runner.new(name, case, keys, requests)
    local contender, caches, values = contenders.by_name[name], {}, {}
    local ttl = contender and contender.ttl_in_set and case.ttl or nil
    for size = 1, 16 do
        values[size] = ("v"):rep(case.load == "all hits" and 8 or size)
    end
    for index = 1, case.caches do
        caches[index] = filled(contender, case, keys, case.value or values[8], ttl)
    end
    -- Each has its own copy of the loop, and so its own traces.
    local loop = assert((loadstring or load)(([[
        local caches, requests, values, ttl, random, assert, capacity = ...
        local value = values[8]
        local function loader() return value end
        return function(first, last)
            local cache, misses = caches[1], 0
            for step = first, last do
                %s
                %s
                %s
            end
            return misses
        end]]):format(case.operation == "alternating" and "" or "local key = requests[step]",
        case.caches > 1 and "local cache = caches[step % #caches + 1]" or "",
        case.body or (contender and BODIES or TABLE_BODIES)[case.operation or "both"])))
    local run = loop(caches, requests, values, ttl, math.random, assert, case.capacity)
    if case.interpreted then
        jit.off(run)
    end
    return setmetatable({
        name = name, run = run, requests = #requests, position = 0, misses = 0, samples = {}, turns = {},
        batches = math.max(40, math.min(case.capacity / Runner.BATCH, 400)),
        -- Before each turn, so that a contender has the processor's caches to itself.
        warming_batches = math.min(math.ceil(4 * case.capacity / Runner.BATCH), 800),
    }, Runner)
end

-- Returns the nanoseconds that a request took.
function Runner:time(batches, samples)
    local turn_started = now()
    for _ = 1, batches do
        local first, started = self.position + 1, now()
        self.misses = self.misses + self.run(first, first + self.BATCH - 1)
        samples[#samples + 1] = (now() - started) * 1e9 / self.BATCH
        self.position = (self.position + self.BATCH) % self.requests
    end
    return (now() - turn_started) * 1e9 / (batches * self.BATCH)
end
if jit then
    jit.off(Runner.time)
end

-- Has the runners take turns, for about that many batches each. Every turn starts from the same seed.
function Runner.race(runners, batches)
    for _, runner in ipairs(runners) do
        math.randomseed(0)
        runner:time(2 * runner.batches, {})
        runner.misses = 0
    end
    collectgarbage()
    for turn = 1, math.max(10, math.floor(batches / (runners[1].batches + math.max(runners[1].warming_batches, 40)))) do
        for _, runner in ipairs(runners) do
            math.randomseed(turn)
            runner:time(runner.warming_batches, {})
            runner.turns[turn] = runner:time(runner.batches, runner.samples)
        end
    end
end

return Runner
