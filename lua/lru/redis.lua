-- A near cache: local copies of values in Redis, which are dropped when anyone changes the key there.
--
-- A round trip to Redis costs far more than a cache hit, but a copy with a plain TTL is out of date for as long as
-- that TTL. So a listener subscribes to Redis's client tracking, and deletes each key that changes. Reads go through
-- `cache:fetch`, which does not store a value if its key was deleted during the load. The price is one more
-- connection for each process, on which Redis reports every write under the prefix. docs/redis.md is the manual.
--
-- This file has the public methods. The rest is in redis/, where each file uses only those below it:
--
--     blocking.lua, nginx.lua    the drivers, which run the listener and the commands in one kind of host
--     nginx_pool.lua             connections in nginx, through its pool and around it
--     listener.lua               applies invalidations, and decides when the cache can be trusted; start here
--     connection.lua             commands and replies on the socket of the user's client
--     parser.lua                 turns the listener's input into events

local Connection = require "lru.redis.connection"
local Listener = require "lru.redis.listener"
local native = require "lru.native"

local core = native.core
-- Errors from `core.fail` then point at the caller's line, and not at this file.
core.hide_file_in_errors()

---@class lru.RedisOptions
---@field cache lru.Cache|lru.Shared The cache that holds the copies. Nothing else may use it.
---@field connect fun(): any, any Returns a connected client, or nil and an error.
---@field prefix? string Only keys that start with this are cached.
---@field encode? fun(value: any): string Turns a value into the string that Redis stores.
---@field decode? fun(text: string): any Turns that string back into a value.
---@field max_silence? number The most seconds by which a read may be out of date. The default is 3.
---@field clock? fun(): number The clock that measures `max_silence`, in seconds.

-- The part of a near cache that depends on the host.
---@class lru.RedisDriver
---@field poll fun(self: any) Keeps the listener going. It is called before each read.
---@field execute fun(self: any, commands: lru.RedisCommand[]): any[] Returns the replies, or throws if it gets none.
---@field stop fun(self: any) Stops the listener for good.

---@class lru.Redis
---@field package cache lru.Cache It may also be a shared cache.
---@field package prefix string
---@field package encode? fun(value: any): string
---@field package decode? fun(text: string): any
---@field package listener lru.RedisListener
---@field package driver lru.RedisDriver
---@field package max_ttl number The cache's own `ttl`, in seconds. It is infinite if the cache has none.
---@field package is_closed boolean
local NearCache = {}
NearCache.__index = NearCache

local type = type
local fail = core.fail

-- What PTTL answers for a key that does not expire.
local NO_EXPIRY = -1

local OPTION_TYPES = {
    cache = "userdata",
    connect = "function",
    prefix = "string",
    encode = "function",
    decode = "function",
    max_silence = "number",
    clock = "function",
}

---@param options any
local function check_options(options)
    if type(options) ~= "table" then
        fail "lru.redis.new takes a table of options"
    end
    for name, value in pairs(options) do
        if not OPTION_TYPES[name] then
            fail(("unknown option %q; the options are cache, connect, prefix, encode, decode, max_silence and clock")
                :format(tostring(name)))
        elseif value and type(value) ~= OPTION_TYPES[name] then
            local expected = name == "cache" and "cache" or OPTION_TYPES[name]
            fail(("%s must be a %s, got %s"):format(name, expected, type(value)))
        end
    end
    local max_silence = options.max_silence
    if not (options.cache and options.connect) then
        fail "cache and connect are required"
    elseif getmetatable(options.cache) ~= core.metatable and not core.shared.handles[options.cache] then
        fail "cache must be a cache, got userdata"
    elseif max_silence and not (max_silence > 0 and max_silence < math.huge) then
        fail "max_silence must be a finite number above 0"
    end
end

-- Turns a key into the string that Redis knows it by. The cache must use the same string, because invalidations do.
---@param key any
---@return string
local function normalize_key(key)
    if type(key) == "string" then
        return key
    elseif type(key) ~= "number" or key ~= key then
        fail("key must be a string or a number, got " .. (key ~= key and "NaN" or type(key)))
    end
    local is_integer = key % 1 == 0 and key >= -2 ^ 63 and key < 2 ^ 63
    return is_integer and ("%d"):format(key) or tostring(key)
end

-- Runs commands in one round trip. Returns their replies, or nil and the first error.
---@param near lru.Redis
---@param commands lru.RedisCommand[]
---@return any[]? replies
---@return any err
local function request(near, commands)
    local ok, result = pcall(near.driver.execute, near.driver, commands)
    if not ok then
        return nil, result
    end
    local err = Connection.first_error(result)
    if err then
        return nil, err
    end
    return result
end

-- The loader for `fetch`. It reads a key from Redis, with the time for which a copy may be kept.
---@param key string
---@param near lru.Redis
---@return any value
---@return any err
---@return number? ttl
local function load_key(key, near)
    local now = near.listener.now
    local started_at = now()
    local replies, err = request(near, { { "PTTL", key }, { "GET", key } })
    if not replies then
        return nil, err
    end
    local ttl_ms = replies[1]
    local value = replies[2] or nil
    if value and near.decode then
        value = near.decode(value)
    end
    if ttl_ms == NO_EXPIRY then
        return value, nil, near.max_ttl
    end
    -- Redis may report an expiry late, so the copy expires by itself. For a key that was created between the
    -- two commands, PTTL is negative, and so the value is not stored.
    local elapsed = now() - started_at
    return value, nil, math.min(near.max_ttl, ttl_ms / 1000 - elapsed)
end

-- Runs a command that changes a key, and drops the copy. A command that fails may still have taken effect.
---@param near lru.Redis
---@param key string
---@param command lru.RedisCommand
---@return boolean? ok
---@return any err
local function write_key(near, key, command)
    local replies, err = request(near, { command })
    near.cache:delete(key)
    if not replies then
        return nil, err
    end
    return true
end

-- Starts the listener. Outside nginx it also applies the invalidations that have arrived. `get` does both too.
---@return boolean? ok
---@return any err Why the listener does not work.
function NearCache:listen()
    self.driver:poll()
    local err = self.is_closed and "closed" or self.listener.err
    if err then
        return nil, err
    end
    return true
end

-- Returns the value of a key, from the cache if that is safe and otherwise from Redis.
---@param key string|number
---@return any value It is nil if Redis has no such key.
---@return any err
function NearCache:get(key)
    key = normalize_key(key)
    self.driver:poll()
    local value, err
    if not self.is_closed and self.listener:is_trusted() and key:sub(1, #self.prefix) == self.prefix then
        value, err = self.cache:fetch(key, load_key, self)
    else
        value, err = load_key(key, self)
    end
    return value, err
end

-- Writes a key in Redis, and drops its copy.
---@param key string|number
---@param value any A nil value deletes the key.
---@param ttl? number Seconds until the key expires in Redis.
---@return boolean? ok
---@return any err
function NearCache:set(key, value, ttl)
    key = normalize_key(key)
    if ttl and not (type(ttl) == "number" and ttl > 0) then
        fail("ttl must be a number above 0, got " .. tostring(ttl))
    elseif type(value) == "nil" then
        return write_key(self, key, { "DEL", key })
    elseif self.encode then
        value = self.encode(value)
    end
    if type(value) ~= "string" then
        fail(("value must be a string%s, got %s"):format(self.encode and " once encoded" or "", type(value)))
    elseif ttl and ttl < math.huge then
        return write_key(self, key, { "SET", key, value, "PX", ("%.0f"):format(math.ceil(ttl * 1000)) })
    end
    return write_key(self, key, { "SET", key, value })
end

-- Deletes a key in Redis, and drops its copy.
---@param key string|number
---@return boolean? ok
---@return any err
function NearCache:delete(key)
    key = normalize_key(key)
    return write_key(self, key, { "DEL", key })
end

-- Stops the listener and closes the connections. Later calls go straight to Redis.
function NearCache:close()
    self.is_closed = true
    self.driver:stop()
end

-- Makes a near cache. It connects to Redis when it is first used.
---@param options lru.RedisOptions
---@return lru.Redis
local function new(options)
    check_options(options)
    local cache = options.cache
    -- A copy must not outlast its key, so this turns off `sliding` and `stale`. It returns the cache's `ttl`.
    local max_ttl = (core.shared.handles[cache] and core.shared or core).loads.enforce_deadlines(cache)
    local near = setmetatable({
        cache = cache,
        prefix = options.prefix or "",
        encode = options.encode,
        decode = options.decode,
        listener = Listener.new(options, options.clock or core.now),
        max_ttl = max_ttl,
        is_closed = false,
    }, NearCache)
    local ngx = native.host "ngx"
    local Driver = require(ngx and ngx.timer and "lru.redis.nginx" or "lru.redis.blocking")
    near.driver = Driver.new(near.listener, options.connect, near)
    return near
end

return { new = new }
