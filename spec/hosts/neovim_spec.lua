local shell = require "spec.support.shell"

describe("the Neovim example", function()
    it("counts again only when the buffer has changed", function()
        local output = shell.run([[%s nvim --headless --clean -n -c 'luafile docs/examples/neovim.lua' \
            -c 'normal ione two' -c Words -c Words -c 'normal A three' -c Words -c 'quit!']], shell.rock "5.1")
        assert.equal("2 words\n2 words (cached)\n3 words", (output:gsub("\r", ""):gsub("%s+$", "")))
    end)
end)
