-- Instructions are counted rather than timed, so the result does not depend on the machine's load.

local shell = require "spec.support.shell"

local PATTERNS = {
    "index * 2 ^ 32",
    "1 + index * 2 ^ -52",
    "('shared prefix '):rep(8) .. (1e6 + index)",
}

local function instructions(runtime, version, pattern, count)
    local script = os.tmpname()
    shell.write(script, ([[
        local keys = {}
        for index = 1, %d do keys[index] = %s end
        for _, policy in ipairs { "lru", "2q", "arc", "s3fifo", "auto" } do
            local cache = require "lru".new { max_size = #keys / 2, policy = policy }
            for _, key in ipairs(keys) do cache:get(key) cache:set(key, true) end
        end
    ]]):format(count, pattern))
    local report = shell.run("%s valgrind --tool=callgrind --smc-check=all-non-file --callgrind-out-file=/dev/null "
        .. "%s '%s'", shell.rock(version), runtime, script)
    os.remove(script)
    return tonumber(report:match "Collected : (%d+)")
end

describe("keys in adversarial patterns", function()
    for runtime, version in pairs { luajit = "5.1", ["lua5.4"] = "5.4" } do
        for _, pattern in ipairs(PATTERNS) do
            it(("cost no more each when there are more: %s on %s"):format(pattern, runtime), function()
                local few = instructions(runtime, version, pattern, 4000)
                assert.is_true(instructions(runtime, version, pattern, 32000) < 10 * few)
            end)
        end
    end
end)
