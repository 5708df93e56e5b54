-- Times one case of benchmark/methods.lua, taking turns with an evicting `set` in a cache of the same capacity.
-- Takes the number of the case, and prints "contender,metric,value" lines.

local cases = require "benchmark.methods"
local percentile = require "benchmark.statistics".percentile
local Runner = require "benchmark.suite.runner"
local workload = require "benchmark.suite.workload"

local case = cases[tonumber(arg[1])]

local function evicting_set()
    for _, other in ipairs(cases) do
        if other.name == "method set, evicting, capacity " .. case.capacity then
            return other
        end
    end
    error "benchmark/methods.lua has no evicting set"
end

local baseline = evicting_set()
local method_runner = Runner.new(case.subject, case, workload(case))
local set_runner = Runner.new(baseline.subject, baseline, workload(baseline))
Runner.race({ method_runner, set_runner }, jit and 3000 or 800)

-- Other work on the machine only ever slows a turn, so these are a low quantile.
print(("method,low_ns,%.2f"):format(percentile(method_runner.turns, 10)))
print(("evicting set,low_ns,%.2f"):format(percentile(set_runner.turns, 10)))
