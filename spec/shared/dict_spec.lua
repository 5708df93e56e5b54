local shared, shdict = require "lru.shared", require "lru.shdict"
local support = require "spec.support"
local refuses = support.refuses

local function open(size, options)
    local dict = shdict.open("name", size, options)
    local cache = shared.open "name"
    shared.remove "name"
    return dict, cache
end

describe("a dict", function()
    it("works outside nginx", function()
        local dict = open(1e5)
        assert.same({ true, nil, false }, { dict:set("k", 1, 0, 7) })
        assert.same({ 3, 3, 7 }, { dict:incr("k", 2), dict:get "k" })
        assert.same({ false, "no memory", false }, { dict:set("k", ("x"):rep(1e5)) })
        refuses('bad "zone" argument', dict.get, "k")
    end)

    it("takes a policy and shards, and no other option", function()
        assert.matches("arc, shards: 3", tostring(select(2, open("1m", { policy = "arc", shards = 3 }))))
        refuses('unknown option "ttl"', open, "1m", { ttl = 1 })
        refuses("options must be a table", open, "1m", "arc")
    end)

    it("evicts for set but not for safe_set, and then has almost no free space", function()
        local dict, key = open "256k", 0
        assert.is_true(dict:free_space() > 0.95 * dict:capacity())
        repeat
            key = key + 1
        until not dict:safe_set(key, ("v"):rep(300))
        assert.same({ key - 1, true }, { #dict:get_keys(0), (dict:safe_set(1, ("w"):rep(300))) })
        assert.same({ true, nil, true }, { dict:set(key, ("v"):rep(300)) })
        assert.is_true(dict:free_space() < 0.02 * dict:capacity())
    end)

    it("expires entries for flush_all, revives one for expire, and evicts them by last use", function()
        local dict = open(1e5)
        dict:set("old", 1)
        dict:set("recent", 2)
        dict:flush_all()
        assert.same({ nil, 2, nil, true }, { dict:get "old", dict:get_stale "recent" })
        assert.same({ true, 1 }, { dict:expire("old", 0), dict:get "old" })
        local key = 0
        repeat
            key = key + 1
            if key == 100 then
                dict:get_stale "recent"
            end
        until select(3, dict:set(key, ("v"):rep(300)))
        assert.same({ nil, 2 }, { dict:get_stale "old", (dict:get_stale "recent") })
    end)

    it("counts expired entries as free space, and still serves them as stale", function()
        local dict = open(1e5)
        local empty = dict:free_space()
        for key = 1, 200 do
            dict:set(key, ("v"):rep(key))
            dict:rpush("list", key)
        end
        assert.is_true(dict:free_space() < 0.7 * empty)
        dict:flush_all()
        local free = dict:free_space()
        assert.same({ true, "v" }, { free > 0.97 * empty, (dict:get_stale(1)) })
        dict:flush_expired()
        assert.equal(free, dict:free_space())
    end)

    it("evicts no live entry while it is full of expired ones", function()
        local dict = open(1e5)
        local count = 0
        repeat
            count = count + 1
        until not dict:safe_set(count, ("v"):rep(100))
        dict:flush_all()
        -- This revives the entry that was used least recently, and leaves it at that end.
        assert(dict:expire(1, 0))
        for key = 1, count / 2 do
            assert.same({ true, nil, false }, { dict:set(-key, ("v"):rep(100)) })
        end
        assert.equal(("v"):rep(100), dict:get(1))
    end)

    it("gives safe_set the memory of deleted entries, whatever their size was", function()
        local dict = open(1e5)
        for _ = 1, 10 do
            local count = 0
            repeat
                count = count + 1
            until not dict:safe_set(count, 1)
            for key = 1, count, 5 do
                dict:delete(key)
            end
            assert(dict:safe_set("large", ("v"):rep(math.floor(0.7 * dict:free_space()))))
            dict:delete "large"
        end
    end)

    it("reuses the old value's memory for a value that grows, and evicts nothing for it", function()
        local dict = open(1e5)
        for key = 1, 200 do
            dict:set(key, 1)
        end
        dict:set("large", ("v"):rep(3e4))
        assert.same({ true, nil, false }, { dict:set("large", ("v"):rep(3e4 + dict:free_space() - 3000)) })
    end)
end)

describe("a list", function()
    it("pops elements from either end, and is removed with its last element", function()
        local dict, long = open(1e5), ("x"):rep(5000)
        assert.same({ 1, 2, 3 }, { dict:rpush("k", long), dict:lpush("k", ""), dict:rpush("k", 2.5) })
        assert.same({ 3, "", 2.5, long }, { dict:llen "k", dict:lpop "k", dict:rpop "k", dict:rpop "k" })
        assert.same({ 0, {}, nil }, { dict:llen "k", dict:get_keys(), dict:lpop "k" })
    end)

    it("cannot be used as a value, nor a value as a list", function()
        local dict, cache = open(1e5)
        dict:rpush("list", 1)
        dict:set("text", "twelve bytes")
        assert.same({ nil, "value is a list" }, { dict:get "list" })
        assert.same({ nil, "value not a list" }, { dict:lpop "text" })
        assert.same({ nil, "not a number" }, { dict:incr("list", 1) })
        assert.is_nil(cache:get "list")
        dict:set("list", "twelve bytes")
        dict:delete "list"
        dict:delete "text"
        assert.equal(0, cache:bytes())
    end)

    it("refuses an element that does not fit, and loses nothing", function()
        local dict, length = open(1e5), 0
        dict:set("other", 1)
        assert.same({ nil, "no memory" }, { dict:rpush("new", ("x"):rep(1e5)) })
        while dict:rpush("k", length) do
            length = length + 1
        end
        assert.same({ true, length, 0, 1 }, { length > 2500, dict:llen "k", dict:lpop "k", dict:get "other" })
        assert.equal(2, #dict:get_keys())
    end)
end)
