-- For haproxy_spec.lua.

local cache = os.getenv "LOAD" == "lua-load" and require "lru".new { max_size = 10, load_timeout = 600 }
    or require "lru.shared".open("cache", { max_bytes = 1e5, load_timeout = 600 })

-- The loader ends only once a fetch, which cannot wait, has loaded for itself.
core.register_service("crowd", "http", function(applet)
    local value = cache:fetch("key", function()
        while not cache:has "has loaded" do
            core.msleep(5)
        end
        return "loaded"
    end)
    applet:set_status(200)
    applet:start_response()
    applet:send(value)
end)

core.register_fetches("counts", function()
    return ("%d %d"):format(cache:stats().loads, cache:stats().waits)
end)

core.register_fetches("hurried", function()
    local value = cache:fetch("key", function() return "own", nil, 0 end)
    cache:set("has loaded", true)
    return value
end)
