-- What `make peers` compares. A case takes a number of keys and gives its contenders, the peer first.
-- A contender is a name, an `object`, and a `call` on it and `key` that must give a true value.

local cjson = require "cjson"
local lru = require "lru"
local shared = require "lru.shared"

local peer = ngx.shared.peer
local VALUE = ("v"):rep(100)

local function fill(keys, contenders, value_of)
    for _, contender in ipairs(contenders) do
        for _, key in ipairs(keys) do
            contender.object:set(key, value_of(key))
        end
    end
    return contenders
end

local function text_of(key)
    return key .. VALUE:sub(#key + 1)
end

local function dicts(dict_call, cache_call)
    local cache = shared.open("cache", { max_bytes = peer:capacity() })
    return {
        { "ngx.shared.DICT", object = peer, call = dict_call },
        { "lru.shared", object = cache, call = cache_call or dict_call },
        { "lru.shdict", object = require "lru.shdict".open("dict", peer:capacity()), call = dict_call },
    }
end

local cases = {}

function cases.hit(keys)
    return fill(keys, dicts "object:get(key)", text_of)
end

function cases.miss(keys)
    local others = {}
    for index, key in ipairs(keys) do
        others[index] = key:upper()
    end
    return fill(others, dicts "not object:get(key)", text_of)
end

function cases.write(keys)
    return fill(keys, dicts(("object:set(key, %q)"):format(VALUE), ("not object:set(key, %q)"):format(VALUE)), text_of)
end

function cases.incr(keys)
    return fill(keys, dicts "object:incr(key, 1)", function() return 0 end)
end

function cases.expire(keys)
    return fill(keys, dicts("object:expire(key, 600)", "object:touch(key, 600)"), text_of)
end

-- Memory as a day of use leaves it: filled with small values, which were then used in no order.
local function fragmented(contenders)
    for _, contender in ipairs(contenders) do
        for number = 1, 400000 do
            contender.object:set("old" .. number, VALUE)
        end
        for _ = 1, 400000 do
            contender.object:get("old" .. math.random(400000))
        end
    end
    return contenders
end

cases["fragmented-4KB-hit"] = function(keys)
    local contenders, large = fragmented(dicts "object:get(key)"), ("v"):rep(4000)
    -- The dict finds no free page among scattered holes, unless it is emptied.
    peer:flush_all()
    peer:flush_expired()
    return fill(keys, contenders, function() return large end)
end

-- These have more keys than fit, and values of 20 bytes to 4 KB.
local function of_mixed_sizes(call)
    local values, contenders = {}, dicts(call)
    for index = 1, 1021 do
        values[index] = ("v"):rep(20 * 200 ^ math.random())
    end
    local position = 0
    local function next_value()
        position = position % #values + 1
        return values[position]
    end
    for _, contender in ipairs(contenders) do
        local cache = contender.object
        contender.object = { cache = cache, next_value = next_value }
        for number = 1, 200000 do
            cache:set("old" .. number, next_value())
        end
    end
    return contenders
end

cases["mixed-write"] = function()
    return of_mixed_sizes "object.cache:set(key, object.next_value()) or true"
end

cases["mixed-read"] = function()
    return of_mixed_sizes "object.cache:get(key) or object.cache:set(key, object.next_value()) or true"
end

function cases.table(keys)
    local record = {}
    for field = 1, 20 do
        record["field" .. field] = field % 2 == 0 and field or "text" .. field
    end
    local cache = shared.open("cache", { max_bytes = peer:capacity() })
    for _, key in ipairs(keys) do
        peer:set(key, cjson.encode(record))
        cache:set(key, record)
    end
    return {
        { "dict and cjson", object = { peer, cjson.decode }, call = "object[2](object[1]:get(key)).field2" },
        { "lru.shared", object = cache, call = "object:get(key).field2" },
        { "with local_size", object = shared.open("cache", { local_size = #keys }), call = "object:get(key).field2" },
    }
end

function cases.fetch(keys)
    local contenders = fill(keys, {
        { "get", object = lru.new(#keys), call = "object:get(key)" },
        { "fetch", object = lru.new(#keys), call = "object:fetch(key, error)" },
        { "local_size", object = shared.open("cache", { max_bytes = 64e6, local_size = #keys }),
            call = "object:get(key)" },
    }, text_of)
    local checkout = os.getenv "MLCACHE" or ""
    if checkout ~= "" then
        -- It asks for lua-resty-lock at once, but needs a lock only to load.
        package.path, package.loaded["resty.lock"] = checkout .. "/lib/?.lua;" .. package.path, {}
        local mlcache = assert(require "resty.mlcache".new("cache", "peer", { lru_size = #keys, ttl = 0 }))
        for _, key in ipairs(keys) do
            mlcache.lru:set(key, text_of(key))
        end
        contenders[4] = { "mlcache, level 1", object = mlcache, call = "object:get(key, nil, error)" }
    end
    return contenders
end

function cases.redis(keys)
    local port = tonumber(os.getenv "REDIS_PORT")
    local function connect()
        local client = require "nginx.redis":new()
        return assert(client:connect("127.0.0.1", port)) and client
    end
    local function near(name, cache)
        local contender = { name, call = "object:get(key)" }
        function contender.start()
            contender.object = require "lru.redis".new { cache = cache, connect = connect }
            while cache:count() < #keys do
                for _, key in ipairs(keys) do
                    contender.object:get(key)
                end
            end
        end
        function contender.stop()
            contender.object:close()
        end
        return contender
    end
    local direct = { "round trip", call = "object:get(key)" }
    function direct.start()
        direct.object = connect()
        fill(keys, { direct }, text_of)
    end
    local cache = shared.open("near", { max_bytes = 1e7 })
    return { direct, near("lru.redis", lru.new(#keys)), near("over lru.shared", cache) }
end

return cases
