-- `lru.resty`, alone and side by side with lua-resty-lrucache.

local resty = require "lru.resty"
local support = require "spec.support"
local pack = support.pack

local clock = support.clock(1000)

local function with_nginx(make)
    _G.ngx = { now = clock.read }
    local made = make()
    _G.ngx = nil
    return made
end

local function new(...)
    local arguments = pack(...)
    clock.now = 1000
    return with_nginx(function()
        return resty.new(support.unpack(arguments, 1, arguments.n))
    end)
end

describe("lru.resty", function()
    it("returns a value, a stale value and flags", function()
        local cache = new(2, 0.5)
        assert.same({ n = 0 }, pack(cache:set("k", "v", "5", 7)))
        clock.now = 1005
        assert.same({ n = 3, "v", nil, 7 }, pack(cache:get "k"))
        clock.now = 1005.001
        assert.same({ n = 3, nil, "v", 7 }, pack(cache:get "k"))
        assert.same({ n = 1 }, pack(cache:get "absent"))
    end)

    it("evicts in exact LRU order, and promotes an expired entry", function()
        local cache = new(2)
        cache:set("stale", 1, 0)
        cache:set("live", 2)
        assert.equal(1, (cache:get "stale"))
        cache:get "live"
        clock.now = 2000
        cache:get "stale"
        cache:set("new", 3)
        assert.same({ "new", "stale" }, cache:get_keys())
    end)

    it("stores a nil value as an entry, and evicts a false key", function()
        local cache = new(2)
        cache:set(false, "v")
        cache:set("nothing", nil)
        assert.same({ n = 1 }, pack(cache:get "nothing"))
        assert.same({ 2, 2 }, { cache:count(), cache:capacity() })
        cache:set("third", 3)
        assert.is_nil(cache:get(false))
        assert.same({ true, false }, { cache:delete "nothing", cache:delete "nothing" })
    end)

    it("fills a given table with keys, and ends it with a nil", function()
        local cache, res = support.fill(new(5), 3), { "a", "b", "c", "d" }
        assert.is_true(rawequal(res, cache:get_keys(2, res)))
        assert.same({ 3, 2, nil, "d" }, res)
        cache:flush_all()
        assert.same({}, cache:get_keys(0))
    end)

    it("refuses a size below 1 with a message", function()
        assert.same({ n = 2, nil, "size too small" }, pack(resty.new(0)))
    end)

    it("has its methods as fields, and takes assigned fields", function()
        local cache = new(1)
        cache.name = "mine"
        resty.set(cache, "k", "v")
        assert.same({ "mine", "v" }, { cache.name, (resty.get(cache, "k")) })
    end)

    it("keeps time outside nginx", function()
        local cache = resty.new(2)
        cache:set("over", 1, -1e6)
        cache:set("live", 2, 3600)
        assert.same({ n = 3, nil, 1, 0 }, pack(cache:get "over"))
        assert.equal(2, (cache:get "live"))
    end)

    if support.ffi then
        it("agrees with resty.lrucache on random programs", function()
            local reference = with_nginx(function() return require "resty.lrucache" end)
            -- The reference never evicts a false key.
            local keys = { 1, 2, 3, 0.5, "a", "a\0", "", ("k"):rep(50), true, {}, print }
            local values = { 1, "text", false, {}, n = 5 }
            local ttls = { 0, 1, 2.5, "2", -1, -5000, false, 0 / 0, math.huge, n = 11 }
            -- What the reference makes of infinite flags depends on the processor.
            local flags = { 0, 1, 2.9, -1, "3", 2 ^ 31, 2 ^ 32 + 5, 0 / 0, jit.arch == "x64" and math.huge, n = 11 }
            local counts = { 0, 1, 2.5, 100, false, n = 6 }
            for seed = 1, support.scaled(40, 2000, 2) do
                local random = support.random(seed)
                local function any(choices)
                    return choices[random(choices.n or #choices)]
                end
                local size = any { 1, 2, 2.5, 3, 8 }
                local ours, theirs = new(size), reference.new(size)
                local function both(method, ...)
                    local expected, actual = pack(theirs[method](theirs, ...)), pack(ours[method](ours, ...))
                    support.check(expected.n, actual.n, method)
                    if method == "get_keys" then
                        expected, actual = pack(support.unpack(expected[1])), pack(support.unpack(actual[1]))
                    end
                    for index = 1, math.max(expected.n, actual.n) do
                        support.check(expected[index], actual[index], method .. ", seed " .. seed)
                    end
                end
                for _ = 1, 500 do
                    local action, key = random(40), any(keys)
                    clock.now = clock.now + any { 0, 0, 0.5 }
                    if action <= 20 then
                        both("get", key)
                    end
                    if action > 10 and action <= 32 then
                        both("set", key, any(values), any(ttls), any(flags))
                    elseif action > 32 then
                        both(action == 40 and "flush_all" or "delete", key)
                    end
                    both("get_keys", any(counts))
                    both "count"
                    both "capacity"
                end
            end
        end)
    end
end)
