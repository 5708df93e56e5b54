-- The local copies that a handle with `local_size` keeps.
-- Each cache has several large shards, so that on LuaJIT its hits take no lock.

local shared, shdict = require "lru.shared", require "lru.shdict"
local support = require "spec.support"

local AT_ONCE = 1e-9

-- Opens one cache four ways: with local copies, without them, as a dict, and with hits that make an entry expire.
local function open(options)
    options = options or {}
    options.max_bytes, options.shards, options.local_size = "2m", 2, 10
    local near, other, dict = shared.open("name", options), shared.open "name", shdict.open "name"
    local slider = shared.open("name", { ttl = AT_ONCE, sliding = true })
    shared.remove "name"
    return near, other, dict, slider
end

local function warm(near)
    for _ = 1, 3 do
        assert.equal(near:get "k", near:get "k")
    end
end

describe("a local copy", function()
    it("is not served after any change of its entry", function()
        local near, other, dict, slider = open()
        local changes = {
            { function() other:set("k", "new") end, "new" },
            { function() other:set("k", ("new"):rep(50)) end, ("new"):rep(50) },
            { function() other:set("k", ("new"):rep(5e4)) end, ("new"):rep(5e4) },
            { function() other:delete "k" end },
            { function() other:take "k" end },
            { function() other:clear() end },
            { function() other:touch("k", AT_ONCE) end },
            { function() slider:get "k" end },
            { function() slider:fetch("k", error) end },
            { function() dict:flush_all() end },
        }
        for index, change in ipairs(changes) do
            other:set("k", "old")
            warm(near)
            change[1]()
            assert.same({ index, change[2] }, { index, near:get "k" })
        end
    end)

    it("is not served past its deadline", function()
        local near, other = open()
        other:put("k", {}, 0.3)
        for _ = 1, 3 do
            near:get "k"
        end
        repeat until not other:has "k"
        assert.is_nil(near:get "k")
    end)

    it("extends its entry's deadline on each hit if the TTL is sliding", function()
        local near, other = open { ttl = 1000, sliding = true }
        other:set("k", {})
        warm(near)
        for _ = 1, 3 do
            other:touch("k", 10)
            warm(near)
            assert.is_true(other:ttl "k" > 500)
        end
    end)

    it("counts each hit in the statistics of every handle", function()
        local near, other = open()
        other:set("k", {})
        for _ = 1, 500 do
            near:get "k"
        end
        assert.equal(500, other:stats().hits)
        other:reset_stats()
        assert.equal(0, near:stats().hits)
    end)

    it("protects its entry from eviction while it is used, however few entries fit", function()
        local near, other = open { max_size = 16 }
        other:set("k", {})
        for key = 1, 500 do
            assert.same({}, near:get "k")
            other:set(key, true)
        end
    end)

    it("still promotes its entry when the cache has reads but no writes", function()
        local near, other = open { max_size = 400 }
        other:set("k", {})
        support.fill(other, 300)
        warm(near)
        for key = 1, 300 do
            near:get "k"
            other:get(key)
        end
        for key = 1001, 1250 do
            other:set(key, true)
        end
        assert.is_true(other:has "k")
    end)
end)

describe("a handle's local copies", function()
    -- A table that is served from a copy is the same object each time.
    local function count_copies(cache, tables)
        local count = 0
        for key = #tables, 1, -1 do
            if not rawequal(tables[key], cache:get(key)) then
                break
            end
            count = count + 1
        end
        return count
    end

    local function read_pages(cache, count)
        local tables = {}
        for key = 1, count do
            cache:set(key, { ("p"):rep(1000) })
            tables[key] = cache:get(key)
        end
        return tables
    end

    it("take no more than local_bytes", function()
        for _, local_bytes in ipairs { 10240, "10k" } do
            local cache = support.shared { local_size = 100, local_bytes = local_bytes }
            assert.equal(10, count_copies(cache, read_pages(cache, 30)))
        end
        support.refuses("local_bytes must be", support.shared, { local_size = 1, local_bytes = 0 })
        support.refuses("local_bytes must be", support.shared, { local_size = 1, local_bytes = "lots" })
    end)

    it("exclude a value that is larger than local_bytes", function()
        local cache = support.shared { local_size = 100, local_bytes = 500 }
        assert.equal(0, count_copies(cache, read_pages(cache, 1)))
        cache:set("text", ("t"):rep(501))
        assert.equal(("t"):rep(501), cache:get "text")
    end)

    it("take no more than max_bytes by default, and are dropped by clear", function()
        local cache = support.shared { max_bytes = 5e4, local_size = 1000 }
        local tables
        support.apart(function() tables = setmetatable(read_pages(cache, 200), { __mode = "v" }) end)
        assert.equal(49, support.count(tables))
        cache:clear()
        support.collect()
        assert.equal(0, support.count(tables))
    end)

    it("include a stale value that fetch serves, until its entry changes", function()
        local cache = support.shared { local_size = 10, stale = 600, error_ttl = 600 }
        local function fetch_stale()
            local value, err, is_stale = cache:fetch("k", function() return nil, "down" end)
            assert.same({ "down", true }, { err, is_stale })
            return value
        end
        for version = 1, 2 do
            cache:put("k", { version }, AT_ONCE)
            local first = fetch_stale()
            assert.same({ version }, first)
            for _ = 1, 5 do
                assert.is_true(rawequal(first, fetch_stale()))
                assert.is_nil(cache:get "k")
            end
        end
    end)

    it("are not served after their shards have merged and the entry has changed", function()
        for _ = 1, 10 do
            local near, other = open()
            other:set("k", "old")
            warm(near)
            other:set("large", ("v"):rep(1.2e6))
            other:set("k", "new")
            assert.same({ 1, "new" }, { other:stats().shards, near:get "k" })
        end
    end)
end)
