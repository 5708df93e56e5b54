-- Loads two builds into this process, and has them take turns on one case. Takes the case's number and the
-- two trees; prints the nanoseconds of each and the median ratio of their turns, or nothing if one lacks the feature.

local Runner = require "benchmark.suite.runner"
local percentile = require "benchmark.statistics".percentile

local case = require "benchmark.compare.cases"[tonumber(arg[1])]
local keys, requests = require "benchmark.suite.workload"(case)
local version = _VERSION:sub(5)

-- Returns nil if the build is too old to have what the case uses.
local function runner_from(tree)
    for name in pairs(package.loaded) do
        if name == "lru" or name:find "^lru%." then
            package.loaded[name] = nil
        end
    end
    package.path = ("%s/share/lua/%s/?.lua"):format(tree, version)
    package.cpath = ("%s/lib/lua/%s/?.so"):format(tree, version)
    local lru = require "lru"
    local is_offered = (case.subject ~= "lru.shared" or pcall(require, "lru.shared"))
        and (case.subject ~= "lru auto" or pcall(lru.new, { max_size = 1, policy = "auto" }))
        and (not case.method or lru.new(1)[case.method])
    return is_offered and Runner.new(case.subject, case, keys, requests) or nil
end

local first, second = runner_from(arg[2]), runner_from(arg[3])
if first and second then
    -- There are many cases for methods, and some are slow, so each gets the fewest turns that a race allows.
    Runner.race({ first, second }, case.method and 0 or jit and 4000 or 1200)
    local ratios = {}
    for turn, nanoseconds in ipairs(first.turns) do
        ratios[turn] = nanoseconds / second.turns[turn]
    end
    print(percentile(first.turns, 50), percentile(second.turns, 50), percentile(ratios, 50))
end
