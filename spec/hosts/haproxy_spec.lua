local shell = require "spec.support.shell"

describe("in HAProxy", function()
    local port, stop

    local function start(folder, load, config)
        local log, path = os.tmpname(), 'PATH="$PATH:/usr/sbin"'
        local version = shell.run("%s haproxy -vv", path):match "Lua (5%.%d)"
        port = shell.free_port()
        stop = shell.serve(port, log, "%s %s PORT=%s LOAD=%s haproxy -db -C %s -f %s",
            shell.rock(version), path, port, load, folder, config or "haproxy.cfg")
        os.remove(log)
    end

    after_each(function() stop() end)

    it("the example refuses the fourth request for a path, on any thread", function()
        start("docs/examples/haproxy", "")
        local statuses = {}
        for index, page in ipairs { "/a", "/a", "/b", "/a", "/a", "/b" } do
            statuses[index] = select(2, shell.get(port, page))
        end
        assert.same({ "200", "200", "200", "200", "429", "200" }, statuses)
    end)

    it("the example asks the origin once for the page", function()
        start("docs/examples/haproxy", "")
        local page = shell.get(port, "/page")
        assert.matches("^made for ", page)
        assert.equal(page, (shell.get(port, "/page")))
    end)

    for _, kind in ipairs { "ordinary", "shared" } do
        it("fetch is right wherever a task is suspended, and leaks nothing: " .. kind, function()
            start("spec/hosts/apps", kind, "haproxy_preempted.cfg")
            shell.wait_until("all tasks have ended", function() return shell.get(port, "/") ~= "running" end)
            assert.equal("ok", (shell.get(port, "/")))
        end)
    end

    for _, load in ipairs { "lua-load", "lua-load-per-thread" } do
        it("fetch makes one load for 50 requests, and does not wait where it may not: " .. load, function()
            start("spec/hosts/apps", load)
            local answers = {}
            for index = 1, 50 do
                answers[index] = shell.send(port, "/crowd")
            end
            shell.wait_until("all wait", function() return shell.get(port, "/counts") == "1 49" end)
            assert.equal("own", (shell.get(port, "/hurried")))
            local counts = { loaded = 0, own = 0 }
            for _, answer in ipairs(answers) do
                local body = answer()
                counts[body] = counts[body] + 1
            end
            -- Waiters take the load that ends first, unless one of their own state's ends before they wake.
            assert.is_true(counts.loaded >= 1 and (counts.own == 49 or load == "lua-load-per-thread"))
            assert.equal("2 49", (shell.get(port, "/counts")))
        end)
    end
end)
