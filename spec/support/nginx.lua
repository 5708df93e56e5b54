-- A real nginx on loopback.

local shell = require "spec.support.shell"

local CONFIG = [[
load_module /usr/lib/nginx/modules/ndk_http_module.so;
load_module /usr/lib/nginx/modules/ngx_http_lua_module.so;
daemon off;
worker_processes WORKERS;
pid nginx.pid;
error_log error.log warn;
events { worker_connections 1024; }
http {
    access_log off;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
    HTTP
}
]]

local APP = [[
lua_check_client_abort on;
lua_shared_dict original 1m;
init_by_lua_block { settings = dofile(ngx.config.prefix() .. "settings.lua") app = dofile "%s/spec/hosts/apps/%s.lua" }
server {
    listen 127.0.0.1:8080;
    location / {
        content_by_lua_block { ngx.print(tostring(app[ngx.var.uri:sub(2)](ngx.req.get_uri_args()))) }
        header_filter_by_lua_block { if app.filter then app.filter() end }
    }
}
]]

local Nginx = {}
Nginx.__index = Nginx

-- `http` is what goes inside that block. Its port 8080 becomes a free one.
function Nginx.serve(http, workers, settings)
    local self = setmetatable({ folder = shell.line "mktemp -d", port = shell.free_port() }, Nginx)
    shell.run("chmod 755 '%s'", self.folder)
    http = http:gsub(":8080;", ":" .. self.port .. " reuseport backlog=1024;")
    shell.write(self.folder .. "/nginx.conf", (CONFIG:gsub("%u+", { WORKERS = workers, HTTP = http })))
    shell.write(self.folder .. "/settings.lua", "return " .. (settings or "{}"))
    self.stop_server, self.pid = shell.serve(self.port, self.folder .. "/output",
        "%s PATH=\"$PATH:/usr/sbin\" nginx -p '%s' -c nginx.conf", shell.rock "5.1", self.folder)
    return self
end

-- Every request calls a function of the app. `settings` is the source of a table, which the app finds in that global.
function Nginx.start(app, workers, settings)
    return Nginx.serve(APP:format(shell.root, app), workers, settings)
end

function Nginx:send(path)
    return shell.send(self.port, path)
end

function Nginx:get(path)
    return (self:send(path)())
end

function Nginx:wait_for(path, body)
    shell.wait_until(("%s gives %s"):format(path, body), function() return self:get(path) == body end)
end

function Nginx:reload(settings)
    shell.write(self.folder .. "/settings.lua", "return " .. settings)
    shell.run("kill -HUP %s", self.pid)
end

function Nginx:log()
    return shell.read(self.folder .. "/error.log")
end

function Nginx:workers()
    return shell.read(("/proc/%s/task/%s/children"):format(self.pid, self.pid))
end

-- Fails on any line in the log that matches none of the patterns.
function Nginx:stop(...)
    self.stop_server()
    local log = self:log()
    shell.run("rm -rf '%s'", self.folder)
    for _, expected in ipairs { ... } do
        log = log:gsub("[^\n]*" .. expected .. "[^\n]*\n", "")
    end
    assert(log == "", log)
end

return Nginx
