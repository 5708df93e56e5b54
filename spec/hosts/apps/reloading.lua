-- For nginx_sharing_spec.lua: a configuration that may fail after it has opened a dict.

local shared, shdict = require "lru.shared", require "lru.shdict"

if settings.removes then
    shared.remove "dict"
end
shdict.open("dict", settings.size)
for _, name in ipairs(settings.others or {}) do
    shdict.open(name, "32m")
end
if settings.second_size then
    shdict.open("dict", settings.second_size)
end
assert(not settings.fails, "a mistake")

return {
    shards = function(query) return shared.open(query.name):stats().shards end,
    recoveries = function() return shared.open "dict":stats().recoveries end,
    -- Keeps the worker busy with one call until it is killed. A long value keeps it under the lock most of the time.
    repeat_call = function(query)
        local dict, page = shdict.open "dict", ("p"):rep(query.call == "get" and 100 or 4e5)
        assert(dict:set("page", page))
        ngx.timer.at(0.01, function()
            while true do
                dict[query.call](dict, "page", page)
            end
        end)
        return ngx.worker.pid()
    end,
    write = function() return shdict.open "dict":set("key", "kept") end,
    read = function()
        local dict = shdict.open "dict"
        return ("%s %d %d"):format(dict:get "key", dict:capacity(), settings.generation or 1)
    end,
    write_large = function() return shdict.open "other":set("key", ("v"):rep(2e5)) end,
    make = function() return shared.open("new", { max_bytes = 1e5 }):incr("key", 1, 0) end,
}
