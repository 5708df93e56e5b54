-- Every Lua example in the manual runs. One that ends a line with `--> text` must print that text.
-- An example whose first line starts with "-- In a" needs a host program, and recipes_spec.lua runs it there.

local shell = require "spec.support.shell"

describe("the examples", function()
    for page in shell.run "ls README.md docs/*.md":gmatch "[^\n]+" do
        local text = shell.read(page):gsub("```lua\n%-%- In a .-```", "")
        for source in text:gmatch "```lua\n(.-)```" do
            it(("in %s: %s"):format(page, source:match "[^\n]*"), function()
                local path, expected = os.tmpname(), ""
                for line in source:gmatch "%-%-> ([^\n]*)" do
                    expected = expected .. line .. "\n"
                end
                shell.write(path, source)
                for runtime, version in pairs { luajit = "5.1", ["lua5.1"] = "5.1", ["lua5.4"] = "5.4" } do
                    local output = shell.run("%s %s '%s'", shell.rock(version), runtime, path)
                    assert.equal(expected, (output:gsub("\t", " ")))
                end
                os.remove(path)
            end)
        end
    end
end)
