-- A TCP proxy in front of Redis on loopback, which injects network faults and failovers.
--
-- Usage: lua proxy.lua PORT REDIS_PORT CONTROL_PORT
--
-- It takes orders as HTTP requests on the control port:
--
--     /FAULT/COUNT    Lets COUNT bytes of the next invalidation through, and then applies the fault to that
--                     connection. "split" and "delay" pause it, "stall" pauses it for ever, and "cut" closes it.
--     /done           Tells whether that fault has been applied.
--     /route/PORT     Sends new connections to another Redis, and leaves the present ones as they are.
--                     A failover behind DNS or a load balancer looks like this.

local socket = require "socket"

local HOST = "127.0.0.1"
local PAUSE_SECONDS = { split = 0.002, delay = 0.12, stall = math.huge }
local INVALIDATION_START = "*3\r\n$7\r\nmessage"

local front = assert(socket.bind(HOST, arg[1]))
local control = assert(socket.bind(HOST, arg[3]))
local redis_port = arg[2]

-- One stream for each direction of a connection, under the socket that it reads from. A stream has the socket
-- that it writes `to`, the bytes that it has `buffered`, and the time at which its pause ends.
local streams = {}
-- The fault that has been ordered and not yet applied.
local fault

local function disconnect(from)
    local to = streams[from].to
    streams[from] = nil
    streams[to] = nil
    from:close()
    to:close()
end

local function accept()
    local client = assert(front:accept())
    local redis = socket.connect(HOST, redis_port)
    if not redis then
        client:close()
        return
    end
    for from, to in pairs { [client] = redis, [redis] = client } do
        from:settimeout(0)
        from:setoption("tcp-nodelay", true)
        streams[from] = { to = to, buffered = "", resumes_at = 0 }
    end
end

local function take_order()
    local client = assert(control:accept())
    local name, number = (client:receive() or ""):match "GET /(%l+)/(%d+)"
    if name == "route" then
        redis_port = number
    elseif name then
        fault = { name = name, offset = tonumber(number) }
    end
    client:receive()
    client:send("HTTP/1.0 200 OK\r\n\r\n" .. tostring(not fault))
    client:close()
end

local function read(from)
    local stream = streams[from]
    local full, err, partial = from:receive(65536)
    local is_closed = err == "closed"
    stream.buffered = stream.buffered .. (full or partial)
    local start = fault and stream.buffered:find(INVALIDATION_START, 1, true)
    if start then
        stream.to:send(stream.buffered:sub(1, start + fault.offset - 1))
        stream.buffered = stream.buffered:sub(start + fault.offset)
        stream.resumes_at = socket.gettime() + (PAUSE_SECONDS[fault.name] or 0)
        is_closed = is_closed or fault.name == "cut"
        fault = nil
    end
    if is_closed then
        disconnect(from)
    end
end

while true do
    local sockets = { front, control }
    for from, stream in pairs(streams) do
        sockets[#sockets + 1] = from
        if #stream.buffered > 0 and socket.gettime() >= stream.resumes_at then
            stream.to:send(stream.buffered)
            stream.buffered = ""
        end
    end
    for _, readable in ipairs((socket.select(sockets, nil, 0.002))) do
        if readable == front then
            accept()
        elseif readable == control then
            take_order()
        elseif streams[readable] then
            read(readable)
        end
    end
end
