local NearCache = dofile "docs/examples/near_cache.lua"
local shell = require "spec.support.shell"

describe("the near cache example", function()
    local folder, port, stop

    local function start()
        stop = shell.serve(port, folder .. "/log", "redis-server --bind 127.0.0.1 --port %s --save '' --dir '%s'",
            port, folder)
    end

    local function other_process(command)
        shell.run("redis-cli -h 127.0.0.1 -p %s %s", port, command)
    end

    local function new(decode)
        other_process "SET key old"
        return NearCache.new { host = "127.0.0.1", port = port, decode = decode }
    end

    local function wait_for(near, value)
        shell.wait_until("the cache gives " .. tostring(value), function() return near:get "key" == value end)
    end

    setup(function()
        folder, port = shell.line "mktemp -d", shell.free_port()
        start()
    end)

    teardown(function()
        stop()
        shell.run("rm -rf '%s'", folder)
    end)

    it("serves from memory until another process writes or flushes", function()
        local near = new()
        assert.same({ "old", "old", 1 }, { near:get "key", near:get "key", near.cache:stats().hits })
        other_process "SET key new"
        wait_for(near, "new")
        other_process "FLUSHALL"
        wait_for(near, nil)
    end)

    it("forgets everything when either connection is lost", function()
        for _, kind in ipairs { "pubsub", "normal" } do
            local near = new()
            near:get "key"
            other_process("CLIENT KILL TYPE " .. kind)
            other_process "SET key unannounced"
            wait_for(near, "unannounced")
        end
    end)

    it("reports a server that is down, and recovers", function()
        local near = new()
        near:get "key"
        stop()
        wait_for(near, nil)
        assert.matches("could not connect", select(2, near:get "key"))
        start()
        other_process "SET key back"
        assert.equal("back", near:get "key")
    end)

    it("keeps an invalidation that arrives during a load", function()
        local near = new(function(text)
            return coroutine.isyieldable() and coroutine.yield(text) or text
        end)
        local slow_get = coroutine.wrap(function() return near:get "key" end)
        assert.equal("old", slow_get())
        other_process "SET key new"
        shell.wait_until("the invalidation has been read", function()
            near:poll()
            return next(near.loads).spoilt
        end)
        assert.equal("old", slow_get "old")
        assert.equal("new", near:get "key")
    end)
end)
