-- One connection to Redis, made from the client that the user's `connect` returned.
--
-- The two supported clients, lua-resty-redis and lua-redis, differ in how they pipeline commands and report
-- errors, and neither can read a part of a reply. Their sockets, however, work alike. So the client is used to
-- connect and log in, and this module then speaks the Redis protocol (RESP2) on its socket. The price is that
-- we depend on the field in which each client keeps that socket.
--
-- Every method throws when it fails, unless it says otherwise. The connection must then be closed.

---@alias lru.RedisCommand string[] The name of a command, followed by its arguments.

---@class lru.RedisConnection
---@field client any The user's client.
---@field is_cosocket boolean True for lua-resty-redis, whose socket yields to nginx. Other sockets block.
---@field started_at number The time at which `connect` was called.
---@field private socket any An nginx cosocket, or a socket of LuaSocket or LuaSec.
local Connection = {}
Connection.__index = Connection

-- The most bytes that one `receive` returns. This is the size of the largest TLS record.
local MAX_READ_BYTES = 16 * 1024

-- The longest timeout that nginx accepts, in milliseconds.
local MAX_TIMEOUT_MS = 2 ^ 31 - 1

-- The errors that mean that a socket timed out. LuaSec names the direction in which TLS was waiting.
---@type table<any, boolean?>
local IS_TIMEOUT = { timeout = true, wantread = true, wantwrite = true }

-- The command whose reply identifies the server. `Connection.parse_server_id` reads that reply.
Connection.SERVER_INFO = { "INFO", "server" }

-- Calls the user's `connect`, and wraps the client that it returns.
---@param connect fun(): any, any
---@param started_at number The present time.
---@return lru.RedisConnection
function Connection.open(connect, started_at)
    local client, err = connect()
    if not client then
        error(err or "connect gave no client", 0)
    end
    local is_cosocket = type(client) == "table" and client.set_keepalive ~= nil
    local socket
    if is_cosocket then
        -- `rawget` is needed because lua-resty-redis takes any unknown field for a command.
        socket = rawget(client, "_sock") or rawget(client, "sock")
    elseif type(client) == "table" and type(client.network) == "table" then
        socket = client.network.socket
    end
    if not socket then
        error("lru: connect must return a client of lua-resty-redis or lua-redis", 0)
    end
    local connection = { client = client, socket = socket, is_cosocket = is_cosocket, started_at = started_at }
    return setmetatable(connection, Connection)
end

-- Returns the result of a socket call, or throws its error.
---@param result any
---@param err any
---@return any
local function check_io(result, err)
    if not result then
        error(IS_TIMEOUT[err] and "timeout" or err, 0)
    end
    return result
end

-- Reads one whole reply. A null becomes false, and an error reply becomes `{ error = message }`.
---@param socket any
---@return any
local function read_reply(socket)
    local line = check_io(socket:receive "*l")
    local marker = line:sub(1, 1)
    local text = line:sub(2)
    local number = tonumber(text)
    if marker == "+" then
        return text
    elseif marker == "-" then
        return { error = text }
    elseif not number or not marker:find "[:$*]" then
        error("Redis sent something that is not a reply", 0)
    elseif marker == ":" then
        return number
    elseif number < 0 then
        return false
    elseif marker == "$" then
        local value = check_io(socket:receive(number))
        check_io(socket:receive(#"\r\n"))
        return value
    end
    local items = {}
    for index = 1, number do
        items[index] = read_reply(socket)
    end
    return items
end

-- Sends commands in one write, and does not wait for their replies.
---@param commands lru.RedisCommand[]
function Connection:send(commands)
    local parts = {}
    for _, command in ipairs(commands) do
        parts[#parts + 1] = "*" .. #command .. "\r\n"
        for _, word in ipairs(command) do
            parts[#parts + 1] = "$" .. #word .. "\r\n"
            parts[#parts + 1] = word
            parts[#parts + 1] = "\r\n"
        end
    end
    check_io(self.socket:send(table.concat(parts)))
end

-- Runs commands in one round trip, and returns their replies. An error reply is returned, not thrown.
---@param commands lru.RedisCommand[]
---@return any[] replies
function Connection:pipeline(commands)
    self:send(commands)
    local replies = {}
    for index = 1, #commands do
        replies[index] = read_reply(self.socket)
    end
    return replies
end

-- Returns the message of the first error among the replies of `pipeline`, if there is one.
---@param replies any[]
---@return string?
function Connection.first_error(replies)
    for _, reply in ipairs(replies) do
        if type(reply) == "table" and reply.error then
            return reply.error
        end
    end
    return nil
end

-- Runs one command, and returns its reply. An error reply is thrown.
---@param command lru.RedisCommand
---@return any
function Connection:call(command)
    local replies = self:pipeline { command }
    local err = Connection.first_error(replies)
    if err then
        error(err, 0)
    end
    return replies[1]
end

-- Finds the run ID in a reply to `SERVER_INFO`. Redis picks that ID at random each time that it starts.
---@param reply any
---@return string?
function Connection.parse_server_id(reply)
    return type(reply) == "string" and reply:match "run_id:(%x+)" or nil
end

-- Asks for the server's run ID. Returns nil if this user may not run INFO, or if the server lacks it.
---@return string?
function Connection:server_id()
    local replies = self:pipeline { Connection.SERVER_INFO }
    local err = Connection.first_error(replies)
    if err and not (err:find "NOPERM" or err:find "unknown command") then
        error(err, 0)
    end
    return Connection.parse_server_id(replies[1])
end

-- Waits up to `timeout` seconds for input, and returns the bytes that have arrived.
-- If none come, a blocking socket returns "" and a cosocket throws.
---@param timeout number
---@return string
function Connection:receive(timeout)
    local socket = self.socket
    if self.is_cosocket then
        socket:settimeout(math.min(math.ceil(timeout * 1000), MAX_TIMEOUT_MS))
        return check_io(socket:receiveany(MAX_READ_BYTES))
    end
    -- These sockets can only wait for an exact count. So wait for one byte, and take the rest without waiting.
    socket:settimeout(timeout)
    local first_byte, err = socket:receive(1)
    if IS_TIMEOUT[err] then
        return ""
    end
    check_io(first_byte, err)
    socket:settimeout(0)
    local full, _, partial = socket:receive(MAX_READ_BYTES, first_byte)
    return full or partial
end

-- Closes the connection. It never throws.
function Connection:close()
    local owner = self.is_cosocket and self.client or self.socket
    pcall(owner.close, owner)
end

-- Closes a forked child's copy of the connection, and leaves the parent's copy usable. It never throws.
function Connection:close_inherited()
    if self.socket.dohandshake then
        -- Closing a LuaSec socket sends a TLS alert, which would end the parent's session too. So its file
        -- descriptor is closed first, through a plain socket, and the alert goes nowhere.
        pcall(function()
            ---@diagnostic disable-next-line: unresolved-require
            local plain = require "socket".tcp()
            plain:setfd(self.socket:getfd())
            plain:close()
        end)
    end
    self:close()
end

return Connection
