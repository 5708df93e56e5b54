local visits = require "lru.resty".new(1000)
visits:set("greeting", "hello")

local pages = require "lru.shared".open("pages", { max_bytes = 1e7, ttl = 60, stale = 30 })

local app = {}

-- Counts this worker's requests for a path.
function app.visit()
    local count = (visits:get(ngx.var.uri) or 0) + 1
    visits:set(ngx.var.uri, count, 60)
    ngx.say(visits:get "greeting", " from worker ", ngx.worker.pid(), ", visit ", count)
end

-- The "o" keeps each compiled pattern in lua-resty-core's cache.
function app.match()
    local digits = tonumber(ngx.var.arg_digits) or 1
    local match = ngx.re.match("12345678901234567890", ([[\d{%d}]]):format(digits), "jo")
    ngx.say(match and match[0] or "no match")
end

local function ask_origin(name)
    local response = ngx.location.capture("/origin", { args = { name = name } })
    return response.body, response.status ~= 200 and "the origin said " .. response.status
end

-- However many requests in however many workers want a page, one asks the origin.
function app.page()
    local page, err = pages:fetch(ngx.var.arg_name or "home", ask_origin)
    ngx.print(page or err)
end

return app
