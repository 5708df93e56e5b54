local Nginx = require "spec.support.nginx"
local shell = require "spec.support.shell"

for name, start in pairs {
    ["one worker's cache"] = function() return Nginx.start("loading", 1) end,
    ["a shared cache"] = function() return Nginx.start("loading", 3, "{ shared = true }") end,
} do
    describe("fetch in nginx, with " .. name, function()
        local nginx

        setup(function() nginx = start() end)
        teardown(function() nginx:stop "exited on signal 9" end)

        it("makes one load for 200 requests, whether it succeeds or fails", function()
            for round, case in ipairs { { "key=a", "loaded nil" }, { "key=b&err=down", "nil down" } } do
                local answers = {}
                for index = 1, 200 do
                    answers[index] = nginx:send(("/crowd?%s&waits=%d"):format(case[1], 199 * round))
                end
                for _, answer in ipairs(answers) do
                    assert.equal(case[2], (answer()))
                end
                assert.equal(tostring(round), nginx:get "/loads")
            end
        end)

        -- The cache's load_timeout is longer than a request may take.
        it("takes over at once from a loader that exits or is killed", function()
            for index, key in ipairs { "exit", "thread", name == "a shared cache" and "worker" or nil } do
                nginx:get("/lose?key=" .. key)
                assert.equal(key:upper() .. " " .. 2 * index, nginx:get("/recover?key=" .. key))
            end
            assert.equal("THREAD 2", nginx:get "/kill_and_recover")
        end)

        it("has those who wait take over from a loader whose client hangs up", function()
            local client, answers = assert(require "socket".connect("127.0.0.1", nginx.port)), {}
            client:send "GET /hold?key=abandoned HTTP/1.0\r\n\r\n"
            nginx:wait_for("/is_held?key=abandoned", "true")
            for index = 1, 12 do
                answers[index] = nginx:send "/recover?key=abandoned"
            end
            nginx:wait_for("/waits", "12")
            client:close()
            for _, answer in ipairs(answers) do
                assert.matches("^ABANDONED", (answer()))
            end
        end)

        it("loads for itself where it cannot yield", function()
            assert.equal("FILTER GSUB", nginx:get "/no_yield")
        end)

        it("leaves no timer behind that would wake the request later", function()
            assert.equal("GO ON slow", nginx:get "/go_on")
        end)

        it("keeps the failure of a loader that could not yield from other callers", function()
            assert.equal("2 AWAITED LATER", nginx:get "/fail_in_filter")
        end)

        it("waits for a loader that has replaced ngx.ctx", function()
            assert.equal("CTX 1", nginx:get "/replace_ctx")
        end)

        it("reloads in a timer with background = true", function()
            assert.equal("old timer", nginx:get "/reload_in_timer")
        end)

        -- The log must stay empty, and nginx warns of every sleep that is shorter than a millisecond.
        it("gives up after a wait_timeout that is no whole number of milliseconds", function()
            assert.equal("timeout", nginx:get "/time_out")
        end)
    end)
end

describe("a shared cache in nginx", function()
    local nginx

    setup(function() nginx = Nginx.start("loading", 2, "{ shared = true, bytes = 2 ^ 23 }") end)
    teardown(function() nginx:stop() end)

    local function count()
        local number, worker = nginx:get "/count":match "(%d+) (%d+)"
        return tonumber(number), worker
    end

    -- Waits until only the new workers are left.
    local function reload(generation, bytes)
        local old = nginx:workers()
        nginx:reload(("{ shared = true, generation = %d, bytes = %d }"):format(generation, bytes))
        for worker in old:gmatch "%d+" do
            shell.wait_until("a worker has gone", function() return not shell.try("test -e /proc/%s", worker) end)
        end
        assert.equal(tostring(generation), nginx:get "/generation")
    end

    local function mappings_of(bytes)
        local found = 0
        for first, last in shell.read(("/proc/%s/maps"):format(nginx.pid)):gmatch "(%x+)%-(%x+) rw%-s" do
            found = found + (tonumber(last, 16) - tonumber(first, 16) == bytes and 1 or 0)
        end
        return found
    end

    it("is one for all workers, and keeps its entries through a reload", function()
        local expected, workers = 0, {}
        shell.wait_until("both workers have counted", function()
            local number, worker = count()
            expected, workers[worker] = expected + 1, true
            assert.equal(expected, number)
            return next(workers, (next(workers)))
        end)
        reload(1, 1 << 23)
        assert.same({ expected + 1, 2 }, { (count()), mappings_of(1 << 23) })
    end)

    it("has new workers wait for a load that began before a reload", function()
        local loaded = nginx:send "/hold?key=reloaded"
        nginx:wait_for("/is_held?key=reloaded", "true")
        nginx:reload "{ shared = true, generation = 9, bytes = 2 ^ 23 }"
        nginx:wait_for("/generation", "9")
        local waited = nginx:send "/recover?key=reloaded"
        nginx:wait_for("/waits", "1")
        nginx:get "/release?key=reloaded"
        assert.same({ "held", "held 1" }, { loaded(), (waited()) })
    end)

    it("has new workers take over from a request that ends in an old worker", function()
        local lost = nginx:send "/hold_and_exit?key=lost"
        nginx:wait_for("/is_held?key=lost", "true")
        nginx:reload "{ shared = true, generation = 10, bytes = 2 ^ 23 }"
        nginx:wait_for("/generation", "10")
        nginx:get "/release?key=lost"
        lost()
        assert.matches("^LOST", nginx:get "/recover?key=lost")
    end)

    it("is made anew by a reload with another size, which frees the old memory", function()
        reload(2, 1 << 22)
        assert.same({ 1, 0, 2 }, { (count()), mappings_of(1 << 23), mappings_of(1 << 22) })
    end)

    it("can be joined in a worker, but not made", function()
        assert.equal("true", nginx:get "/join")
        assert.matches("open it in init_by_lua", nginx:get "/open_new")
    end)
end)
