local shell = require "spec.support.shell"

local function neovim(commands)
    local output = shell.run("%s nvim --headless --clean -n %s -c 'quit!'", shell.rock "5.1", commands)
    return (output:gsub("\r", ""):gsub("%s+$", ""))
end

describe("in Neovim", function()
    it("the example counts again only when the buffer has changed", function()
        assert.equal("2 words\n2 words (cached)\n3 words", neovim [[-c 'luafile docs/examples/neovim.lua' \
            -c 'normal ione two' -c Words -c Words -c 'normal A three' -c Words]])
    end)

    it("fetch waits on a luv timer", function()
        assert.equal("trunk trunk trunk 1 2", neovim [[-c 'lua dofile "spec/hosts/apps/neovim.lua".fetch()']])
    end)

    it("threads share a cache", function()
        assert.equal("40000", neovim [[-c 'lua dofile "spec/hosts/apps/neovim.lua".threads()']])
    end)
end)
