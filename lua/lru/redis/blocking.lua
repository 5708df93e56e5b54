-- The driver for programs whose sockets block, which is every host but nginx.
--
-- Such a program has no background task that could read invalidations. So each `get` first calls `poll`, which
-- applies those that have arrived, and makes the ping and the server check when they are due. The price is a
-- system call for each `get`, and a new connection and two round trips for the `get` that finds a ping due.
--
-- Besides the listener's connection, the driver keeps one idle connection for commands.

local Connection = require "lru.redis.connection"
local Listener = require "lru.redis.listener"
local process_id = require "lru.native".core.process_id

---@class lru.RedisBlockingDriver: lru.RedisDriver
---@field private listener lru.RedisListener
---@field private connect fun(): any, any The user's `connect`.
---@field private process_id number The process that made the connections.
---@field private idle lru.RedisConnection? The connection for the next command.
---@field private is_polling boolean
---@field private is_stopped boolean
local Driver = {}
Driver.__index = Driver

-- The most bytes of invalidations that one `poll` reads, which is about 2,000 messages.
-- Beyond that, the caller waits less if we reconnect and clear the cache.
local MAX_BYTES_PER_POLL = 128 * 1024

---@param listener lru.RedisListener
---@param connect fun(): any, any
---@return lru.RedisBlockingDriver
function Driver.new(listener, connect)
    return setmetatable({
        listener = listener,
        connect = connect,
        process_id = process_id(),
        is_polling = false,
        is_stopped = false,
    }, Driver)
end

---@private
---@return lru.RedisConnection
function Driver:open_connection()
    return Connection.open(self.connect, self.listener.now())
end

-- Closes the idle connection, and keeps the given one in its place.
---@private
---@param connection lru.RedisConnection?
function Driver:replace_idle(connection)
    local old = self.idle
    self.idle = connection
    if old then
        old:close()
    end
end

-- In a forked child, drops the inherited connections. If both processes used them, each would get the other's replies.
---@private
function Driver:reset_if_forked()
    if self.process_id == process_id() then
        return
    end
    self.process_id = process_id()
    self.is_polling = false
    if self.idle then
        self.idle:close_inherited()
        self.idle = nil
    end
    if self.listener.connection then
        self.listener.connection:close_inherited()
    end
    self.listener:close()
end

-- Applies the invalidations that have arrived. If a ping is unanswered, it also waits for the pong.
---@param listener lru.RedisListener
---@return boolean is_complete It is false if there was too much to read.
local function drain(listener)
    local total_bytes = 0
    while total_bytes < MAX_BYTES_PER_POLL do
        local is_waiting = listener.ping_sent_at ~= nil
        local bytes = listener:receive(is_waiting and listener:check_ping_deadline() or 0)
        if bytes == 0 and is_waiting then
            error(Listener.SILENCE_ERROR, 0)
        elseif bytes == 0 then
            return true
        end
        total_bytes = total_bytes + bytes
    end
    return false
end

-- Starts the listener on a new connection, and waits for its first lease.
---@private
function Driver:reconnect()
    local listener = self.listener
    listener:close()
    -- The idle connection may lead to an earlier server, whose values the new listener would never invalidate.
    self:replace_idle(nil)
    listener:open(self:open_connection())
    listener:ping()
    if not drain(listener) then
        error("Redis sends invalidations faster than they can be read", 0)
    end
end

-- Brings the cache up to date, or throws.
---@private
function Driver:synchronize()
    local listener = self.listener
    if listener.connection and listener.now() >= listener.next_ping_at then
        -- The probe goes on to serve for commands, which saves a connection.
        local probe = self:open_connection()
        self:replace_idle(probe)
        listener:check_server(probe)
        if listener.has_moved then
            listener:close()
        else
            listener:ping()
        end
    end
    if not (listener.connection and drain(listener)) then
        self:reconnect()
    end
end

function Driver:poll()
    local listener = self.listener
    self:reset_if_forked()
    -- An invalidation runs the cache's `on_evict`, which may call `get` and so come here again.
    if self.is_polling or self.is_stopped then
        return
    elseif not listener.connection and listener.now() < listener.retry_at then
        return
    end
    self.is_polling = true
    local ok, err = pcall(self.synchronize, self)
    self.is_polling = false
    if not ok then
        self:replace_idle(nil)
        listener:fail(err)
    end
end

-- Takes the idle connection, unless it is so old that a failover could have gone unnoticed for `max_silence`.
-- That happens when no server check has replaced it, as in a program that only writes.
---@private
---@return lru.RedisConnection?
function Driver:take_idle()
    local idle = self.idle
    self.idle = nil
    if idle and self.listener.now() >= idle.started_at + self.listener.max_silence then
        idle:close()
        return nil
    end
    return idle
end

---@param commands lru.RedisCommand[]
---@return any[] replies
function Driver:execute(commands)
    self:reset_if_forked()
    local idle = self:take_idle()
    local connection = idle or self:open_connection()
    local ok, result = pcall(connection.pipeline, connection, commands)
    if not ok then
        connection:close()
        -- Redis may have closed the connection while it was idle. All our commands are safe to repeat.
        if idle and result ~= "timeout" then
            return self:execute(commands)
        end
        error(result, 0)
    end
    -- An error reply, such as READONLY, may mean that this server is no longer the master.
    if self.is_stopped or Connection.first_error(result) then
        connection:close()
    else
        self:replace_idle(connection)
    end
    return result
end

function Driver:stop()
    self:reset_if_forked()
    self.is_stopped = true
    self.listener:close()
    self:replace_idle(nil)
end

return Driver
