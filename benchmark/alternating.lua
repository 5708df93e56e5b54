-- The alternating-range benchmark: every contender in a process of its own, taking turns.
-- CASES (see selection.lua) narrows it to some of our contenders, such as "^lru$". The peers run beside them.

local contenders = require "benchmark.contenders"
local is_selected = require "benchmark.selection"
local percentile = require "benchmark.statistics".percentile

local ROUNDS = tonumber(os.getenv "ROUNDS") or 5
local OURS = { "no cache", "lru", "lru 2q", "lru arc", "lru s3fifo", "lru auto", "resty.lrucache", "pureffi",
    "lua-lru" }
local GROUPS = {
    { title = "LuaJIT", runtime = "luajit", names = OURS },
    { title = "LuaJIT, with a TTL on every entry", runtime = "luajit", ttl = 60,
        names = { "lru.resty", "resty.lrucache", "pureffi" } },
    { title = "Lua 5.4", runtime = "lua5.4", names = OURS },
}
local NOT_LRU = { ["no cache"] = true, ["lru 2q"] = true, ["lru arc"] = true, ["lru s3fifo"] = true,
    ["lru auto"] = true }

local function is_peer(name)
    return (contenders.by_name[name] or {}).peer
end

-- Returns the wall time of the whole process, and its hits.
local function run(group, name)
    local pipe = assert(io.popen(([[LC_ALL=C bash -c 'TIMEFORMAT=%%R; time spec/with-rock %s \
        benchmark/alternating_run.lua "%s" %s' 2>&1]]):format(group.runtime, name, group.ttl or "")))
    local output = pipe:read "*a"
    local hits, seconds = output:match "^(%d+)\n([%d.]+)\n$"
    assert(pipe:close() and hits, output)
    return tonumber(seconds), hits
end

local function report(group)
    local fastest_peer, lru_hits = math.huge, nil
    for _, result in ipairs(group.results) do
        result.median = percentile(result.seconds, 50)
        if is_peer(result.name) then
            fastest_peer = math.min(fastest_peer, result.median)
        end
        if not NOT_LRU[result.name] then
            lru_hits = lru_hits or result.hits
            assert(result.hits == lru_hits, result.name .. " disagrees with the other exact LRUs about the hits")
        end
    end
    print(("\n%s\n%-16s%9s%16s%10s%22s"):format(group.title, "", "seconds", "least to most", "hits",
        "speed / fastest peer"))
    for _, result in ipairs(group.results) do
        local ratio = fastest_peer < math.huge and ("%.2f"):format(fastest_peer / result.median) or "no peer"
        print(("%-16s%9.3f%16s%10s%22s"):format(result.name, result.median,
            ("%.2f to %.2f"):format(result.seconds[1], result.seconds[ROUNDS]), result.hits, ratio))
    end
end

local groups = {}
for _, group in ipairs(GROUPS) do
    local has_ours = false
    group.results = {}
    for _, name in ipairs(contenders.able(group.names, group.runtime, {})) do
        if is_peer(name) or is_selected(name) then
            group.results[#group.results + 1] = { name = name, seconds = {} }
            has_ours = has_ours or not is_peer(name)
        end
    end
    groups[#groups + 1] = has_ours and group or nil
end
for round = 1, ROUNDS do
    for _, group in ipairs(groups) do
        io.stderr:write(("round %d of %d, %s "):format(round, ROUNDS, group.title))
        for _, result in ipairs(group.results) do
            result.seconds[round], result.hits = run(group, result.name)
            io.stderr:write "."
        end
        io.stderr:write "\n"
    end
end

print(("\nAlternating ranges: 10,000,000 requests at capacity 1,000. Median of %d whole processes."):format(ROUNDS))
for _, group in ipairs(groups) do
    report(group)
end
if contenders.by_name["lua-lru"].absent then
    print "\nTo add lua-lru: make bench LUA_LRU=path/to/lru.lua"
end
