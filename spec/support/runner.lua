-- Runs spec files where busted cannot (Lua 5.5) or would be in the way (memory, the collector).
-- It has only the part of busted's interface that the specs use.

require "spec.support.setup"

local function same(left, right)
    if type(left) ~= "table" or type(right) ~= "table" then
        return left == right
    end
    for key, value in pairs(left) do
        if not same(value, right[key]) then
            return false
        end
    end
    for key in pairs(right) do
        if left[key] == nil then
            return false
        end
    end
    return true
end

local function show(value)
    if type(value) ~= "table" then
        return tostring(value)
    end
    local items = {}
    for key, item in pairs(value) do
        items[#items + 1] = tostring(key) .. " = " .. show(item)
    end
    return "{ " .. table.concat(items, ", ") .. " }"
end

local function expect(holds, expected, actual)
    if not holds then
        error(("expected %s, got %s"):format(show(expected), show(actual)), 3)
    end
end

local plain_assert = assert
_G.assert = setmetatable({
    equal = function(expected, actual) expect(expected == actual, expected, actual) end,
    same = function(expected, actual) expect(same(expected, actual), expected, actual) end,
    matches = function(pattern, actual) expect(actual:find(pattern), pattern, actual) end,
    is_true = function(actual) expect(actual == true, true, actual) end,
    is_nil = function(actual) expect(actual == nil, nil, actual) end,
}, { __call = function(_, ...) return plain_assert(...) end })

local passed, failed, subject = 0, 0, ""

function _G.describe(name, define)
    subject = name
    define()
end

function _G.it(name, test)
    local ok, err = xpcall(test, debug.traceback)
    if ok then
        passed = passed + 1
    else
        failed = failed + 1
        print(("FAILED: %s %s\n%s"):format(subject, name, tostring(err)))
    end
end

for _, path in ipairs { ... } do
    dofile(path)
end
print(("%d passed, %d failed"):format(passed, failed))
-- An error rather than `os.exit`, so that the state is closed either way.
plain_assert(passed > 0 and failed == 0, "some specs failed")
