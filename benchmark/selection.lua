-- Tells whether the environment variable CASES selects a name. CASES is a list of Lua patterns with "|" between
-- them. Without it, every name is selected.

local patterns = os.getenv "CASES" or ""

return function(name)
    for pattern in patterns:gmatch "[^|]+" do
        if name:find(pattern) then
            return true
        end
    end
    return patterns == ""
end
