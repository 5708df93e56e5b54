local probe = require "probe"
local support = require "spec.support"

local PRELUDE = [[
    require "spec.support.setup"
    local lru, support = require "lru", require "spec.support"
]]

local FILL = PRELUDE .. [[
    caches = {}
    support.variants(function(name, new)
        caches[name] = support.fill(new { max_size = 50, ttl = 3600 }, 120)
        assert(caches[name]:get(120) == 1200 and caches[name]:pairs()())
    end)
]]

-- Runs a program in one new state after another. Nothing may be left of them.
local function check_leaves_nothing(source, times)
    for _ = 1, 5 do
        probe.run_in_states(source)
    end
    collectgarbage()
    local before = probe.heap_bytes()
    for _ = 1, times do
        probe.run_in_states(source)
    end
    assert.is_true(probe.heap_bytes() - before < 16384)
end

describe("a Lua state", function()
    it("can be opened, filled and closed again and again", function()
        check_leaves_nothing(FILL, support.scaled(100, 1000, 10))
    end)

    it("on each of several threads has caches of its own", function()
        probe.run_in_states(FILL .. [[
            local cache = caches["arc, registry"]
            for step = 1, 20000 do
                cache:set("key " .. step % 70, step)
                assert(cache:get("key " .. step % 70) == step)
            end
        ]], 8)
    end)

    it("may make a cache in a finalizer while it closes", function()
        local path = os.tmpname()
        check_leaves_nothing(PRELUDE .. ([[
            last_words = support.object { __gc = function()
                local file = io.open(%q, "w")
                file:write(support.fill(lru.new(500), 500):get(7))
                file:close()
            end }
        ]]):format(path), 20)
        local file = assert(io.open(path))
        assert.equal("70", file:read "*a")
        file:close()
        os.remove(path)
    end)

    it("refuses new entries in a finalizer that runs after the module's own", function()
        local path = os.tmpname()
        check_leaves_nothing(([[
            local function finalize()
                local file = io.open(%q, "w")
                file:write(#cache, " ", select(2, pcall(cache.set, require "lru".new(1), 1, 1)))
                file:close()
            end
            elder = newproxy and newproxy(true) or setmetatable({}, { __gc = finalize })
            getmetatable(elder).__gc = finalize
        ]]):format(path) .. PRELUDE .. "cache = support.fill(lru.new(9), 9)", 20)
        local file = assert(io.open(path))
        assert.matches("^0 .*the Lua state is closing", file:read "*a")
        file:close()
        os.remove(path)
    end)

    it("may first load the module in a coroutine that then dies", function()
        probe.run_in_states [[
            coroutine.wrap(function() require "spec.support.setup" end)()
            local support = require "spec.support"
            support.collect()
            support.apart(function() support.fill(require "lru".new(100), 100) end)
            assert(support.fill(require "lru".new(100), 200):get(200) == 2000)
        ]]
    end)

    it("survives a finalizer that throws at any point of loading the module", function()
        local point, failures, reached = 0, 0, true
        while reached do
            point = point + 1
            local _, outcome = pcall(probe.run_in_states, ([[
                local open, countdown = package.loadlib(os.getenv "LRU_LIBRARY", "luaopen_lru_core"), math.huge
                local function litter()
                    local function finalize()
                        countdown = countdown - 1
                        assert(countdown ~= 0, "from a finalizer")
                        return countdown > 0 and litter()
                    end
                    local object = newproxy and newproxy(true) or setmetatable({}, { __gc = finalize })
                    getmetatable(object).__gc = finalize
                end
                if _VERSION < "Lua 5.4" then
                    collectgarbage("setpause", 0)
                    collectgarbage("setstepmul", 1e5)
                end
                litter()
                collectgarbage()
                countdown = %d
                local loaded, err = pcall(open)
                local reached = countdown <= 0
                countdown = -1
                assert(loaded or err:find "from a finalizer", err)
                assert(_VERSION >= "Lua 5.4" or collectgarbage("setpause", 200) == 0)
                local cache = require "lru".new(1)
                cache:set("k", "v")
                error(("outcome %%s %%s %%s"):format(cache:get "k", tostring(reached), tostring(loaded)))
            ]]):format(point))
            assert.matches("outcome v", outcome)
            reached = outcome:find "v true"
            failures = failures + (outcome:find "false$" and 1 or 0)
        end
        assert.equal(support.rethrows_from_finalizers(), failures > 0)
    end)

    it("keeps its collector stopped, or running, when the module loads", function()
        for _, request in ipairs { "stop", "restart" } do
            probe.run_in_states(([[
                local request = %q
                collectgarbage(request)
                require "lru"
                local witness = setmetatable({ {} }, { __mode = "v" })
                for index = 1, 2e4 do
                    witness.litter = { index }
                end
                assert((witness[1] ~= nil) == (request == "stop"), request)
            ]]):format(request))
        end
    end)

    it("without the debug library is not fooled by a forged metatable", function()
        probe.run_in_states("debug, package.loaded.debug = nil, nil" .. PRELUDE .. [[
            local cache, impostor = support.fill(lru.new(5), 9), io.stdout
            getmetatable(impostor).__metatable = getmetatable(cache)
            support.refuses("self must be a cache", cache.get, impostor, 1)
            support.refuses("self must be a cache", cache.set, impostor, 1, 1)
            assert(cache:get(9) == 90)
        ]])
    end)

    it("may have globals of its own, named like the standard libraries", function()
        for _, owned in ipairs { "true", "{}", "{ status = error, getmetatable = error, tobit = error }" } do
            probe.run_in_states(([[
                for _, name in ipairs { "debug", "jit", "bit", "ffi", "coroutine", "ngx", "core" } do
                    _G[name] = %s
                end
                for _, module in ipairs { "lru", "lru.resty" } do
                    local cache = require(module).new(1)
                    cache:set("key", "value")
                    assert(cache:get "key" == "value")
                end
            ]]):format(owned))
        end
    end)

    it("keeps the clock that lru.resty found when it loaded", function()
        probe.run_in_states [[
            local time = 1000
            ngx = { now = function() return time end }
            local resty = require "lru.resty"
            ngx.now = function() return 5 end
            local cache = resty.new(1)
            cache:set("key", "value", 5)
            assert(cache:get "key" == "value")
            time = time + 60
            assert(cache:get "key" == nil)
        ]]
    end)

    it("is not fooled by metatables that claim to be equal", function()
        probe.run_in_states(PRELUDE .. [[
            local cache, impostor, all_equal = lru.new(5), io.stdout, { __eq = function() return true end }
            setmetatable(getmetatable(cache), all_equal)
            setmetatable(getmetatable(impostor), all_equal)
            support.refuses("self must be a cache", cache.get, impostor, 1)
        ]])
    end)

    it("may require the module again", function()
        local old = support.fill(require "lru".new(5), 5)
        for _ = 1, 3 do
            for name in pairs(package.loaded) do
                if name:find "^lru" then
                    package.loaded[name] = nil
                end
            end
            support.collect()
            local new = support.fill(require "lru".new(5), 9)
            assert.same({ 90, 90, 10 }, { new:get(9), old.get(new, 9), old:get(1) })
        end
    end)

    it("may hold another mlua module, whose registry slots are interleaved with the cache's", function()
        local hold, random = require "neighbour", support.random(2)
        local cache, held = require "lru".new(math.huge), {}
        for step = 1, 3000 do
            local index = random(200)
            if held[index] then
                support.check(-index, held[index]:release(), "the neighbour's value")
            end
            held[index] = not held[index] and hold(-index)
            cache:set(step, step)
            if random(300) == 1 then
                cache:resize(random(40))
                cache:resize(math.huge)
                for key, value in cache:pairs() do
                    support.check(key, value, "the cache's value")
                end
            end
        end
        support.refuses("self must be a cache", cache.get, hold(1), 1)
    end)
end)
