-- The listener removes keys from the cache when Redis says that they have changed. It also decides whether the
-- cache may be read at all.
--
-- The problem. With client tracking, Redis sends an invalidation for each write. But a connection that delivers
-- nothing looks the same whether nobody writes, the network has stalled, or a failover has moved the writes to
-- another server. In the last two cases the cache would serve old values for ever.
--
-- The mechanism. The cache is *trusted* only under a lease, which two kinds of evidence renew:
--
--   * A ping. Redis answers in order, so once the pong has arrived, so has the invalidation of every write
--     that was made before the ping was sent.
--   * A server check. A new connection asks for the server's run ID. If that is the ID of the server to which
--     we listen, there had been no failover when that connection was started.
--
-- The lease ends `max_silence` seconds after the older of the two was started, so no value that is served is
-- further out of date than that. Without a lease, reads bypass the cache.
--
--                         open:                         a pong and a server check
--     +--------------+    clears the cache   +-----------+    renew the lease     +---------+
--     | disconnected | --------------------> | untrusted | ---------------------> | trusted |
--     +--------------+                       +-----------+ <--------------------- +---------+
--            ^                                     |           the lease ends          |
--            |                                     |                                   |
--            +-------------------------------------+-----------------------------------+
--              close, or fail: an error, a ping with no answer, or a check that found another server
--
-- An untrusted listener still applies invalidations, so the entries can be served again once the lease is renewed.
-- A disconnected one misses them, which is why `open` clears the cache.
--
-- The price is one lasting connection, and three pings and three new connections in each `max_silence`.
--
-- This module does not schedule anything. A *driver* decides when to call it: blocking.lua or nginx.lua.

local lru = require "lru"
local Parser = require "lru.redis.parser"

---@class lru.RedisListener: lru.RedisHandler
---@field max_silence number The length of the lease, in seconds.
---@field now fun(): number The clock for all the times below.
---@field connection lru.RedisConnection? The subscribed connection. It is nil while disconnected.
---@field server_id string? The run ID of the server at the latest `open`. It is nil if we may not ask for it.
---@field has_moved boolean Whether a server check has found another server since the latest `open`.
---@field was_trusted boolean Whether there has been a lease since the latest `open`.
---@field err any The latest failure. It is kept until the lease is renewed.
---@field retry_at number The earliest time at which to reconnect after a failure.
---@field next_ping_at number When the next ping and server check are due.
---@field ping_sent_at number? When the unanswered ping was sent, if there is one.
---@field private cache lru.Cache The user's cache, which may also be a shared one.
---@field private prefix string
---@field private parser lru.RedisParser
---@field private synced_at number Every write that was made before this time has been applied to the cache.
---@field private checked_at number There had been no failover at this time.
---@field private lease lru.Cache The lease is an entry with a TTL, because a hit is faster than reading a clock.
local Listener = {}
Listener.__index = Listener

-- The default of the option `max_silence`, in seconds.
local DEFAULT_MAX_SILENCE = 3

-- The time between pings, as a fraction of `max_silence`. A third leaves the other two for the answers to arrive.
local PING_INTERVAL_FRACTION = 1 / 3

-- The wait before reconnecting, as a fraction of `max_silence`. It is short enough that noticing a failover and
-- reconnecting fit into one `max_silence`, and it keeps us from calling a server that is down in a tight loop.
local RETRY_INTERVAL_FRACTION = 1 / 6

local LEASE_KEY = 1
local LONG_AGO = -math.huge

-- The error for a ping that has had no answer in time.
Listener.SILENCE_ERROR = "Redis has been silent for too long"

---@param options lru.RedisOptions
---@param now fun(): number
---@return lru.RedisListener
function Listener.new(options, now)
    return setmetatable({
        cache = options.cache,
        prefix = options.prefix or "",
        max_silence = options.max_silence or DEFAULT_MAX_SILENCE,
        now = now,
        has_moved = false,
        was_trusted = false,
        retry_at = LONG_AGO,
        checked_at = LONG_AGO,
        lease = lru.new { max_size = 1, clock = options.clock, anchor = "cache" },
    }, Listener)
end

-- Returns whether values may be served from the cache.
---@return boolean
function Listener:is_trusted()
    return self.lease:get(LEASE_KEY) or false
end

-- Returns whether a new connection has led to `server_id` within the last `max_silence` seconds.
---@return boolean
function Listener:has_recent_check()
    return self.now() < self.checked_at + self.max_silence
end

---@private
function Listener:renew_lease()
    local seconds_left = math.min(self.synced_at, self.checked_at) + self.max_silence - self.now()
    if seconds_left > 0 then
        self.lease:put(LEASE_KEY, true, seconds_left)
        self.was_trusted = true
        self.err = nil
    end
end

-- Subscribes to invalidations on a new connection, which the listener then owns.
-- The connection also counts as the first server check. Both drivers come here for the first connection and for
-- every reconnection. It throws if it fails, and the driver must then call `fail`.
---@param connection lru.RedisConnection
function Listener:open(connection)
    self.connection = connection
    self.parser = Parser.new(self)
    self.ping_sent_at = nil
    self.next_ping_at = LONG_AGO
    self.synced_at = LONG_AGO
    self.server_id = connection:server_id()
    self.checked_at = connection.started_at
    self.has_moved = false

    -- Under RESP2, invalidations go to a subscriber that is named by its ID. Here that is the connection itself.
    local client_id = ("%d"):format(connection:call { "CLIENT", "ID" })
    connection:call { "CLIENT", "TRACKING", "ON", "REDIRECT", client_id, "BCAST", "PREFIX", self.prefix }
    connection:call { "SUBSCRIBE", "__redis__:invalidate" }
    self.cache:clear()
end

-- Sends a ping. Its answer comes through `receive`.
function Listener:ping()
    local now = self.now()
    self.ping_sent_at = now
    self.next_ping_at = now + PING_INTERVAL_FRACTION * self.max_silence
    assert(self.connection):send { { "PING" } }
end

-- Returns how many more seconds the unanswered ping may take, and throws if its time is up.
---@return number seconds It is infinite if no ping is unanswered.
function Listener:check_ping_deadline()
    local seconds_left = (self.ping_sent_at or math.huge) + self.max_silence - self.now()
    if seconds_left <= 0 then
        error(Listener.SILENCE_ERROR, 0)
    end
    return seconds_left
end

-- Waits up to `timeout` seconds for input from Redis, and applies it.
---@param timeout number
---@return integer bytes How much was read.
function Listener:receive(timeout)
    local chunk = assert(self.connection):receive(timeout)
    self.parser:feed(chunk)
    return #chunk
end

---@param key string
function Listener:on_invalidate(key)
    self.cache:delete(key)
end

function Listener:on_flush()
    self.cache:clear()
end

function Listener:on_pong()
    self.synced_at = self.ping_sent_at or LONG_AGO
    self.ping_sent_at = nil
    self:renew_lease()
end

-- Makes a server check: it renews the lease, or sets `has_moved`.
-- The probe must be a new connection. One from a pool would still lead to the old server after a failover.
---@param probe lru.RedisConnection
function Listener:check_server(probe)
    local connection = self.connection
    -- If we may not ask for run IDs, both IDs are nil and the check passes. A failover then goes unnoticed.
    local server_id = self.server_id and probe:server_id()
    if not connection or connection ~= self.connection then
        -- The listener was closed or reopened while we waited, so the answer says nothing about it.
        return
    elseif server_id == self.server_id then
        self.checked_at = math.max(self.checked_at, probe.started_at)
        self:renew_lease()
    else
        self.has_moved = true
    end
end

-- Ends the lease, and closes the connection.
function Listener:close()
    local connection = self.connection
    self.connection = nil
    self.was_trusted = false
    self.lease:delete(LEASE_KEY)
    if connection then
        connection:close()
    end
end

-- Closes the listener after an error, and sets the time at which to try again.
---@param err any
function Listener:fail(err)
    self:close()
    self.err = err
    self.retry_at = self.now() + RETRY_INTERVAL_FRACTION * self.max_silence
end

return Listener
