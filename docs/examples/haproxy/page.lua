-- However many requests on however many threads want the page, one asks the origin.

local pages = require "lru.shared".open("pages", { max_bytes = 1e6, ttl = 60 })

local function ask_origin(path)
    local response = core.httpclient():get { url = ("http://127.0.0.1:%s%s"):format(os.getenv "PORT", path) }
    return response.body, response.status ~= 200 and "the origin said " .. response.status
end

core.register_service("page", "http", function(applet)
    local page, err = pages:fetch("/origin", ask_origin)
    applet:set_status(page and 200 or 502)
    applet:start_response()
    applet:send(page or err)
end)
