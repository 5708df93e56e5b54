-- The methods of lru.redis against a real Redis, with a blocking client and in nginx.
-- redis_network_spec.lua covers network faults and failovers, and redis_manual_spec.lua covers TLS.

local Nginx = require "spec.support.nginx"
local lru = require "lru"
local redis = require "redis"
local shell = require "spec.support.shell"
local support = require "spec.support"

-- What nginx and the listener log while Redis is down.
local OUTAGE = { "lru.redis: not listening", "Connection refused", "reset by peer", "timed out", "Broken pipe" }

describe("lru.redis", function()
    local folder, port, stop, pid

    local function start()
        stop, pid = shell.serve(port, folder .. "/log",
            "redis-server --bind 127.0.0.1 --port %s --save '' --dir '%s' --unixsocket socket --unixsocketperm 777",
            port, folder)
    end

    local function redis_cli(command)
        return shell.run("redis-cli -h 127.0.0.1 -p %s %s", port, command)
    end

    -- Runs a function while Redis is stopped by a signal. Its connections stay open, but nothing is answered.
    local function while_frozen(work)
        shell.run("kill -STOP %s", pid)
        local ok, err = pcall(work)
        shell.run("kill -CONT %s", pid)
        assert(ok, err)
    end

    -- Reads a counter from INFO. Redis leaves out some counters while they are 0.
    local function counter(name)
        return tonumber(redis_cli "INFO everything":match(name .. "(%d+)") or 0)
    end

    setup(function()
        folder = shell.line "mktemp -d"
        -- The workers of nginx may run as another user, and must reach the Unix socket.
        shell.run("chmod 755 '%s'", folder)
        port = shell.free_port()
        start()
    end)

    teardown(function()
        stop()
        shell.run("rm -rf '%s'", folder)
    end)

    describe("with a blocking client", function()
        local function new(options)
            options.cache = options.cache or lru.new(100)
            function options.connect()
                return redis.connect { host = "127.0.0.1", port = port, timeout = options.max_silence or 20 }
            end
            redis_cli "SET key old"
            return require "lru.redis".new(options), options.cache
        end

        local function wait_for(near, key, value)
            shell.wait_until("the cache gives " .. tostring(value), function() return near:get(key) == value end)
        end

        it("serves a key from the cache until another process writes or flushes it", function()
            for _, cache in ipairs { lru.new(100), support.shared {} } do
                local near = new { cache = cache }
                assert.same({ "old", "old", 1 }, { near:get "key", (near:get "key"), cache:stats().hits })
                assert.same({ true, "first" }, { near:set(42, "first"), (near:get(42.0)) })
                redis_cli "SET 42 second"
                wait_for(near, 42, "second")
                redis_cli "FLUSHALL"
                wait_for(near, "key", nil)
                near:close()
            end
        end)

        it("encodes values, copies the TTL from Redis, and caches only keys with the prefix", function()
            local near, cache = new { prefix = "n:", encode = tostring, decode = tonumber }
            near:set("n:a", 5, 60)
            near:set("other", 6)
            shell.wait_until("the key is cached", function() return near:get "n:a" == 5 and cache:has "n:a" end)
            assert.is_true(cache:ttl "n:a" <= 60)
            assert.same({ 6, false }, { (near:get "other"), cache:has "other" })
            assert.same({ true }, { near:delete "n:a", (near:get "n:a") })
            redis_cli "LPUSH n:list item"
            assert.matches("WRONGTYPE", select(2, near:get "n:list"))
        end)

        it("clears the cache when the listener is disconnected, and recovers from a restart", function()
            local near = new {}
            near:get "key"
            redis_cli "CLIENT KILL TYPE pubsub"
            redis_cli "CLIENT KILL TYPE normal"
            redis_cli "SET key unannounced"
            assert.equal("unannounced", (near:get "key"))
            stop()
            assert.matches("could not connect", select(2, near:get "key"))
            start()
            redis_cli "SET key back"
            assert.equal("back", (near:get "key"))
        end)

        it("bypasses the cache once Redis has been silent for max_silence", function()
            local clock = support.clock()
            local near = new { clock = clock.read, max_silence = 1.5 }
            near:get "key"
            while_frozen(function()
                assert.equal("old", (near:get "key"))
                clock.now = 1.5
                assert.matches("timeout", select(2, near:get "key"))
            end)
        end)

        it("expires a copy with its key or the cache's ttl, even if the cache has sliding or stale set", function()
            for _, options in ipairs { { sliding = true }, { stale = 1000 } } do
                local clock = support.clock()
                local is_down = false
                options.max_size = 10
                options.ttl = 100
                options.clock = clock.read
                local near, cache = new { cache = lru.new(options), decode = function(text)
                    return is_down and error("no reload", 0) or text
                end }
                redis_cli "SET brief value EX 60"
                redis_cli "SET lasting value EX 6000"
                shell.wait_until("both keys are cached", function()
                    return near:get "brief" and near:get "lasting" and #cache == 2
                end)
                clock.now = 50
                is_down = true
                assert.same({ "value", "value" }, { near:get "brief", (near:get "lasting") })
                clock.now = 60
                support.refuses("no reload", near.get, near, "brief")
                clock.now = 100
                support.refuses("no reload", near.get, near, "lasting")
            end
        end)

        it("clears the cache instead of reading a flood of invalidations", function()
            local cleared = 0
            local near = new { cache = lru.new { max_size = 10, on_evict = function(_, _, reason)
                cleared = reason == "cleared" and cleared + 1 or cleared
            end } }
            near:get "key"
            redis_cli [[EVAL "for key = 1, 30000 do redis.call('SET', 'flood' .. key, 1) end" 0]]
            shell.wait_until("the cache has been cleared", function() return near:get "key" and cleared == 1 end)
            redis_cli "FLUSHALL"
        end)

        it("gives a forked child its own connections, and leaves its parent's alone", function()
            redis_cli [[EVAL "for key = 1, 400 do redis.call('SET', key, key) end" 0]]
            assert.equal("done", shell.line("spec/with-rock lua5.3 spec/hosts/apps/fork.lua %s", port))
        end)

        it("returns the reason from listen when it may not subscribe", function()
            redis_cli "ACL SETUSER app on '>secret' '~*' +@all resetchannels"
            local near = require "lru.redis".new { cache = lru.new(10), connect = function()
                local client = redis.connect("127.0.0.1", port)
                return client:auth("app", "secret") and client
            end }
            redis_cli "SET key direct"
            assert.same({ "direct" }, { near:get "key", (near:listen()) })
            assert.matches("NOPERM", select(2, near:listen()))
            assert.is_true(new {}:listen())
        end)

        it("stores empty and binary strings", function()
            local near = new {}
            for _, text in ipairs { "", "\r\n$-1\r\n\0", ("long"):rep(1e5) } do
                assert.is_true(near:set(text:sub(1, 20), text))
                assert.equal(text, (near:get(text:sub(1, 20))))
            end
        end)

        it("lets an error from decode come out of get, whether or not the key can be cached", function()
            local near = new { prefix = "n:", decode = function() error("not JSON", 0) end }
            redis_cli "SET n:key old"
            support.refuses("not JSON", near.get, near, "n:key")
            support.refuses("not JSON", near.get, near, "key")
        end)

        it("rejects invalid arguments and options", function()
            local near = new {}
            support.refuses("key must be a string or a number, got table", near.get, near, {})
            support.refuses("value must be a string, got table", near.set, near, "key", {})
            support.refuses("ttl must be a number above 0", near.set, near, "key", "v", 0)
            support.refuses("cache and connect are required", require "lru.redis".new, {})
            support.refuses("cache must be a cache", require "lru.redis".new, { cache = io.stdout, connect = print })
            support.refuses('unknown option "host"', require "lru.redis".new, { host = "localhost" })
        end)
    end)

    describe("the listener in nginx", function()
        local function start_nginx(settings)
            redis_cli "CLIENT KILL TYPE pubsub"
            redis_cli [[SET key '"value"']]
            return Nginx.start("near", 1, ("{ port = %d, %s }"):format(port, settings or ""))
        end

        local function count_in_log(nginx, text)
            return select(2, nginx:log():gsub(text, ""))
        end

        local function listeners()
            return select(2, redis_cli "CLIENT LIST TYPE pubsub":gsub("flags=", ""))
        end

        it("logs nothing while it is healthy, and does not delay a graceful shutdown", function()
            local nginx = start_nginx "max_silence = 600"
            finally(function() nginx:stop() end)
            nginx:wait_for("/is_hit?key=key", "true")
            shell.run("kill -QUIT %s", nginx.pid)
            shell.wait_until("nginx has gone", function() return listeners() == 0 end)
        end)

        it("stops once its near cache is collected", function()
            local nginx = start_nginx "max_silence = 0.3"
            finally(function() nginx:stop "not listening" end)
            nginx:wait_for("/is_hit?key=key", "true")
            local before = counter "cmdstat_ping:calls="
            shell.wait_until("it has sent several pings", function()
                return counter "cmdstat_ping:calls=" > before + 5
            end)
            shell.wait_until("it has stopped", function() return nginx:get "/drop" and listeners() == 0 end)
        end)

        it("starts again after nginx had no room for its timer", function()
            local nginx = start_nginx()
            finally(function() nginx:stop "lua_max_running_timers" end)
            nginx:get "/crowd_out_timer"
            nginx:wait_for("/is_hit?key=key", "true")
            assert.matches("lua_max_running_timers", nginx:log())
        end)

        it("logs once that nginx refuses to set its timer", function()
            local nginx = start_nginx()
            finally(function() nginx:stop("pending timers", "lua_max_running_timers") end)
            assert.matches("too many pending timers", nginx:get "/fill_timer_queue")
            assert.equal(1, count_in_log(nginx, "not listening"))
            nginx:wait_for("/is_hit?key=key", "true")
        end)

        for step, rule in pairs { subscribe = "resetchannels", ping = "-ping", track = "-client" } do
            it(("logs one error if its user may not %s, and starts once that is allowed"):format(step), function()
                redis_cli("ACL SETUSER app reset on '>secret' '~*' '&*' +@all " .. rule)
                redis_cli "CONFIG RESETSTAT"
                local nginx = start_nginx "user = 'app', max_silence = 0.6"
                finally(function() nginx:stop "not listening" end)
                shell.wait_until("it has tried several times", function()
                    assert.equal("value", nginx:get "/get?key=key")
                    return counter "NOPERM:count=" > 3
                end)
                assert.equal(1, count_in_log(nginx, "%[error%][^\n]*NOPERM"))
                shell.wait_until("listen gives the reason", function() return nginx:get "/listen":find "NOPERM" end)
                redis_cli "ACL SETUSER app allchannels +@all"
                nginx:wait_for("/is_hit?key=key", "true")
            end)
        end

        it("logs each new reason in an outage once", function()
            local nginx = start_nginx "max_silence = 0.3"
            finally(function() nginx:stop "not listening" end)
            for _, reason in ipairs { "first_reason", "second_reason", "first_reason" } do
                nginx:get("/refuse_connections?reason=" .. reason)
                nginx:get "/listen"
                shell.wait_until("it has tried several times", function()
                    return tonumber(nginx:get "/refusals") > 2
                end)
                assert.equal(1, count_in_log(nginx, reason))
            end
        end)

        it("logs one error if it is connected but its server checks fail", function()
            local nginx = start_nginx "manual_clock = true, max_silence = 0.3"
            finally(function() nginx:stop "not listening" end)
            nginx:wait_for("/is_hit?key=key", "true")
            nginx:get "/refuse_connections?reason=no_room"
            -- Each step of the clock makes one server check due.
            for step = 1, 10 do
                nginx:get("/set_clock?now=" .. step * 0.11)
                nginx:wait_for("/refusals", tostring(step))
            end
            assert.matches("no_room", nginx:get "/listen")
            assert.equal(1, count_in_log(nginx, "cannot check the server: no_room"))
        end)

        it("reads all the invalidations that have arrived in one turn of the event loop", function()
            local nginx = start_nginx "max_silence = 600"
            finally(function() nginx:stop() end)
            nginx:wait_for("/is_hit?key=key", "true")
            -- The flood fills 12 of nginx's read buffers. The two extra turns are for the test's own sleep.
            local turns = tonumber(nginx:get "/turns_behind_flood?key=key")
            assert.is_true(turns >= 1 and turns <= 3, turns .. " turns")
        end)

        local function reads_beside_listener(nginx)
            nginx:get "/listen"
            shell.wait_until("the listener has subscribed", function() return listeners() == 1 end)
            assert.equal("value", nginx:get "/get?key=key")
        end

        it("leaves a pool of one connection to commands", function()
            local nginx = start_nginx "max_silence = 600, pool = { pool_size = 1, backlog = 10 }"
            finally(function() nginx:stop() end)
            reads_beside_listener(nginx)
            nginx:wait_for("/is_hit?key=key", "true")
            local before = counter "total_connections_received:"
            for _ = 1, 20 do
                assert.equal("nil", nginx:get "/get?key=absent")
            end
            -- The one new connection is that of redis-cli.
            assert.equal(before + 1, counter "total_connections_received:")
        end)

        it("leaves a pool of one connection to commands on a Unix socket", function()
            local nginx = start_nginx(("max_silence = 600, path = %q, pool = { backlog = 10, pool_size = 1 }")
                :format(folder .. "/socket"))
            finally(function() nginx:stop() end)
            reads_beside_listener(nginx)
        end)

        it("makes its server checks without closing pooled connections or adding commands to reads", function()
            local nginx = start_nginx "manual_clock = true, max_silence = 600"
            finally(function() nginx:stop() end)
            nginx:wait_for("/is_hit?key=key", "true")
            nginx:get "/fill_pool?count=5"
            redis_cli "CONFIG RESETSTAT"
            nginx:get "/set_clock?now=200"
            nginx:wait_for("/connections_made", "1")
            for _ = 1, 20 do
                nginx:get "/get?key=absent"
            end
            assert.equal("5", nginx:get "/fill_pool?count=5")
            assert.is_true(counter "cmdstat_info:calls=" <= 1)
        end)
    end)

    describe("in nginx", function()
        local first, second

        setup(function()
            first = Nginx.start("near", 1, ("{ port = %d, timeout_ms = 1000 }"):format(port))
            second = Nginx.start("near", 2, ("{ port = %d, timeout_ms = 1000, shared = true }"):format(port))
        end)

        teardown(function()
            first:stop(table.unpack(OUTAGE))
            second:stop(table.unpack(OUTAGE))
        end)

        local function write_and_cache(key, value)
            first:wait_for(("/set?key=%s&value=%s"):format(key, value), "true")
            for _, nginx in ipairs { first, second } do
                nginx:wait_for("/get?key=" .. key, value)
                nginx:wait_for("/is_hit?key=" .. key, "true")
            end
        end

        it("passes writes and flushes from one server to another", function()
            write_and_cache(42, "old")
            write_and_cache(42, "new")
            redis_cli "FLUSHALL"
            first:wait_for("/get?key=42", "nil")
            second:wait_for("/get?key=42", "nil")
        end)

        it("does not store a value whose key changes during the load", function()
            write_and_cache("witness", "old")
            redis_cli [[SET slow '"old"']]
            first:get "/gate?closed=1"
            local answer = first:send "/get?key=slow"
            first:wait_for("/gate?closed=1", "true")
            redis_cli [[SET slow '"new"']]
            redis_cli "DEL witness"
            first:wait_for("/has?key=witness", "false")
            first:get "/gate"
            assert.same({ "old", "new" }, { answer(), first:get "/get?key=slow" })
        end)

        it("bypasses the cache while Redis is down or silent, and recovers", function()
            write_and_cache("key", "before")
            stop()
            first:wait_for("/get?key=key", "error")
            start()
            write_and_cache("key", "restarted")
            while_frozen(function()
                first:wait_for("/get?key=key", "error")
                second:wait_for("/get?key=key", "error")
            end)
            write_and_cache("key", "woken")
        end)
    end)
end)
