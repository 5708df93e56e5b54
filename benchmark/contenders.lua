-- The caches that are compared, behind one constructor. LUA_LRU is the path of lua-lru's lru.lua.

-- nginx's clock is a value that it updates between events, so this stand-in is nearly as cheap.
local time = 1e9
_G.ngx = _G.ngx or { now = function() return time end }
local now = _G.ngx.now

local lua_lru_path = os.getenv "LUA_LRU"

local function ours(options)
    return function(capacity, max_bytes, ttl)
        return require "lru".new { max_size = capacity, max_bytes = max_bytes, ttl = ttl, policy = options.policy,
            anchor = options.anchor, clock = ttl and not options.default_clock and now or nil }
    end
end

local function resty(module)
    return function(capacity)
        return require(module).new(capacity)
    end
end

local function shared(capacity)
    return require "lru.shared".open(tostring {}, { max_size = capacity, max_bytes = 1e6 + 1000 * capacity })
end

-- `ttl_in_set`: the TTL is the third argument of `set`. `peer`: it is someone else's.
local contenders = {
    ["lru"] = { new = ours {}, bytes = true, ttl = true },
    ["lru 2q"] = { new = ours { policy = "2q" } },
    ["lru arc"] = { new = ours { policy = "arc" } },
    ["lru s3fifo"] = { new = ours { policy = "s3fifo" } },
    ["lru auto"] = { new = ours { policy = "auto" } },
    ["lru anchor=cache"] = { new = ours { anchor = "cache" } },
    ["lru default clock"] = { new = ours { default_clock = true }, ttl = true },
    ["lru no TTL"] = { new = function(capacity) return require "lru".new(capacity) end, ttl = true },
    ["lru.shared"] = { new = shared },
    ["lru.resty"] = { new = resty "lru.resty", ttl = true, ttl_in_set = true },
    ["resty.lrucache"] = { new = resty "resty.lrucache", peer = true, ttl = true, ttl_in_set = true, luajit = true },
    ["pureffi"] = { new = resty "resty.lrucache.pureffi", peer = true, ttl = true, ttl_in_set = true, luajit = true },
    ["lua-lru"] = { peer = true, bytes = true, absent = not lua_lru_path or lua_lru_path == "" },
}

local lua_lru
contenders["lua-lru"].new = function(capacity, max_bytes)
    lua_lru = lua_lru or dofile(lua_lru_path)
    return lua_lru.new(capacity, max_bytes)
end

local M = { by_name = contenders }

-- Those of the names that can run on this runtime with these features.
function M.able(names, runtime, features)
    local able = {}
    for _, name in ipairs(names) do
        local contender = contenders[name] or {}
        local unable = contender.absent or (contender.luajit and runtime ~= "luajit")
            or (features.bytes and not contender.bytes) or (features.ttl and contenders[name] and not contender.ttl)
        able[#able + 1] = not unable and name or nil
    end
    return able
end

return M
