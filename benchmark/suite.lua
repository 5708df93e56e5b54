-- The wide suite. Prints a summary, and writes every figure to build/bench/suite.csv and a plot
-- beside it. RUNTIMES and CASES (see selection.lua) narrow it down.

local cases = require "benchmark.suite.cases"
local contenders = require "benchmark.contenders"
local is_selected = require "benchmark.selection"
local methods = require "benchmark.methods"

local runtimes = {}
for runtime in (os.getenv "RUNTIMES" or "luajit lua5.1 lua5.4"):gmatch "%S+" do
    runtimes[#runtimes + 1] = runtime
end
local GROWTH = "growth"
local GROWERS = { "lru", "lru anchor=cache", "lru auto", "lua-lru", "resty.lrucache", "pureffi" }

os.execute "mkdir -p build/bench"
local csv = assert(io.open("build/bench/suite.csv", "w"))
csv:write "runtime,case,contender,metric,value\n"

-- Returns the figures by contender and metric.
local function measure(runtime, case_name, script, argument, in_nginx)
    local host = in_nginx and "benchmark/in-nginx 1" or "spec/with-rock " .. runtime
    local pipe = assert(io.popen(("%s benchmark/suite/%s '%s'"):format(host, script, argument)))
    local figures = {}
    for line in pipe:lines() do
        csv:write(('%s,"%s",%s\n'):format(runtime, case_name, line))
        local name, metric, value = line:match "^(.-),(.-),(.-)$"
        figures[name] = figures[name] or {}
        figures[name][metric] = tonumber(value)
    end
    assert(pipe:close(), case_name .. " failed")
    return figures
end

local function fastest_peer(figures)
    local fastest
    for name, figure in pairs(figures) do
        local is_peer = (contenders.by_name[name] or {}).peer
        if is_peer and (not fastest or figure.low_ns < figures[fastest].low_ns) then
            fastest = name
        end
    end
    return fastest
end

-- Prints the time of each selected method, and its multiple of the time of an evicting `set`.
local function report_methods(runtime)
    local heading = ("\n%-56s%8s%14s%18s\n"):format(runtime .. ", nanoseconds a call", "low", "evicting set",
        "time / that set")
    for index, case in ipairs(methods) do
        if is_selected(case.name) then
            local figures = measure(runtime, case.name, "method.lua", index)
            local method_ns = figures.method.low_ns
            local set_ns = figures["evicting set"].low_ns
            print(("%s%-56s%8.1f%14.1f%18.2f"):format(heading, case.name, method_ns, set_ns, method_ns / set_ns))
            heading = ""
        end
    end
end

local names, ratios = {}, {}
for _, case in ipairs(cases) do
    names[#names + 1] = is_selected(case.name) and case.name or nil
end

io.stdout:setvbuf "line"
for _, runtime in ipairs(runtimes) do
    ratios[runtime] = {}
    print(("\n%-50s%8s%8s%8s%8s%8s%8s%8s%8s  fastest peer"):format(runtime .. ", nanoseconds a request",
        "low", "mean", "dev", "median", "p99", "table", "peer", "ratio"))
    for index, case in ipairs(cases) do
        local needs_luajit = case.subject ~= "lru" or case.interpreted
        if is_selected(case.name) and (runtime == "luajit" or not needs_luajit) then
            io.write(("%2d/%d %-44s"):format(index, #cases, case.name)):flush()
            local figures = measure(runtime, case.name, "speed.lua", index, case.in_nginx)
            local ours, baseline = figures[case.subject], figures["plain table"]
            local peer = case.against or fastest_peer(figures)
            io.write(("%8.1f%8.1f%8.1f%8.1f%8.1f%8s"):format(ours.low_ns, ours.mean_ns, ours.deviation_ns,
                ours.median_ns, ours.p99_ns, baseline and ("%.1f"):format(baseline.low_ns) or ""))
            if peer then
                ratios[runtime][case.name] = figures[peer].low_ns / ours.low_ns
                io.write(("%8.1f%8.2f  %s"):format(figures[peer].low_ns, ratios[runtime][case.name], peer))
            end
            io.write "\n"
        end
    end
    report_methods(runtime)
    if is_selected(GROWTH) then
        print(("\n%-40s%16s%24s"):format(runtime .. ", a million entries", "bytes an entry", "longest pause, ms"))
        for _, name in ipairs(contenders.able(GROWERS, runtime, {})) do
            local figures = measure(runtime, GROWTH, "growth.lua", name)[name]
            print(("%-40s%16.1f%24.1f"):format(name, figures.bytes_per_entry, figures.longest_pause_ms))
        end
    end
end
csv:close()

local plot = assert(io.open("build/bench/suite.svg", "w"))
plot:write(require "benchmark.suite.plot"(runtimes, names, ratios))
plot:close()
print "\nEvery figure is in build/bench/suite.csv, and a plot in build/bench/suite.svg."
