-- The shared cache, `fetch` and the near cache beside their peers, in nginx. CASES (a Lua pattern) narrows it down.

local shell = require "spec.support.shell"

local pattern = os.getenv "CASES" or ""
local logs_of_ratios = {}

local function measure(case, keys, workers, environment)
    local title = ("%s, %d keys, %d worker%s"):format(case, keys, workers, workers > 1 and "s" or "")
    if not title:find(pattern) then
        return {}
    end
    local output = shell.run("%s benchmark/in-nginx %d benchmark/peers/turns.lua '%s %d'", environment or "",
        workers, case, keys)
    local ratios, first = {}, nil
    for name, rate, median, p99 in output:gmatch "([^\n;]+);(%d+);(%d+);(%d+)\n" do
        print(("%-40s%-18s%12.3f%8.2f%9s%9s"):format(first and "" or title, name, rate / 1e6, rate / (first or rate),
            median, p99))
        first = first or rate
        ratios[name] = rate / first
    end
    assert(first, output)
    return ratios
end

io.stdout:setvbuf "line"
print(("%-58s%12s%8s%9s%9s"):format("", "million/s", "ratio", "median", "p99, ns"))
for _, case in ipairs { "hit", "miss", "write", "incr" } do
    for _, keys in ipairs { 1, 1000, 100000 } do
        for _, workers in ipairs { 1, 2 } do
            local ratios = measure(case, keys, workers)
            for name, ratio in pairs(keys > 1 and ratios or {}) do
                logs_of_ratios[name] = logs_of_ratios[name] or {}
                table.insert(logs_of_ratios[name], math.log(ratio))
            end
        end
    end
end
for _, case in ipairs {
    { "expire", 1000 }, { "fragmented-4KB-hit", 1000 }, { "mixed-write", 1e6 }, { "mixed-read", 1e6 },
} do
    measure(case[1], case[2], 1)
    measure(case[1], case[2], 2)
end
measure("table", 1000, 1)
measure("fetch", 1000, 1)

local port, log = shell.free_port(), os.tmpname()
local stop = shell.serve(port, log, "redis-server --bind 127.0.0.1 --port %s --save ''", port)
local ok, err = pcall(measure, "redis", 1000, 1, "REDIS_PORT=" .. port)
stop()
os.remove(log)
assert(ok, err)

if ("room"):find(pattern) then
    print(("\n%-32s%14s%14s%8s"):format("entries in 64 MB, by value", "lru.shdict", "the dict", "ratio"))
    io.write((shell.run "benchmark/in-nginx 1 benchmark/peers/room.lua"))
end

if ("loading"):find(pattern) then
    io.write("\n", (shell.run "benchmark/in-nginx 1 benchmark/peers/loading.lua"))
end

if ("pauses"):find(pattern) then
    print()
    for _, case in ipairs { { 2, "merge 64" }, { 2, "merge 512" }, { 1, "single 64" }, { 1, "single 512" } } do
        io.write((shell.run("benchmark/in-nginx %d benchmark/peers/pauses.lua '%s'", case[1], case[2])))
    end
end

if ("outage"):find(pattern) then
    print(("\n%-32s%-18s%14s%12s%10s"):format("outage, 2 workers", "", "origin calls", "answered", "p99, ms"))
    local has_mlcache = (os.getenv "MLCACHE" or "") ~= "" and (os.getenv "RESTY_LOCK" or "") ~= ""
    for _, name in ipairs { "fetch", has_mlcache and "mlcache" or nil } do
        local output = shell.run("benchmark/in-nginx 2 benchmark/peers/outage.lua %s", name)
        for phase, calls, answered, p99 in output:gmatch "(%l+);(%d+);([%d.]+);(%d+)\n" do
            print(("%-32s%-18s%14s%11s%%%10s"):format(phase, name, calls, answered, p99))
        end
    end
    print()
end

for _, name in ipairs { "lru.shared", "lru.shdict" } do
    local logs = logs_of_ratios[name]
    if logs then
        local mean, least = require "benchmark.statistics".mean_and_deviation(logs), math.min(table.unpack(logs))
        print(("%s at 1,000 and 100,000 keys with 1 and 2 workers: geometric mean %.2f, least %.2f")
            :format(name, math.exp(mean), math.exp(least)))
    end
end
