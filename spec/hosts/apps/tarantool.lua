-- For tarantool_spec.lua. It prints what the fibers got from `fetch`, on an ordinary and on a shared cache.

local fiber = require "fiber"

local function load()
    fiber.sleep(0.01)
    return "value"
end

for _, cache in ipairs { require "lru".new(10), require "lru.shared".open("cache", { max_bytes = 1e5 }) } do
    local results, values = fiber.channel(10), 0
    for number = 1, 10 do
        fiber.create(function() results:put(select(2, pcall(cache.fetch, cache, "key", load)) or "nothing") end)
        -- Each deletion leaves one more load running, which is not the others' own.
        if number <= 2 then
            cache:delete "key"
        end
    end
    for _ = 1, 10 do
        values = values + (results:get() == "value" and 1 or 0)
    end
    local function recurse(key)
        return cache:fetch(key, recurse)
    end
    local _, err = pcall(recurse, "own")
    print(values, cache:stats().waits, err:match "its own key")
end
os.exit(0)
