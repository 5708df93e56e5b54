-- The speed of one build as a multiple of another's. Takes the rock trees of the base and, unless it is the working
-- tree's, of ours. CASES (see selection.lua) narrows it down. It fails on a loss that is clear of the noise.
--
-- Within a process the two builds take short turns, which cancels other work on the machine. Where code and
-- data lie differs between processes and moves a ratio by several percent, so each case runs in many.

local cases = require "benchmark.compare.cases"
local is_selected = require "benchmark.selection"
local percentile = require "benchmark.statistics".percentile

local BASE, OURS = assert(arg[1], "the base's tree is required"), arg[2] or "build/tree"
local ROUNDS = tonumber(os.getenv "ROUNDS") or 10
-- A loss is clear when all rounds but the best fifth are below this.
local LEVEL = 0.97

-- Returns the nanoseconds of the base and of ours, and our ratio. The two take turns at being loaded first.
local function run(runtime, index, round)
    local is_base_first = round % 2 == 1
    local pipe = assert(io.popen(("spec/with-rock %s benchmark/compare/round.lua %d '%s' '%s'")
        :format(runtime, index, is_base_first and BASE or OURS, is_base_first and OURS or BASE)))
    local first, second, ratio = pipe:read("n", "n", "n")
    assert(pipe:close(), cases[index].name .. " failed")
    if ratio and not is_base_first then
        return second, first, 1 / ratio
    end
    return first, second, ratio
end

-- Returns whether it is a clear loss.
local function compare(runtime, index, title)
    local base, ours, ratios = {}, {}, {}
    for round = 1, ROUNDS do
        base[round], ours[round], ratios[round] = run(runtime, index, round)
        if not ratios[round] then
            print(("%-62s  not in the base"):format(title))
            return false
        end
    end
    local is_loss = percentile(ratios, 80) < LEVEL
    print(("%-62s%9.1f%9.1f%8.2f%9.2f to %.2f%s"):format(title, percentile(base, 50), percentile(ours, 50),
        percentile(ratios, 50), percentile(ratios, 0), percentile(ratios, 100), is_loss and "  LOSS" or ""))
    return is_loss
end

io.stdout:setvbuf "line"
print(("%-62s%9s%9s%8s%17s"):format("", "base, ns", "ours, ns", "ratio", "least to most"))
local losses = {}
for index, case in ipairs(cases) do
    for _, runtime in ipairs { "luajit", case.also } do
        local title = ("%s: %s"):format(runtime, case.name)
        if is_selected(title) and compare(runtime, index, title) then
            losses[#losses + 1] = title
        end
    end
end
if #losses > 0 then
    io.stderr:write("\nSlower than the base: ", table.concat(losses, "; "), "\n")
    os.exit(1)
end
