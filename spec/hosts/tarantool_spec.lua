local shell = require "spec.support.shell"

describe("in Tarantool", function()
    it("fibers wait for each other's loads, and only a real recursion is refused", function()
        local output = shell.run("%s tarantool spec/hosts/apps/tarantool.lua", shell.rock "5.1")
        assert.equal(("10\t7\tits own key\n"):rep(2), output)
    end)
end)
