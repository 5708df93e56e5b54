-- No read of lru.redis is more than max_silence out of date, whatever happens between the near cache and Redis.
-- Each spec waits at least that long and then reads, so a slow machine cannot make it fail.

local Nginx = require "spec.support.nginx"
local lru = require "lru"
local redis = require "redis"
local shell = require "spec.support.shell"
local socket = require "socket"
local support = require "spec.support"

local MAX_SILENCE = 0.2
local MESSAGE_START = "*3\r\n$7\r\nmessage\r\n$20\r\n__redis__:invalidate\r\n"
local INVALIDATION_BYTES = #(MESSAGE_START .. "*1\r\n$3\r\nkey\r\n")

-- How many idle connections nginx's pool holds before a failover.
local POOLED_CONNECTIONS = 5

local folder
-- The functions that stop what the present spec has started, the newest first.
local cleanups

local function serve(port, command, ...)
    table.insert(cleanups, 1, (shell.serve(port, ("%s/%s.log"):format(folder, port), command, ...)))
    return port
end

local function serve_redis(arguments)
    local port = shell.free_port()
    return serve(port, "redis-server %s --bind 127.0.0.1 --port %s --dir '%s'",
        arguments or "--save '' --repl-diskless-sync-delay 0", port, folder)
end

-- Returns the proxy's port, and a function that gives it an order.
local function serve_proxy(redis_port)
    local port = shell.free_port()
    local control_port = shell.free_port()
    serve(control_port, "lua5.3 spec/hosts/apps/proxy.lua %s %s %s", port, redis_port, control_port)
    return port, function(order, ...) return shell.get(control_port, order:format(...)) end
end

local function write(port, value)
    shell.run([[redis-cli -h 127.0.0.1 -p %s SET key '"%s"']], port, value)
end

local function read(port)
    return shell.line("redis-cli -h 127.0.0.1 -p %s GET key", port):match '"(.*)"'
end

-- Starts two servers with different values behind one address. Returns that address, a function that moves it
-- from the old server to the new one, and the new server's port.
local function serve_behind_one_address()
    local old = serve_redis()
    local new = serve_redis()
    write(old, "old")
    write(new, "new")
    local port, order = serve_proxy(old)
    return port, function(target) order("/route/%s", target or new) end, new
end

local function master_of(sentinel)
    local client = redis.connect("127.0.0.1", sentinel)
    local address = client:raw_cmd "SENTINEL get-master-addr-by-name main"
    client:quit()
    return tonumber(address[2])
end

-- Each function starts a near cache in one host, with the settings of apps/near.lua. The result has these functions:
-- `get` and `set` for the key "key", `is_hit` to tell whether it is served from the cache, and `fill_pool`.
local hosts = {}

function hosts.LuaSocket(settings)
    local cache = lru.new(10)
    local near = require "lru.redis".new {
        cache = cache,
        max_silence = MAX_SILENCE,
        encode = require "cjson".encode,
        decode = require "cjson".decode,
        connect = function()
            local port = settings.port or master_of(settings.sentinel)
            return redis.connect { host = "127.0.0.1", port = port, timeout = 20 }
        end,
    }
    table.insert(cleanups, 1, function() near:close() end)
    return {
        get = function()
            local value, err = near:get "key"
            return err and "error" or value
        end,
        set = function(value) near:set("key", value) end,
        is_hit = function()
            local hits = cache:stats().hits
            return near:get "key" and cache:stats().hits > hits
        end,
        -- The pool is one idle connection, which any command leaves behind.
        fill_pool = function() near:delete "absent" end,
    }
end

function hosts.nginx(settings)
    local nginx = Nginx.start("near", 1, ("{ port = %s, sentinel = %s, in_coroutine = %s, max_silence = %s }")
        :format(settings.port, settings.sentinel, settings.in_coroutine, MAX_SILENCE))
    table.insert(cleanups, 1, function() nginx:stop("reset by peer", "Broken pipe", "not listening") end)
    return {
        get = function() return nginx:get "/get?key=key" end,
        set = function(value) nginx:get("/set?key=key&value=" .. value) end,
        is_hit = function() return nginx:get "/is_hit?key=key" == "true" end,
        fill_pool = function() nginx:get("/fill_pool?count=" .. POOLED_CONNECTIONS) end,
    }
end

describe("lru.redis", function()
    before_each(function()
        folder = shell.line "mktemp -d"
        cleanups = {}
    end)

    after_each(function()
        -- A failed check of nginx's log must not leave the other servers running.
        local failure
        for _, cleanup in ipairs(cleanups) do
            local ok, err = pcall(cleanup)
            failure = failure or not ok and err
        end
        shell.run("rm -rf '%s'", folder)
        assert(not failure, failure)
    end)

    local function follows_failover(start_host, settings)
        local port, fail_over, new = serve_behind_one_address()
        settings.port = port
        local host = start_host(settings)
        shell.wait_until("the key is cached", host.is_hit)
        host.fill_pool()
        fail_over()
        socket.sleep(MAX_SILENCE)
        assert.equal("new", host.get())
        shell.wait_until("the key is cached again", host.is_hit)
        host.set "newer"
        assert.same({ "newer", "newer" }, { read(new), host.get() })
    end

    for name, start_host in pairs(hosts) do
        describe("in " .. name, function()
            it("stays fresh when an invalidation is split, delayed, stalled or cut at any byte", function()
                local redis_port = serve_redis()
                local port, order = serve_proxy(redis_port)
                write(redis_port, "first")
                local host = start_host { port = port }
                local stride = support.scaled(9, 1)
                for index, fault in ipairs { "split", "delay", "stall", "cut" } do
                    for offset = 2 * (index - 1) % stride, INVALIDATION_BYTES - 1, stride do
                        shell.wait_until("the key is cached", host.is_hit)
                        order("/%s/%d", fault, offset)
                        local value = fault .. offset
                        -- The write is repeated, because a listener that is just reconnecting is sent nothing.
                        shell.wait_until("the proxy has applied the fault", function()
                            write(redis_port, value)
                            return order "/done" == "true" or not host.get()
                        end)
                        host.get()
                        socket.sleep(MAX_SILENCE)
                        assert.equal(value, host.get())
                    end
                end
            end)

            it("follows a failover under Sentinel, although the old master still answers", function()
                local old = serve_redis()
                local new = serve_redis()
                write(old, "before")
                shell.run("redis-cli -h 127.0.0.1 -p %s REPLICAOF 127.0.0.1 %s", new, old)
                shell.wait_until("the replica has the key", function() return read(new) == "before" end)
                shell.write(folder .. "/sentinel.conf", ("sentinel monitor main 127.0.0.1 %s 1\n"):format(old))
                local sentinel = serve_redis(folder .. "/sentinel.conf --sentinel")
                local host = start_host { sentinel = sentinel }
                shell.wait_until("the key is cached", host.is_hit)
                shell.wait_until("the failover has begun", function()
                    return shell.run("redis-cli -h 127.0.0.1 -p %s SENTINEL failover main", sentinel):find "OK"
                end)
                shell.wait_until("the failover is over", function() return master_of(sentinel) == tonumber(new) end)
                write(new, "after")
                socket.sleep(MAX_SILENCE)
                assert.equal("after", host.get())
                shell.wait_until("the key is cached again", host.is_hit)
            end)

            it("follows a failover behind one address, although idle connections lead to the old master", function()
                follows_failover(start_host, {})
            end)

            it("caches nothing from the old master after a failover that came before the first read", function()
                local port, fail_over = serve_behind_one_address()
                local host = start_host { port = port }
                host.fill_pool()
                fail_over()
                shell.wait_until("the key is cached", host.is_hit)
                assert.equal("new", host.get())
            end)

            it("does not read from the old master while the address leads nowhere", function()
                local port, fail_over = serve_behind_one_address()
                local host = start_host { port = port }
                shell.wait_until("the key is cached", host.is_hit)
                host.fill_pool()
                -- A socket that is bound but does not listen refuses connections, and keeps its port from others.
                local dead_end = assert(socket.tcp4())
                assert(dead_end:bind("127.0.0.1", 0))
                finally(function() dead_end:close() end)
                fail_over((select(2, dead_end:getsockname())))
                socket.sleep(MAX_SILENCE)
                assert.equal("error", host.get())
            end)
        end)
    end

    it("follows a failover in nginx when connect makes its connection in another coroutine", function()
        follows_failover(hosts.nginx, { in_coroutine = true })
    end)

    it("follows a failover in a blocking program that only writes", function()
        local port, fail_over, new = serve_behind_one_address()
        local host = hosts.LuaSocket { port = port }
        host.set "before"
        fail_over()
        socket.sleep(MAX_SILENCE)
        host.set "after"
        assert.equal("after", read(new))
    end)
end)

describe("the parser of lru.redis", function()
    it("reports the same events wherever its input is split", function()
        local input = table.concat {
            MESSAGE_START, "*3\r\n$4\r\npong\r\n$0\r\n\r\n$6\r\n\r\n*1\r\n\r\n",
            "*2\r\n$4\r\npong\r\n$0\r\n\r\n",
            MESSAGE_START, "$-1\r\n",
            MESSAGE_START, "*-1\r\n",
            MESSAGE_START, "*0\r\n",
        }
        for chunk_size = 1, #input do
            local events = {}
            local parser = require "lru.redis.parser".new {
                on_invalidate = function(_, key) table.insert(events, "key " .. key) end,
                on_flush = function() table.insert(events, "flush") end,
                on_pong = function() table.insert(events, "pong") end,
            }
            for first = 1, #input, chunk_size do
                parser:feed(input:sub(first, first + chunk_size - 1))
            end
            assert.same({ "key pong", "key ", "key \r\n*1\r\n", "pong", "flush", "flush" }, events)
        end
    end)
end)
