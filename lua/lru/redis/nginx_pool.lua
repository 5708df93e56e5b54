-- Gets connections from the user's `connect` in nginx, either through nginx's connection pool or around it.
--
-- In nginx, `connect` usually returns an idle connection from a pool. That suits commands, but not the listener:
--
--   * A server check has to learn where the address leads now, and a pooled connection shows where it once led.
--   * The listener would hold one of the pool's `pool_size` slots for ever.
--
-- Only the arguments of the client's `connect` method choose the pool, and the user's code passes those. So this
-- module wraps that method in lua-resty-redis, once in each worker. In a coroutine that is inside `open_dedicated`,
-- the wrapper names a private pool, to which we never return a connection. Any other call passes through unchanged.
--
-- Commands have a problem of their own. After a failover behind one address, the pool still holds connections to
-- the old server, and traffic keeps them alive. Lua cannot tell pooled connections apart, nor when the last old one
-- has gone. So a pooled connection is treated according to what the listener knows:
--
--   * It has only ever seen one server. The connection is used as it is, at no extra cost.
--   * It has seen a second server. The request also asks for the server's ID, in the same round trip. If that is
--     not the listener's server, the connection is closed, and the request is repeated on another.
--   * It has had no successful server check for `max_silence`. The connection is closed unused.

local Connection = require "lru.redis.connection"

---@class lru.RedisNginxPool
---@field private listener lru.RedisListener
---@field private connect fun(): any, any The user's `connect`.
---@field private is_prepared boolean Whether `prepare` has succeeded.
---@field private first_server_id string? The server to which the pool led when the listener first started.
---@field private has_failed_over boolean Whether the listener has ever been on another server than that.
---@field private is_verifying boolean It is false once the listener has stopped, and no longer follows the server.
local Pool = {}
Pool.__index = Pool

-- How many unsuitable pooled connections one call closes before it gives up. It only guards against an endless
-- loop, so it is far above nginx's default pool size of 30.
local MAX_DISCARDS = 1000

-- The coroutines that are inside `open_dedicated`. A coroutine's value is false at first, and true once the wrapper
-- has redirected a call of its to the private pool. So only nil means that a coroutine is not inside.
---@type table<any, boolean?>
local dedicated_threads = setmetatable({}, { __mode = "k" })

-- The client classes whose `connect` method has been wrapped.
---@type table<table, boolean?>
local is_wrapped = setmetatable({}, { __mode = "k" })

-- Copies the user's options for a connection, but names a private pool with no limit.
---@param options any
---@param address string
---@return table
local function with_private_pool(options, address)
    local copy = {}
    for name, value in pairs(type(options) == "table" and options or {}) do
        copy[name] = value
    end
    -- The user's `connect` may itself pool a connection, such as one to Sentinel. So the private pools must keep
    -- apart whatever the user's pools do.
    copy.pool = ("lru.redis %s %s"):format(address, copy.pool or "")
    copy.pool_size = nil
    copy.backlog = nil
    return copy
end

-- Wraps the `connect` method of a client's class, as the top of this file describes.
---@param client table
local function wrap_connect_method(client)
    local class = (getmetatable(client) or {}).__index
    if type(class) ~= "table" or is_wrapped[class] then
        return
    end
    is_wrapped[class] = true
    local original = class.connect
    class.connect = function(self, ...)
        local thread = coroutine.running()
        if dedicated_threads[thread] == nil then
            return original(self, ...)
        end
        dedicated_threads[thread] = true
        local host, port, options = ...
        if tonumber(port) then
            return original(self, host, port, with_private_pool(options, host .. ":" .. port))
        end
        -- A Unix socket has no port, so its options may come second.
        return original(self, host, with_private_pool(options or port, host))
    end
end

-- Returns whether a connection came from a pool.
---@param connection lru.RedisConnection
---@return boolean
local function is_reused(connection)
    return connection.is_cosocket and (connection.client:get_reused_times() or 0) > 0
end

-- Returns a connection to nginx's pool, or closes it if it cannot go there.
---@param connection lru.RedisConnection
local function release(connection)
    if not (connection.is_cosocket and connection.client:set_keepalive()) then
        connection:close()
    end
end

---@param listener lru.RedisListener
---@param connect fun(): any, any
---@return lru.RedisNginxPool
function Pool.new(listener, connect)
    return setmetatable({
        listener = listener,
        connect = connect,
        is_prepared = false,
        has_failed_over = false,
        is_verifying = true,
    }, Pool)
end

---@private
---@return lru.RedisConnection
function Pool:open_connection()
    return Connection.open(self.connect, self.listener.now())
end

-- Borrows one ordinary connection, to learn which class the user's clients have and where the pool leads.
---@private
function Pool:prepare()
    local connection = self:open_connection()
    if not connection.is_cosocket then
        connection:close()
        error("in nginx, connect must return a client of lua-resty-redis", 0)
    end
    wrap_connect_method(connection.client)
    self.first_server_id = connection:server_id()
    release(connection)
    self.is_prepared = true
end

-- Makes a new connection that does not count against the user's pool. The caller must close it, and never pool it.
---@return lru.RedisConnection
function Pool:open_dedicated()
    if not self.is_prepared then
        self:prepare()
    end
    local thread = coroutine.running()
    for _ = 1, MAX_DISCARDS do
        dedicated_threads[thread] = false
        local ok, result = pcall(self.open_connection, self)
        local was_redirected = dedicated_threads[thread]
        dedicated_threads[thread] = nil
        if not ok then
            error(result, 0)
        elseif was_redirected or not is_reused(result) then
            return result
        end
        -- The user's code went around the wrapper, for example by connecting in another coroutine.
        -- The only other way to get a new connection is to empty the pool.
        result:close()
    end
    error("connect returns only pooled connections, and the listener needs a new one", 0)
end

-- Runs commands on one connection, and then releases or closes it.
---@private
---@param connection lru.RedisConnection
---@param commands lru.RedisCommand[]
---@return any[]? replies It is nil if the connection may lead to an earlier server.
function Pool:try_execute(connection, commands)
    -- This is the listener's server. It is false or nil if the connection need not or cannot be checked against that.
    local expected_id = self.is_verifying and is_reused(connection) and self.listener.server_id
    if expected_id and not self.listener:has_recent_check() then
        connection:close()
        return nil
    elseif expected_id and expected_id ~= self.first_server_id then
        self.has_failed_over = true
    end

    local must_verify = expected_id and self.has_failed_over
    local batch = must_verify and { Connection.SERVER_INFO, (unpack or table.unpack)(commands) } or commands
    local ok, result = pcall(connection.pipeline, connection, batch)
    if not ok then
        connection:close()
        error(result, 0)
    elseif must_verify and Connection.parse_server_id(table.remove(result, 1)) ~= expected_id then
        connection:close()
        return nil
    end

    -- An error reply, such as READONLY, may mean that this server is no longer the master.
    if Connection.first_error(result) then
        connection:close()
    else
        release(connection)
    end
    return result
end

-- Runs commands on a connection from the user's pool, and returns their replies.
---@param commands lru.RedisCommand[] They must be safe to repeat.
---@return any[] replies
function Pool:execute(commands)
    for _ = 1, MAX_DISCARDS do
        local replies = self:try_execute(self:open_connection(), commands)
        if replies then
            return replies
        end
    end
    error("connect returns only pooled connections, which may lead to an earlier server", 0)
end

-- From now on, pooled connections are used without regard to the listener.
function Pool:stop_verifying()
    self.is_verifying = false
end

return Pool
