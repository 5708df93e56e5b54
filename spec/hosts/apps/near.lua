-- An nginx application around one near cache, for the specs of lru.redis. Each function at the end is a URL.
--
-- Its settings:
--
--     port, path      where Redis listens: a TCP port, or a Unix socket
--     sentinel        the port of a Sentinel, which is then asked for the master's port
--     user            the ACL user to log in as
--     pool            the options for the client's `connect`
--     in_coroutine    whether to connect inside another coroutine
--     shared          whether the cache is shared between the workers
--     manual_clock    whether `max_silence` is measured by a clock that only /set_clock moves
--     timeout_ms      the timeout of the client
--     max_silence     as in lru.redis.new

local cjson = require "cjson"

-- The default is long, so that a busy machine does not cause errors.
local TIMEOUT_MS = settings.timeout_ms or 10000

local cache = settings.shared and require "lru.shared".open("near", { max_bytes = 1e6 }) or require "lru".new(100)
local gate = ngx.shared.original
local manual_time = 0
local connections_made = 0
local refusals = 0
local refusal_reason

local function connect_to(port)
    local client = require "nginx.redis":new()
    client:set_timeout(TIMEOUT_MS)
    local ok, err
    if settings.path then
        ok, err = client:connect("unix:" .. settings.path, settings.pool)
    else
        ok, err = client:connect("127.0.0.1", port, settings.pool)
    end
    if ok and client:get_reused_times() == 0 then
        connections_made = connections_made + 1
    end
    return ok and client, err
end

local function connect()
    if refusal_reason then
        refusals = refusals + 1
        return nil, refusal_reason
    end
    local port = settings.port
    if settings.sentinel then
        local sentinel = assert(connect_to(settings.sentinel))
        port = tonumber(assert(sentinel:sentinel("get-master-addr-by-name", "main"))[2])
        sentinel:set_keepalive()
    end
    local client, err = connect_to(port)
    if client and settings.user then
        assert(client:auth(settings.user, "secret"))
    end
    return client, err
end

-- While the gate is closed, a load stops here, after it has read from Redis and before it stores.
local function decode(text)
    while gate:get "closed" do
        gate:set("reached", true)
        ngx.sleep(0.005)
    end
    return cjson.decode(text)
end

local near = require "lru.redis".new {
    cache = cache,
    connect = settings.in_coroutine and function() return coroutine.wrap(connect)() end or connect,
    encode = cjson.encode,
    decode = decode,
    max_silence = settings.max_silence or 1,
    clock = settings.manual_clock and function() return manual_time end,
}

local app = {}

function app.get(query)
    local value, err = near:get(tonumber(query.key) or query.key)
    return err and "error" or value
end

function app.set(query)
    return (near:set(query.key, query.value))
end

function app.listen()
    local _, err = near:listen()
    return err
end

function app.has(query)
    return cache:has(query.key)
end

-- Tells whether a repeated read is served from the cache.
function app.is_hit(query)
    near:get(query.key)
    local hits = cache:stats().hits
    near:get(query.key)
    return cache:stats().hits > hits
end

-- Closes or opens the gate, and tells whether a load has reached it.
function app.gate(query)
    return gate:set("closed", query.closed) and gate:get "reached"
end

-- Lets the collector take the near cache.
function app.drop()
    near = nil
    return collectgarbage()
end

function app.set_clock(query)
    manual_time = tonumber(query.now)
    return manual_time
end

-- Makes `connect` fail from now on, with the given reason.
function app.refuse_connections(query)
    refusal_reason = query.reason
    refusals = 0
    return refusal_reason
end

function app.refusals()
    return refusals
end

-- Takes several connections at once and pools them all. Returns how many of them came from the pool.
function app.fill_pool(query)
    local clients = {}
    local reused = 0
    for index = 1, tonumber(query.count) do
        clients[index] = assert(connect())
        -- The round trip makes sure that a proxy has connected onwards.
        assert(clients[index]:echo "hello")
        reused = reused + math.min(1, clients[index]:get_reused_times())
    end
    for _, client in ipairs(clients) do
        assert(client:set_keepalive())
    end
    connections_made = 0
    return reused
end

-- Returns how many new connections have been made since /fill_pool.
function app.connections_made()
    return connections_made
end

-- Starts the listener while nginx runs as many timers as it may, so that the listener's timer is dropped.
function app.crowd_out_timer()
    for _ = 1, 256 do
        ngx.timer.at(0, function() ngx.sleep(0.3) end)
    end
    ngx.sleep(0.05)
    return near:listen()
end

-- Tries three times to start the listener while nginx has as many pending timers as it may. Returns the error.
function app.fill_timer_queue()
    repeat until not ngx.timer.at(0.001, function() end)
    near:listen()
    near:listen()
    return app.listen()
end

-- Blocks the worker while about 50 KB of invalidations arrive, followed by that of the key.
-- Returns how many turns of the event loop pass before the key leaves the cache.
function app.turns_behind_flood(query)
    local redis_cli = ("redis-cli -h 127.0.0.1 -p %d "):format(settings.port)
    local flood = [[EVAL "for n = 1, 500 do redis.call('SET', string.rep('x', 90) .. n, 1) end" 0]]
    -- Once PING is answered, Redis has sent everything that the earlier commands caused.
    local pipe = io.popen(redis_cli .. flood .. ";" .. redis_cli .. "DEL " .. query.key .. ";" .. redis_cli .. "PING")
    assert(pipe:read "*a":find "PONG")
    pipe:close()
    local turns = 0
    while cache:has(query.key) do
        ngx.sleep(0.001)
        turns = turns + 1
    end
    return turns
end

return app
