-- Keeps a cache fresh from Redis's invalidations, and knows whether it can be trusted.
--
-- Redis answers in order. So once a ping is answered, every change made before it was sent has been
-- heard, and the cache is trusted until `max_silence` after that sending.

local kind_of = require "lru.redis.clients"
local lru = require "lru"

---@class lru.RedisListener
---@field private cache lru.Cache Or a shared one.
---@field private connect fun(): any
---@field private prefix string
---@field private max_silence number
---@field private leases lru.Cache Names that hold for a while.
---@field private client any
---@field private is_busy? boolean
local Listener = {}
Listener.__index = Listener

-- As shares of `max_silence`.
local PING_EVERY, RETRY_AFTER = 1 / 3, 1 / 6

---@param cache lru.Cache|lru.Shared
---@param connect fun(): any
---@param options lru.RedisOptions
---@return lru.RedisListener
function Listener.new(cache, connect, options)
    return setmetatable({
        cache = cache, connect = connect, prefix = options.prefix or "", max_silence = options.max_silence or 3,
        leases = lru.new { max_size = 8, clock = options.clock, anchor = "cache" },
    }, Listener)
end

---@return boolean
function Listener:is_trusted()
    return self.leases:has "trusted"
end

function Listener:disconnect()
    local client = self.client
    self.client = nil
    self.leases:clear()
    if client then
        pcall(kind_of(client).close, client)
    end
end

---@private
function Listener:subscribe()
    local client = self.connect()
    local call = kind_of(client).call
    self.client = client
    local id = ("%d"):format(call(client, "client", "ID"))
    call(client, "client", "TRACKING", "ON", "REDIRECT", id, "BCAST", "PREFIX", self.prefix)
    call(client, "subscribe", "__redis__:invalidate")
    -- Nobody may have been listening until now.
    self.cache:clear()
end

---@private
---@param message table
function Listener:apply(message)
    local keys = message[3]
    if message[1] ~= "message" then
        return
    elseif type(keys) == "table" then
        for _, key in ipairs(keys) do
            self.cache:delete(key)
        end
    else
        self.cache:clear()
    end
end

---@private
function Listener:ping()
    local client, leases = self.client, self.leases
    leases:put("pinged", true, self.max_silence)
    leases:put("rested", true, PING_EVERY * self.max_silence)
    local message = kind_of(client).ping(client, self.max_silence)
    while message and message[1] ~= "pong" do
        self:apply(message)
        message = kind_of(client).listen(client, leases:ttl "pinged" or 0.001)
    end
    local left = message and leases:ttl "pinged"
    if not left then
        error("Redis has been silent for too long", 0)
    end
    leases:put("trusted", true, left)
end

---@private
---@param waits boolean
function Listener:hear(waits)
    if not self.client then
        self:subscribe()
    end
    local client, leases = self.client, self.leases
    repeat
        if not leases:has "rested" then
            self:ping()
        end
        local message = kind_of(client).listen(client, waits and (leases:ttl "rested" or 0.001) or 0)
        if message then
            self:apply(message)
        end
    until waits or not message
end

-- Applies what has arrived, or with `waits` the next message, and connects or pings when that is due.
---@param waits boolean
---@return number? pause Seconds until the next try, if there is no connection.
---@return any err
function Listener:step(waits)
    local pause = not self.client and self.leases:ttl "refused"
    if pause or self.is_busy then
        return pause or nil
    end
    -- A callback of the cache may read through it again.
    self.is_busy = true
    local ok, err = pcall(self.hear, self, waits)
    self.is_busy = false
    if not ok then
        self:disconnect()
        self.leases:put("refused", true, RETRY_AFTER * self.max_silence)
        return RETRY_AFTER * self.max_silence, err
    end
end

return Listener
