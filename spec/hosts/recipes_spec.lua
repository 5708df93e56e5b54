-- The manual's nginx configurations run in nginx, and its recipes for shipping run in Neovim and LÖVE.
-- The first line of each block names it.

local Nginx = require "spec.support.nginx"
local shell = require "spec.support.shell"
local socket = require "socket"

local MANUAL = shell.run "cat README.md docs/*.md"

-- What the configurations take for granted: an origin, and a database. Requests to `/say` set what both know.
-- `/reply` answers with the status and headers in its query, and numbers its answers, so that a cached one shows.
local SURROUNDINGS = [[
lua_shared_dict origin 1m;
server {
    listen 127.0.0.1:9000;
    location /say { content_by_lua_block { ngx.shared.origin:set(ngx.var.arg_key, ngx.var.arg_value) } }
    location /calls { content_by_lua_block { ngx.print(ngx.shared.origin:get "calls" or 0) } }
    location /reply { content_by_lua_block {
        local number, headers = ngx.shared.origin:incr("calls", 1, 0), ngx.req.get_uri_args()
        ngx.req.read_body()
        ngx.sleep(0.02)
        ngx.status = tonumber(ngx.shared.origin:get "status" or headers.status or 200)
        headers.status = nil
        for name, value in pairs(headers) do
            ngx.header[name] = value
        end
        ngx.print(number, ngx.var.http_cookie or ngx.var.http_authorization or ngx.var.http_x_extra or "",
            ngx.req.get_body_data() or "")
    } }
    location / { content_by_lua_block {
        local page, err = require "database".find(ngx.var.uri)
        ngx.status = err and 502 or 200
        ngx.print(page and page.name)
    } }
}
]]
local MODULE_PATH = 'lua_package_path "ROOT/spec/hosts/apps/?.lua;MLCACHE/lib/?.lua;LOCK/lib/?.lua;;";'

-- Sends a request with any method, and returns the body, the status and the headers.
local function request(nginx, method, path, body)
    local client = assert(socket.connect("127.0.0.1", nginx.port))
    client:settimeout(60)
    body = body or ""
    assert(client:send(("%s %s HTTP/1.0\r\nContent-Length: %d\r\n\r\n%s"):format(method, path, #body, body)))
    local response = assert(client:receive "*a")
    client:close()
    local status, head, answer = response:match "^%S+ (%d+)(.-)\r\n\r\n(.-)\n?$"
    return answer, status, head
end

local function status_of(nginx, method, path)
    return (select(2, request(nginx, method, path)))
end

-- Sends many requests at once, and counts how often each body came back, or each status other than 200.
local function ask_often(nginx, path, times, headers)
    local answers, counts = {}, {}
    for index = 1, times do
        answers[index] = shell.send(nginx.port, path, headers)
    end
    for _, answer in ipairs(answers) do
        local body, status = answer()
        counts[status == "200" and body or status] = (counts[status == "200" and body or status] or 0) + 1
    end
    return counts
end

local function loads_users(nginx, origin)
    origin "/say?key=1&value=Ada"
    assert.same({ Ada = 20 }, ask_often(nginx, "/user?id=1", 20))
    assert.same({ unknown = 20 }, ask_often(nginx, "/user?id=2", 20))
    assert.equal("2", origin "/calls")

    origin "/say?key=1&value=Grace"
    nginx:get "/forget?id=1"
    assert.same({ Grace = 20 }, ask_often(nginx, "/user?id=1", 20))
    origin "/say?key=3&value=Edsger"
    assert.equal("Grace\nunknown\nEdsger", nginx:get "/several?ids=1,2,3")

    origin "/say?key=down&value=yes"
    local calls = origin "/calls"
    shell.wait_until("the value has expired, and a load has failed", function()
        assert.equal("Grace", nginx:get "/user?id=1")
        return origin "/calls" ~= calls
    end)
    assert.same({ Grace = 20 }, ask_often(nginx, "/user?id=1", 20))
    assert.equal("down", nginx:get "/user?id=4")
end

local function queues_jobs(nginx)
    assert.same({ "1", "2" }, { nginx:get "/add", nginx:get "/add" })
    assert.same({ "job 1", "job 2", "none" }, { nginx:get "/next", nginx:get "/next", nginx:get "/next" })
end

local checks = {
    ["With mlcache"] = loads_users,
    ["With fetch"] = loads_users,
    ["With lua_shared_dict"] = queues_jobs,
    ["With lru.shdict"] = queues_jobs,
}

-- The warnings that a configuration is meant to log.
local expected_warnings = { ["A response cache"] = "cannot load the page", ["With mlcache"] = "will be resurrected" }

checks["One load for all workers"] = function(nginx)
    assert.same({ ["user 7, loads: 1"] = 50 }, ask_often(nginx, "/user?id=7", 50))
end

-- The response cache has a spec for each of its promises.
local response_cache = {}
checks["A response cache"] = response_cache

response_cache["makes one load, and serves the old page during an outage"] = function(nginx, origin)
    origin "/say?key=/news&value=first"
    assert.same({ first = 20 }, ask_often(nginx, "/news", 20))
    assert.equal("1", origin "/calls")
    origin "/say?key=down&value=yes"
    shell.wait_until("the page has expired, and a load has failed", function()
        assert.equal("first", nginx:get "/news")
        return origin "/calls" ~= "1"
    end)
    assert.same({ first = 20 }, ask_often(nginx, "/news", 20))
    assert.same({ ["503"] = 20 }, ask_often(nginx, "/other", 20))
    origin "/say?key=/news&value=second"
    origin "/say?key=down"
    nginx:wait_for("/news", "second")
end

response_cache["never gives two clients the same private response"] = function(nginx)
    for _, query in ipairs {
        "Cache-Control=no-store", "Cache-Control=Private,max-age=60", "cache-control=no-cache",
        "Cache-Control=public&Cache-Control=no-store", "Cache-Control=max-age=60,must-revalidate",
        "Cache-Control=max-age=0", "Cache-Control=max-age=60,s-maxage=0", "Cache-Control=max-age=60&Age=60",
        "Expires=0", "Set-Cookie=session=1", "Vary=Accept-Language", "Vary=*",
    } do
        -- The first requests wait for one load, and the later ones find what it has stored.
        local seen = {}
        for _ = 1, 2 do
            for body, count in pairs(ask_often(nginx, "/reply?" .. query, 5)) do
                assert(count == 1 and not seen[body], query)
                seen[body] = true
            end
        end
    end
    assert.matches("Set%-Cookie: a=1\r\nSet%-Cookie: b=2",
        select(3, request(nginx, "GET", "/reply?Set-Cookie=a=1&Set-Cookie=b=2")))
end

response_cache["does not store a 429, and serves the old page in its place"] = function(nginx, origin)
    local path = "/reply?Cache-Control=max-age=1"
    local page = nginx:get(path)
    origin "/say?key=status&value=429"
    shell.wait_until("the page has expired, and a load has failed", function()
        assert.equal(page, nginx:get(path))
        return origin "/calls" ~= page
    end)
    assert.equal("503", status_of(nginx, "GET", "/reply"))
    origin "/say?key=status"
    shell.wait_until("the origin is asked again", function() return status_of(nginx, "GET", "/reply") == "200" end)
end

response_cache["keeps Location, and caches only a permanent redirect"] = function(nginx)
    for status, is_cached in pairs { ["301"] = true, ["302"] = false, ["403"] = false } do
        local path = "/reply?Location=https://example.org/new&status=" .. status
        local first = nginx:get(path)
        local second, given_status, head = request(nginx, "GET", path)
        assert.equal(status, given_status)
        assert.matches("\nlocation: https://example.org/new", head:lower(), 1, true)
        assert.equal(is_cached, first == second)
    end
end

response_cache["passes a POST on, and then drops the cached page"] = function(nginx)
    assert.same({ "1", "1" }, { nginx:get "/reply", nginx:get "/reply" })
    assert.equal("2 order", (request(nginx, "POST", "/reply", " order")))
    assert.equal("3 order", (request(nginx, "POST", "/reply", " order")))
    assert.same({ "4", "4" }, { nginx:get "/reply", nginx:get "/reply" })
end

response_cache["keeps one client's headers from the others"] = function(nginx)
    assert.same({ ["1secret"] = 1 }, ask_often(nginx, "/reply", 1, "Cookie: secret\r\n"))
    assert.same({ ["2"] = 5 }, ask_often(nginx, "/reply", 5, "X-Extra: poison\r\n"))
    assert.same({ ["3secret"] = 1 }, ask_often(nginx, "/reply", 1, "Authorization: secret\r\n"))
    assert.equal("2", nginx:get "/reply")
end

response_cache["stores the whole page when the first request is a HEAD"] = function(nginx)
    assert.equal("", (request(nginx, "HEAD", "/reply?Vary=Accept-Encoding")))
    local body, _, head = request(nginx, "GET", "/reply?Vary=Accept-Encoding")
    assert.equal("1", body)
    assert.matches("\nAge: %d", head)
end

checks["Purging by prefix"] = function(nginx, origin)
    for _, shop in ipairs { 1, 10 } do
        origin(("/say?key=%d:7&value=old"):format(shop))
        assert.equal("old", nginx:get(("/shops/%d/products/7"):format(shop)))
        origin(("/say?key=%d:7&value=new"):format(shop))
    end
    assert.equal("405", status_of(nginx, "GET", "/shops/1/purge"))
    assert.equal("1", (request(nginx, "POST", "/shops/1/purge")))
    assert.same({ new = 10 }, ask_often(nginx, "/shops/1/products/7", 10))
    assert.same({ old = 10 }, ask_often(nginx, "/shops/10/products/7", 10))
end

checks["Background reloads"] = function(nginx, origin)
    origin "/say?key=7&value=old"
    assert.equal("old", nginx:get "/products/7")
    origin "/say?key=7&value=new"
    -- Without `background`, the request that finds the entry expired would wait, and get the new value.
    local answer
    shell.wait_until("the entry has expired", function()
        answer = nginx:get "/products/7"
        return answer ~= "old"
    end)
    assert.equal("old (stale)", answer)
    nginx:wait_for("/products/7", "new")
    assert.equal("2", origin "/calls")
end

checks["Batch loads"] = function(nginx, origin)
    origin "/say?key=1&value=tea"
    origin "/say?key=3&value=milk"
    assert.equal("tea\nunknown\nmilk", nginx:get "/products?ids=1,2,3")
    assert.same({ ["milk\nunknown"] = 10 }, ask_often(nginx, "/products?ids=3,2", 10))
    assert.equal("1", origin "/calls")
    assert.equal("400", status_of(nginx, "GET", "/products?ids=1,x"))
    assert.equal("400", status_of(nginx, "GET", "/products?ids=" .. ("1,"):rep(101)))
    origin "/say?key=down&value=yes"
    assert.equal("503", status_of(nginx, "GET", "/products?ids=1,4"))
end

checks["Warming a cache"] = function(nginx, origin)
    shell.wait_until("the popular products are being loaded", function() return origin "/calls" == "1" end)
    assert.same({ bestseller = 10 }, ask_often(nginx, "/products/100", 10))
    assert.same({ ["404"] = 10 }, ask_often(nginx, "/products/101", 10))
    assert.equal("1", origin "/calls")
end

checks["Exporting stats"] = function(nginx, origin)
    origin "/say?key=7&value=tea"
    nginx:get "/products/7"
    ask_often(nginx, "/products/7", 20)
    local metrics = nginx:get "/metrics" .. "\n"
    assert.equal("", (metrics:gsub('# TYPE ([%l_]+) %l+\n%1{cache="catalog"} [%d.]+\n', "")))
    for name, value in pairs { hits_total = 20, misses_total = 1, loads_total = 1, entries = 1 } do
        assert.matches(('lru_%s{cache="catalog"} %d\n'):format(name, value), metrics, 1, true)
    end
end

checks["A rate limiter"] = function(nginx)
    assert.same({ welcome = 100, ["429"] = 50 }, ask_often(nginx, "/", 150))
    assert.matches("Retry%-After: %d", select(3, shell.get(nginx.port, "/")))
end

checks["A session store"] = function(nginx)
    local cookie = "Cookie: " .. select(3, shell.get(nginx.port, "/start")):match "session=%x+" .. "\r\n"
    ask_often(nginx, "/add", 50, cookie)
    assert.same({ ["50"] = 5 }, ask_often(nginx, "/basket", 5, cookie))
    ask_often(nginx, "/end", 1, cookie)
    for _, path in ipairs { "/add", "/basket" } do
        assert.same({ ["401"] = 1 }, ask_often(nginx, path, 1, cookie))
        assert.same({ ["401"] = 1 }, ask_often(nginx, path, 1))
    end
end

function checks.Counters(nginx)
    ask_often(nginx, "/", 50)
    nginx:wait_for("/metrics", '# TYPE http_requests_total counter\nhttp_requests_total{status="200"} 50')
end

-- Starts nginx with one of the manual's configurations for the `http` block, and runs a check on it.
local function run_in_nginx(title, config, check)
    local paths = { ROOT = shell.root, MLCACHE = os.getenv "MLCACHE" or "", LOCK = os.getenv "RESTY_LOCK" or "" }
    local port = shell.free_port()
    if config:find "lua_package_cpath" then
        -- Without ";;" the environment is ignored, so the configuration's own paths must find the module.
        config = config:gsub("/home/you/%.luarocks", shell.root .. "/build/tree"):gsub("so;;", "so")
            :gsub("lua;;", "lua;/usr/share/lua/5.1/?.lua")
    else
        config = config .. MODULE_PATH:gsub("%u+", paths)
    end
    if config:find "stale" or config:find "resurrect_ttl" then
        -- These checks wait for an entry to expire, which would take a minute.
        config = config:gsub("ttl = 60,", "ttl = 2,"):gsub("MAX_TTL = 60", "MAX_TTL = 2")
    end
    local nginx = Nginx.serve((config .. SURROUNDINGS):gsub(":9000", ":" .. port), 2)
    finally(function() nginx:stop(expected_warnings[title]) end)
    shell.wait_until("the origin listens", function() return shell.is_listening(port) end)
    check(nginx, function(path) return (shell.get(port, path)) end)
end

local function temporary_folder()
    local folder = shell.line "mktemp -d"
    shell.run("chmod 755 '%s'", folder)
    return folder
end

-- The recipe with a `stream` block is a whole configuration, so it cannot go through `Nginx.serve`.
local function run_with_stream(config)
    local folder = temporary_folder()
    local nginx = { port = shell.free_port() }
    local stream_port, service_port = shell.free_port(), shell.free_port()
    config = config:gsub("http {", [[http {
        access_log off; client_body_temp_path temp; proxy_temp_path temp;
        fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
    ]]):gsub("stream {", "stream { server { listen 127.0.0.1:9000; return welcome; }")
        :gsub(":(%d+);", { ["8080"] = ":" .. nginx.port .. ";", ["8081"] = ":" .. stream_port .. ";",
            ["9000"] = ":" .. service_port .. ";" })
    shell.write(folder .. "/nginx.conf", ([[
        load_module /usr/lib/nginx/modules/ndk_http_module.so;
        load_module /usr/lib/nginx/modules/ngx_http_lua_module.so;
        load_module /usr/lib/nginx/modules/ngx_stream_module.so;
        load_module %s;
        daemon off; worker_processes 2; pid nginx.pid; error_log error.log notice; events {}
    ]]):format(os.getenv "NGINX_STREAM_LUA") .. config)
    local stop, pid = shell.serve(nginx.port, folder .. "/output",
        "%s PATH=\"$PATH:/usr/sbin\" nginx -p '%s' -c nginx.conf", shell.rock "5.1", folder)
    finally(function()
        stop()
        shell.run("rm -rf '%s'", folder)
    end)

    local function greeting()
        local client = assert(socket.connect("127.0.0.1", stream_port))
        client:settimeout(60)
        local text, _, partial = client:receive "*a"
        client:close()
        return text or partial
    end
    shell.wait_until("the stream listens", function() return shell.is_listening(stream_port) end)
    assert.equal("welcome", greeting())
    assert.equal("200", status_of(nginx, "POST", "/ban/127.0.0.1"))
    assert.equal("", greeting())
    shell.run("kill -HUP %s", pid)
    shell.wait_until("both old workers have gone", function()
        return select(2, shell.read(folder .. "/error.log"):gsub("exited with code 0", "")) == 2
    end)
    assert.equal("", greeting())
end

local function it_or_pending(missing, title, body)
    if missing then
        pending(title .. " needs " .. missing)
    else
        it(title, body)
    end
end

describe("in nginx, the manual's configuration", function()
    for title, config in MANUAL:gmatch "```nginx\n# ([^\n]*)(.-)```" do
        local check = checks[title]
        if config:find "\nstream {" then
            local missing = not os.getenv "NGINX_STREAM_LUA" and "NGINX_STREAM_LUA"
            it_or_pending(missing, title, function() run_with_stream(config) end)
        elseif type(check) == "table" then
            for promise, part in pairs(check) do
                it(title .. " " .. promise, function() run_in_nginx(title, config, part) end)
            end
        else
            local has_mlcache = (os.getenv "MLCACHE" or "") ~= "" and (os.getenv "RESTY_LOCK" or "") ~= ""
            local missing = config:find "mlcache" and not has_mlcache and "MLCACHE and RESTY_LOCK"
            it_or_pending(missing, title, function() run_in_nginx(title, config, assert(check, "it has no check")) end)
        end
    end

    it("has a name, and so is run, if it has any Lua code", function()
        for unnamed in MANUAL:gmatch "```nginx\n([^#].-)```" do
            assert.not_matches("_by_lua", unnamed)
        end
    end)
end)

describe("the module can be shipped", function()
    -- The host must find the shipped files, and not the rock that the specs run on.
    local WITHOUT_ROCK = "env -u LUA_PATH -u LUA_CPATH"
    local folder

    -- Runs the recipe's commands for this kind of program, and writes its Lua file.
    local function ship(kind, variable, file)
        local commands = assert(MANUAL:match("```sh\n# Copy into a " .. kind .. "\n(.-)```"))
        -- This has the layout of a release's archive.
        shell.run("tar -chzf '%s/archive.tar.gz' -C lua . -C ../build/tree/lib/lua/5.1 lru/core.so", folder)
        shell.run("set -e; ARCHIVE='%s/archive.tar.gz' PLATFORM=%s %s='%s/program'\n%s",
            folder, shell.line [[luajit -e 'print(jit.os .. "-" .. jit.arch)']], variable, folder, commands)
        shell.run("mkdir -p \"$(dirname '%s/program/%s')\"", folder, file)
        local source = assert(MANUAL:match("```lua\n(%-%- In a " .. kind .. ", as " .. file .. "\n.-)```"))
        shell.write(folder .. "/program/" .. file, source)
    end

    before_each(function() folder = temporary_folder() end)
    after_each(function() shell.run("rm -rf '%s'", folder) end)

    it("in a Neovim plugin", function()
        ship("Neovim plugin", "PLUGIN", "lua/myplugin/cache.lua")
        assert.equal("TEA", shell.run([[%s nvim --headless --clean -n --cmd 'set runtimepath+=%s/program' \
            -c 'lua io.write((require "myplugin.cache":fetch("tea", string.upper)))' -c 'quit!']],
            WITHOUT_ROCK, folder))
    end)

    it("in a LÖVE game, as a folder and as a file", function()
        shell.run("mkdir '%s/program'", folder)
        ship("LÖVE game", "GAME", "cache.lua")
        shell.run("cp spec/hosts/apps/love_conf.lua '%s/program/conf.lua'", folder)
        shell.write(folder .. "/program/main.lua", 'io.write((require "cache":fetch("tea", string.upper))) os.exit(0)')
        shell.run("cd '%s/program' && zip -qr ../game.love .", folder)
        for _, game in ipairs { "program", "game.love" } do
            assert.equal("TEA", shell.run("%s HOME='%s' love '%s/%s'", WITHOUT_ROCK, folder, folder, game))
        end
    end)
end)
