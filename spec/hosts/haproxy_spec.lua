local shell = require "spec.support.shell"

describe("the HAProxy example", function()
    it("refuses the fourth request for a path", function()
        local port, log, path = shell.free_port(), os.tmpname(), 'PATH="$PATH:/usr/sbin"'
        local version = shell.run("%s haproxy -vv", path):match "Lua (5%.%d)"
        local stop = shell.serve(port, log, "%s %s PORT=%s haproxy -db -C docs/examples/haproxy -f haproxy.cfg",
            shell.rock(version), path, port)
        finally(function()
            stop()
            os.remove(log)
        end)
        local statuses = {}
        for index, page in ipairs { "/a", "/a", "/b", "/a", "/a", "/b" } do
            statuses[index] = select(2, shell.get(port, page))
        end
        assert.same({ "200", "200", "200", "200", "429", "200" }, statuses)
    end)
end)
