-- The two Redis clients behind one interface. Every function throws when it fails.

---@class lru.RedisClient
---@field call fun(client: any, command: string, ...: any): any
---@field get_with_ttl fun(client: any, key: string): string?, number
---@field listen fun(client: any, seconds: number): table? The next message, if one comes in time.
---@field ping fun(client: any, seconds: number): table? Returns the next message, which may be an earlier one.
---@field pool? fun(client: any) Gives the connection to the host's pool.
---@field close fun(client: any)

---@param reply any
---@param err any
---@return any
local function checked(reply, err)
    if not reply then
        error(err, 0)
    end
    return reply
end

-- lua-resty-redis
---@type lru.RedisClient
local resty = {
    call = function(client, command, ...)
        return checked(client[command](client, ...))
    end,
    get_with_ttl = function(client, key)
        client:init_pipeline(2)
        client:pttl(key)
        client:get(key)
        local replies = checked(client:commit_pipeline())
        for _, reply in ipairs(replies) do
            checked(type(reply) ~= "table", type(reply) == "table" and reply[2])
        end
        return type(replies[2]) == "string" and replies[2] or nil, replies[1]
    end,
    listen = function(client, seconds)
        client:set_timeout(math.ceil(seconds * 1000))
        local message, err = client:read_reply()
        return err ~= "timeout" and checked(message, err) or nil
    end,
    ping = function(client, seconds)
        client:set_timeout(math.ceil(seconds * 1000))
        return checked(client:ping())
    end,
    pool = function(client)
        client:set_keepalive()
    end,
    close = function(client)
        client:close()
    end,
}

-- Redis ignores an empty line, so this only reads.
---@param client any
---@return any
local function next_reply(client)
    return (client:raw_cmd "")
end

-- lua-redis, over LuaSocket
---@type lru.RedisClient
local blocking = {
    call = function(client, command, ...)
        return client[command](client, ...)
    end,
    get_with_ttl = function(client, key)
        -- Its own `pipeline` throws on Lua 5.2 and later.
        local argument = "$" .. #key .. "\r\n" .. key
        local commands = "*2\r\n$4\r\nPTTL\r\n" .. argument .. "\r\n*2\r\n$3\r\nGET\r\n" .. argument
        local milliseconds = client:raw_cmd(commands)
        return next_reply(client), milliseconds
    end,
    listen = function(client, seconds)
        ---@diagnostic disable-next-line: unresolved-require
        local ready = require "socket".select({ client.network.socket }, nil, seconds)
        return ready[1] and next_reply(client) or nil
    end,
    ping = function(client, seconds)
        client.network.socket:settimeout(seconds)
        return client:raw_cmd "PING"
    end,
    close = function(client)
        client.network.socket:close()
    end,
}

---@param client any
---@return lru.RedisClient
return function(client)
    if type(client) ~= "table" or not (client.set_keepalive or client.network) then
        error("lru: connect must return a client of lua-resty-redis or lua-redis", 0)
    end
    return client.set_keepalive and resty or blocking
end
