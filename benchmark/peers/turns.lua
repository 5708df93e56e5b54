-- Times one case in nginx; the argument is "CASE KEYS". Prints "contender;per_second;median_ns;p99_ns" lines.
-- The turns follow a timetable, so that all workers run the same contender at once.

local ffi = require "ffi"
local percentile = require "benchmark.statistics".percentile

local TURNS, TURN_NS, REST_NS, BATCH, REQUESTS, MONOTONIC = 16, 25e6, 3e6, 100, 200000, 1

ffi.cdef "int clock_gettime(int, long *);"
local time = ffi.new "long[2]"
local function now()
    ffi.C.clock_gettime(MONOTONIC, time)
    return tonumber(time[0]) * 1e9 + tonumber(time[1])
end

local name, key_count = arg[1]:match "(%S+) (%d+)"
local keys = {}
for number = 1, tonumber(key_count) do
    keys[number] = ("user:%011d"):format(number)
end
local contenders, board = require "benchmark.peers.cases"[name](keys), ngx.shared.outcome

-- Each has its own copy of the loop, and so its own traces. After each batch one call is timed alone.
local LOOP = [[
    local object, requests, now, BATCH = ...
    local position = 0
    return function(ends, samples)
        local calls = 0
        repeat
            for step = position + 1, position + BATCH - 1 do
                local key = requests[step]
                assert(CALL)
            end
            local key, started = requests[position + BATCH], now()
            assert(CALL)
            local finished = now()
            samples[#samples + 1], calls, position = finished - started, calls + BATCH, (position + BATCH) % #requests
        until finished >= ends
        return calls
    end]]

local function meet(place)
    board:incr(place, 1, 0)
    while board:get(place) < ngx.worker.count() do
        ngx.sleep(0.001)
    end
end

local function report(contender)
    local rates = {}
    for turn = 1, TURNS do
        rates[turn] = board:get(contender[1] .. turn)
    end
    -- Other work on the machine only ever slows a turn.
    print(("%s;%.0f;%.0f;%.0f"):format(contender[1], percentile(rates, 80), percentile(contender.samples, 50),
        percentile(contender.samples, 99)))
end

return function()
    math.randomseed(ngx.worker.id() + 1)
    local requests = {}
    for step = 1, REQUESTS do
        requests[step] = keys[math.random(#keys)]
    end
    for _, contender in ipairs(contenders) do
        if contender.start then
            contender.start()
        end
        contender.run = assert(loadstring((LOOP:gsub("CALL", contender.call))))(contender.object, requests, now, BATCH)
        contender.samples = {}
        contender.run(now() + 2 * TURN_NS, {})
    end

    meet "ready"
    board:add("starts", now() + TURN_NS)
    local starts = board:get "starts"
    for turn = 1, TURNS do
        for _, contender in ipairs(contenders) do
            ngx.update_time()
            ngx.sleep(math.max(0.001, (starts - now()) / 1e9))
            local calls = contender.run(starts + TURN_NS, contender.samples)
            assert(board:incr(contender[1] .. turn, calls * 1e9 / (now() - starts), 0))
            starts = starts + TURN_NS + REST_NS
        end
    end

    meet "done"
    for _, contender in ipairs(contenders) do
        if contender.stop then
            contender.stop()
        end
        if ngx.worker.id() == 0 then
            report(contender)
        end
    end
end
