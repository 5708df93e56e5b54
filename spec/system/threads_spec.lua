-- A shared cache among threads alone. `make cross` runs this too, with a probe that can do nothing else.

local probe = require "probe"
local shared, shdict = require "lru.shared", require "lru.shdict"

local THREADS, ROUNDS = 4, 2000

local WORKER = ([[
    require "spec.support.setup"
    local cache = require "lru.shared".open("threads", { local_size = 10 })
    local dict = require "lru.shdict".open "threads"
    for round = 1, %d do
        local number = cache:incr("by incr", 1, 0)
        local written = cache:update("by update", function(old) return { count = old and old.count + 1 or 1 } end)
        for _ = 1, 3 do
            assert(cache:get "by update".count >= written.count, "a stale value")
        end
        assert(dict:rpush("list", number))
        cache:set("text", string.char(65 + number %% 26):rep(round %% 50 == 0 and 1e5 or number %% 300 + 1))
        local text = cache:get "text"
        assert(text == text:sub(1, 1):rep(#text), "a torn value")
    end
]]):format(ROUNDS)

describe("threads", function()
    it("lose no increment or list element, and read no torn or stale value", function()
        local cache, dict = shared.open("threads", { max_bytes = "4m", shards = 2 }), shdict.open "threads"
        probe.run_in_states(WORKER, THREADS)
        shared.remove "threads"
        local all, sum = THREADS * ROUNDS, 0
        assert.same({ all, all, all }, { cache:get "by incr", cache:get "by update".count, (dict:llen "list") })
        for _ = 1, all do
            sum = sum + dict:lpop "list"
        end
        assert.equal(all * (all + 1) / 2, sum)
    end)
end)
