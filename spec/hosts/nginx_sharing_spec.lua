local Nginx = require "spec.support.nginx"
local shell = require "spec.support.shell"

-- As `Nginx.start`, but with a large dict of nginx's own. The setting `has_no_app` leaves the app out.
local function start(app, workers, settings)
    return Nginx.serve(([[
        lua_shared_dict original 1m;
        lua_shared_dict large 16m;
        init_by_lua_block {
            settings = dofile(ngx.config.prefix() .. "settings.lua")
            app = settings.has_no_app and {} or dofile "%s/spec/hosts/apps/%s.lua"
        }
        server {
            listen 127.0.0.1:8080;
            location / {
                content_by_lua_block { ngx.print(tostring(app[ngx.var.uri:sub(2)](ngx.req.get_uri_args()))) }
            }
        }
    ]]):format(shell.root, app), workers, settings)
end

-- Waits until the one worker is another than this.
local function await_new_worker(nginx, old)
    shell.wait_until("a worker starts", function()
        local workers = nginx:workers()
        return workers:find "^%d+ $" and tonumber(workers) ~= tonumber(old)
    end)
end

describe("lru.shdict in nginx", function()
    local nginx

    setup(function() nginx = start("dict", "1; master_process off") end)
    teardown(function() nginx:stop "merge its shards" end)

    it("agrees with ngx.shared.DICT on random programs", function()
        for seed = 1, 20 do
            assert.equal("agreed", nginx:get("/run?seed=" .. seed))
        end
    end)

    it("agrees on random programs with large values and long lists", function()
        for seed = 1, 5 do
            assert.equal("agreed", nginx:get("/run_large?seed=" .. seed))
        end
    end)

    it("holds at least nine tenths as long a queue", function()
        for _, size in ipairs { 8, 44, 980, 4000, 100000 } do
            assert.is_true(tonumber((nginx:get("/queue_share?size=" .. size))) >= 0.9, size)
        end
    end)

    it("is mostly free space while few entries are unexpired", function()
        assert.is_true(tonumber((nginx:get "/free_share")) > 0.95)
    end)

    it("agrees on which calls keep an entry in a full zone", function()
        for _, call in ipairs { "get_stale", "add", "incr", "llen", "lpop", "lpush", "ttl", "expire" } do
            local expected = (call == "ttl" or call == "expire") and "false false" or "true true"
            assert.same({ call, expected }, { call, (nginx:get("/is_a_use?call=" .. call)) })
        end
    end)
end)

describe("a reload that nginx refuses", function()
    it("changes nothing for a worker that starts later, nor for the next reload", function()
        local nginx = Nginx.start("reloading", 1, '{ size = "1m" }')
        finally(function() nginx:stop("exited on signal 9", "a mistake", "stack traceback", "\t") end)
        nginx:get "/write"
        for count, settings in ipairs { 'size = "2m"', 'size = "1m", removes = true' } do
            nginx:reload(("{ %s, fails = true }"):format(settings))
            shell.wait_until("it is refused", function()
                return select(2, nginx:log():gsub("a mistake", "")) == count
            end)
            local worker = nginx:workers()
            shell.run("kill -KILL %s", worker)
            await_new_worker(nginx, worker)
            assert.equal("kept 1048576 1", nginx:get "/read")
        end
        nginx:reload '{ size = "1m", generation = 2 }'
        nginx:wait_for("/read", "kept 1048576 2")
    end)
end)

describe("a reload", function()
    local function shared_megabytes(nginx)
        local bytes = 0
        for first, last in shell.read(("/proc/%s/maps"):format(nginx.pid)):gmatch "(%x+)%-(%x+) rw%-s" do
            bytes = bytes + tonumber(last, 16) - tonumber(first, 16)
        end
        return math.floor(bytes / 2 ^ 20)
    end

    it("frees the caches that the new configuration no longer opens", function()
        local nginx = start("reloading", 1, '{ size = "1m", others = { "first" } }')
        finally(function() nginx:stop() end)
        local function reload(settings)
            local worker = nginx:workers()
            nginx:reload(settings)
            await_new_worker(nginx, worker)
        end
        nginx:get "/write"
        local at_first = shared_megabytes(nginx)
        reload '{ size = "1m", others = { "second" } }'
        assert.equal(at_first, shared_megabytes(nginx))
        reload '{ size = "1m" }'
        assert.same({ at_first - 32, "kept 1048576 1" }, { shared_megabytes(nginx), (nginx:get "/read") })
        reload "{ has_no_app = true }"
        assert.equal(at_first - 33, shared_megabytes(nginx))
    end)
end)

describe("nginx's log", function()
    it("names both sizes of a cache that one configuration opens twice, but not after a change of size", function()
        local nginx = start("reloading", 1, '{ size = "3m" }')
        finally(function() nginx:stop "two separate caches" end)
        nginx:reload '{ size = "1m", second_size = "2m" }'
        nginx:wait_for("/read", "nil 2097152 1")
        assert.matches('%[error%][^\n]*"dict" with max_bytes 1048576, not 2097152', nginx:log())
        assert.not_matches("3145728", nginx:log())
    end)

    it("says once which number of shards would have avoided a merge", function()
        local nginx = start("reloading", 1, '{ size = "1m", others = { "other" } }')
        finally(function() nginx:stop "merge its shards" end)
        assert.equal("8", nginx:get "/shards?name=other")
        assert.same({ "true", "true" }, { nginx:get "/write_large", (nginx:get "/write_large") })
        assert.equal("2", nginx:get "/shards?name=other")
        assert.equal(1, select(2, nginx:log():gsub('%[warn%][^\n]*"other"[^\n]*shards = 2\n', "")))
    end)

    it("reports a shard that a killed writer has cost, while killed readers cost none", function()
        local nginx = start("reloading", 1, '{ size = "1m" }')
        finally(function() nginx:stop("exited on signal 9", "has emptied a shard") end)
        local function kill_during(call)
            local worker = nginx:get("/repeat_call?call=" .. call)
            shell.run("sleep 0.04; kill -KILL %s", worker)
            await_new_worker(nginx, worker)
        end
        nginx:get "/write"
        for _ = 1, 10 do
            kill_during "get"
        end
        assert.same({ "kept 1048576 1", "0" }, { nginx:get "/read", (nginx:get "/recoveries") })
        shell.wait_until("a writer dies under the lock", function()
            kill_during "set"
            return nginx:get "/recoveries" == "1"
        end)
        assert.matches('%[warn%][^\n]*"dict" has emptied a shard', nginx:log())
    end)
end)

describe("nginx without a master process", function()
    it("may make a shared cache in a request", function()
        local nginx = Nginx.start("reloading", "1; master_process off", '{ size = "1m" }')
        finally(function() nginx:stop() end)
        assert.equal("1", nginx:get "/make")
    end)
end)
