-- A near cache in front of Redis 6 or later, which Redis's client tracking keeps fresh.
-- It uses the lua-redis client.
--
--     local users = require "near_cache".new { host = "127.0.0.1", port = 6379, decode = cjson.decode }
--     local user, err = users:get "user:42"

local lru = require "lru"
local redis = require "redis"
local socket = require "socket"

local NearCache = {}
NearCache.__index = NearCache

function NearCache.new(options)
    return setmetatable({
        server = { host = options.host, port = options.port, timeout = 2 },
        decode = options.decode or tostring,
        -- The lifetime bounds the harm of a connection that dies without a word.
        cache = lru.new { max_size = 10000, ttl = 300 },
        -- Weak, so that a load that throws is forgotten.
        loads = setmetatable({}, { __mode = "k" }),
    }, NearCache)
end

-- Drops a key, or with nil every key, and spoils any load of it that is under way.
function NearCache:invalidate(key)
    if key then
        self.cache:delete(key)
    else
        self.cache:clear()
    end
    for load in pairs(self.loads) do
        load.spoilt = load.spoilt or key == nil or key == load.key
    end
end

function NearCache:connect()
    self.listener = redis.connect(self.server)
    self.client = redis.connect(self.server)
    self.client:client("TRACKING", "ON", "REDIRECT", self.listener:client "ID")
    self.listener:subscribe "__redis__:invalidate"
end

-- Without both connections invalidations are missed, so nothing held can be trusted.
function NearCache:disconnect()
    for _, name in ipairs { "listener", "client" } do
        if self[name] then
            self[name].network.socket:close()
            self[name] = nil
        end
    end
    self:invalidate(nil)
end

local function has_input(connection)
    return socket.select({ connection.network.socket }, nil, 0)[1] ~= nil
end

-- Applies the invalidations that have arrived, without waiting for any.
function NearCache:poll()
    local healthy = self.client and pcall(function()
        assert(not has_input(self.client), "an idle connection can only have been closed")
        while has_input(self.listener) do
            -- Redis ignores an empty line, so this only reads. A flush comes with no keys.
            local keys = self.listener:raw_cmd ""[3]
            for index = 1, keys and #keys or 1 do
                self:invalidate(keys and keys[index])
            end
        end
    end)
    if not healthy then
        self:disconnect()
    end
end

local function fetch(key, self, load)
    local ok, text = pcall(function()
        if not self.client then
            self:connect()
        end
        return self.client:get(key)
    end)
    if not ok then
        self:disconnect()
        return nil, text
    end
    -- `decode` may yield or read other keys, and so poll before this value is stored.
    self.loads[load] = true
    return text and self.decode(text)
end

function NearCache:get(key)
    self:poll()
    local load = { key = key }
    local value, err = self.cache:get_or_set(key, fetch, self, load)
    self.loads[load] = nil
    if load.spoilt then
        self.cache:delete(key)
    end
    return value, err
end

return NearCache
