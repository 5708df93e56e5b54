-- The examples in docs/redis.md work against a real Redis. The one for LuaSec also serves to test TLS.

local Nginx = require "spec.support.nginx"
local lru = require "lru"
local probe = require "probe"
local shell = require "spec.support.shell"
local support = require "spec.support"

-- Returns the example whose first line is the given comment, after replacing some of its text.
local function example(title, replacements)
    local source = assert(shell.read "docs/redis.md":match("```lua\n%-%- " .. title .. "\n(.-)```"), title)
    for pattern, replacement in pairs(replacements) do
        assert(source:find(pattern), pattern)
        source = source:gsub(pattern, replacement)
    end
    return source
end

local function load_connect(title, replacements)
    return assert(load(example(title, replacements) .. "return connect"))()
end

describe("the manual of lru.redis", function()
    local folder, port, tls_port, stop, pid

    local function make_certificate(name)
        shell.run("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=%s "
            .. "-addext subjectAltName=DNS:redis.test -keyout '%s/%s.key' -out '%s/%s.crt'",
            name, folder, name, folder, name)
    end

    local function start_redis()
        stop, pid = shell.serve(tls_port, folder .. "/log", "redis-server --bind 127.0.0.1 --port %s --save '' "
            .. "--dir '%s' --tls-port %s --tls-key-file server.key --tls-cert-file server.crt --tls-auth-clients no",
            port, folder, tls_port)
    end

    local function redis_cli(command)
        return shell.run("redis-cli -h 127.0.0.1 -p %s %s", port, command)
    end

    local function new_near_cache(connect, options)
        options = options or {}
        options.cache = lru.new(10)
        options.connect = connect
        options.max_silence = options.max_silence or 600
        local near = require "lru.redis".new(options)
        finally(function() near:close() end)
        redis_cli "SET key old"
        return near, options.cache
    end

    local function caches_and_invalidates(near, cache)
        assert.same({ "old", "old", 1 }, { near:get "key", (near:get "key"), cache:stats().hits })
        redis_cli "SET key new"
        shell.wait_until("the change shows", function() return near:get "key" == "new" end)
    end

    setup(function()
        folder = shell.line "mktemp -d"
        shell.run("chmod 755 '%s'", folder)
        port = shell.free_port()
        tls_port = shell.free_port()
        make_certificate "server"
        make_certificate "stranger"
        start_redis()
    end)

    teardown(function()
        stop()
        shell.run("rm -rf '%s'", folder)
    end)

    it("has an example for nginx that serves a user and follows a change", function()
        local module = example("users.lua, for nginx", { ["6379"] = port, ['"resty.redis"'] = '"nginx.redis"' })
        local nginx = Nginx.serve(([[
            init_by_lua_block { package.preload.users = function() %s end }
            init_worker_by_lua_block { require "users":listen() }
            server { listen 127.0.0.1:8080; location / { content_by_lua_block { %s show_user() } } }
        ]]):format(module, example("The body of a content_by_lua_block", {})), 1)
        finally(function() nginx:stop("timed out", "not listening") end)
        nginx:wait_for("/?id=1", "unknown")
        for _, name in ipairs { "Ada", "Grace" } do
            redis_cli(([[SET user:1 '{"name": "%s"}']]):format(name))
            nginx:wait_for("/?id=1", name)
        end
    end)

    it("has an example for lua-redis that caches a key and follows a change", function()
        local connect = load_connect("connect, with lua%-redis", { ["6379"] = port, ["timeout = 1"] = "timeout = 20" })
        caches_and_invalidates(new_near_cache(connect))
    end)

    describe("has an example for LuaSec that", function()
        local function tls_connect(settings)
            return load_connect("connect, with lua%-redis over LuaSec", {
                ["6379"] = tls_port,
                ["settimeout%(1%)"] = ("settimeout(%s)"):format(settings.timeout or 20),
                ["/etc/redis/ca"] = folder .. "/" .. (settings.authority or "server"),
                ["redis%.test"] = settings.name or "redis.test",
            })
        end

        it("caches a key and follows a change", function()
            caches_and_invalidates(new_near_cache(tls_connect {}))
        end)

        for fault, settings in pairs {
            ["is signed by another authority"] = { authority = "stranger" },
            ["is for another name"] = { name = "other.test" },
        } do
            it("refuses a certificate that " .. fault, function()
                local near = new_near_cache(tls_connect(settings))
                assert.matches("certificate verify failed", select(2, near:get "key"))
                assert.matches("certificate verify failed", select(2, near:set("key", "secret")))
                assert.matches("certificate verify failed", select(2, near:listen()))
            end)
        end

        it("works with prefix, encode, decode and a ttl", function()
            local near, cache = new_near_cache(tls_connect {}, { prefix = "n:", encode = tostring, decode = tonumber })
            near:set("n:a", 5, 600)
            near:set("other", 6)
            assert.same({ 5, 6 }, { near:get "n:a", (near:get "other") })
            assert.same({ true, false }, { cache:ttl "n:a" <= 600, cache:has "other" })
        end)

        it("carries values and invalidations that are empty or span several TLS records", function()
            local near = new_near_cache(tls_connect {})
            local writer = tls_connect {}()
            for _, text in ipairs { "", ("long"):rep(1e4) } do
                near:set(text, text)
                assert.equal(text, (near:get(text)))
                writer:set(text, "changed")
                shell.wait_until("the change shows", function() return near:get(text) == "changed" end)
            end
        end)

        it("bypasses the cache once Redis has been silent for max_silence", function()
            local clock = support.clock()
            local connect = tls_connect {}
            local near = new_near_cache(function() return connect() end, { clock = clock.read })
            near:get "key"
            connect = tls_connect { timeout = 0.05 }
            shell.run("kill -STOP %s", pid)
            local before = near:get "key"
            clock.now = 600
            local after, err = near:get "key"
            shell.run("kill -CONT %s", pid)
            assert.same({ "old", nil }, { before, after })
            assert.is_string(err)
        end)

        it("recovers when Redis is killed without ending its TLS sessions", function()
            local near = new_near_cache(tls_connect {})
            near:get "key"
            shell.run("kill -KILL %s", pid)
            shell.wait_until("Redis has gone", function() return not shell.is_listening(tls_port) end)
            start_redis()
            assert.same({ true }, { near:set("key", "restarted") })
            assert.equal("restarted", (near:get "key"))
        end)

        it("keeps the parent's sessions when a forked child uses the near cache", function()
            local connect = tls_connect {}
            local connections = 0
            local near = new_near_cache(function()
                connections = connections + 1
                return connect()
            end)
            near:get "key"
            -- Earlier specs left sockets as garbage, which the child should not be the one to collect.
            support.collect()
            local child = probe.spawn(function()
                assert(near:get "key" == "old")
                support.collect()
            end)
            assert.equal("done", probe.wait(child))
            redis_cli "SET key new"
            shell.wait_until("the change shows", function() return near:get "key" == "new" end)
            assert.same({ true, 2 }, { near:listen(), connections })
        end)
    end)
end)
