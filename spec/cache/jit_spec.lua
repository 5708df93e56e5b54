-- On LuaJIT, a loop that calls the most used methods must compile into a trace.

local lru = require "lru"
local resty = require "lru.resty"
local support = require "spec.support"

if not (require "lru.native".compiles and jit.status()) then
    return
end

local jit_util, vmdef = require "jit.util", require "jit.vmdef"
local module_folder = debug.getinfo(resty.new).source:match "^@(.*).resty%.lua$"

-- Runs a fresh loop around `body` on a warm cache. It must compile, with no trace that aborts in
-- the module or falls back to a C function.
local function check_compiles(cache, keys, body, value)
    local loop = assert(support.load([[
        local cache, keys = ...
        for step = 1, 3000 do
            local key = keys[step * step % 97 % #keys + 1]
            ]] .. body .. [[
        end]], "=loop"))
    for step = 1, 200 do
        cache:set(keys[step % #keys + 1], value or "value")
    end

    local problems, loops, is_side_trace = {}, 0, false
    local function on_trace(what, trace, func, pc, code)
        if what == "start" then
            -- For this event, `code` is the parent trace.
            is_side_trace = code ~= nil
        elseif what == "abort" then
            -- Until the loop has compiled, a side trace can return into it and unroll it until the trace is too long.
            local is_unrolling = is_side_trace and loops == 0 and vmdef.traceerr[code] == "too many snapshots"
            local place = jit_util.funcinfo(func, pc).source or ""
            if place:find(module_folder, 1, true) and not is_unrolling then
                problems[#problems + 1] = place .. ": " .. vmdef.traceerr[code]
            end
        elseif what == "stop" then
            local link = jit_util.traceinfo(trace).linktype
            loops = loops + (link == "loop" and 1 or 0)
            problems[#problems + 1] = link == "stitch" and "a call to a C function" or nil
        end
    end
    -- Forget how hot the warm-up made each function. A finalizer would abort any trace being recorded.
    jit.flush()
    jit.opt.start "hotloop=56"
    collectgarbage "stop"
    jit.attach(on_trace, "trace")
    loop(cache, keys)
    collectgarbage "restart"
    jit.attach(on_trace)
    assert.same({}, problems)
    assert.is_true(loops > 0)
end

local function keys_of(make)
    local keys = {}
    for index = 1, 40 do
        keys[index] = make(index)
    end
    return keys
end

local key_kinds = {
    integer = keys_of(tonumber),
    float = keys_of(math.sqrt),
    string = keys_of(tostring),
    ["long string"] = keys_of(function(index) return ("x"):rep(100) .. index end),
    boolean = { true, false },
    table = keys_of(function() return {} end),
    ["function"] = keys_of(function(index) return function() return index end end),
    thread = keys_of(function() return coroutine.create(print) end),
    userdata = keys_of(function() return support.object {} end),
    cdata = keys_of(function(index) return support.ffi.new("int", index) end),
}

-- 32-bit x86 has too few for a write that reports its removals, and at times for `local_size`.
local has_registers = jit.arch ~= "x86"

local GET_OR_SET = [[if not cache:get(key) then cache:set(key, "value") end ]]

describe("a hot loop compiles", function()
    for kind, keys in pairs(key_kinds) do
        it("with " .. kind .. " keys", function()
            check_compiles(lru.new(10), keys, GET_OR_SET)
        end)
    end

    support.variants(function(name, new, policy)
        if os.getenv "LRU_SLOW" and policy ~= "lru" then
            return
        end
        it("with TTLs, sizes and callbacks (" .. name .. ")", function()
            local function nothing() end
            for _, options in ipairs { {}, { ttl = 60 }, { ttl = 60, clock = support.clock().read },
                { on_evict = nothing }, { max_bytes = 40 }, { max_bytes = 40, size_of = string.len } } do
                options.max_size = 10
                if has_registers or not options.on_evict then
                    check_compiles(new(options), key_kinds.string, GET_OR_SET)
                end
                if has_registers then
                    check_compiles(new(options), key_kinds.integer, [[cache:put(key, tostring(step % 7 + 10000), 30) ]])
                end
            end
        end)
    end)

    it("with the other hot methods", function()
        check_compiles(lru.new(10), key_kinds.string, "cache:get_or_set(key, tostring) ")
        check_compiles(lru.new(100), key_kinds.string, "cache:fetch(key, tostring, step) ")
        check_compiles(lru.new { max_size = 10, ttl = 60, sliding = true }, key_kinds.string, GET_OR_SET)
        check_compiles(lru.new(10), key_kinds.string,
            "if cache:has(key) then cache:peek(key) cache:delete(key) end cache:set(key, 1) ")
    end)

    -- A cache grows in powers of two, so one of 1,024 entries has no spare value slot when it is full.
    for _, capacity in ipairs { 1000, 1024 } do
        local function full_cache(options)
            options.max_size = capacity
            local cache = lru.new(options)
            for key = 1, capacity - #key_kinds.string do
                cache:set(tostring(-key), 0)
            end
            return cache
        end

        for _, body in ipairs {
            "cache:get(key)", "cache:peek(key)", "cache:has(key)", "cache:get_stale(key)", "cache:ttl(key)",
            "cache:count()", "cache:set(key, step)", "cache:set(step + 0.5, step)", "cache:put(key, step)",
            "cache:put(tostring(step), step, 60)", "cache:add(key, step)", "cache:add(tostring(step), step, 60)",
            "cache:incr(key, 1)", "cache:incr(tostring(step), 1, 0, 60)", "cache:touch(key)", "cache:touch(key, 60)",
            "cache:set(key, cache:take(key))", "cache:delete(key) cache:set(key, step)",
            "cache:get_or_set(tostring(step), tonumber)",
        } do
            if has_registers or not body:find "put" then
                it(("with %s in a full cache of %d"):format(body, capacity), function()
                    check_compiles(full_cache {}, key_kinds.string, body .. " ", 0)
                    check_compiles(full_cache { ttl = 60, clock = support.clock().read }, key_kinds.string,
                        body .. " ", 0)
                end)
            end
        end
    end

    it("with pairs, and needs no new trace for each loop", function()
        local cache, traces = support.fill(lru.new(100), 100), 0
        local function count_trace(what)
            traces = traces + (what == "stop" and 1 or 0)
        end
        jit.flush()
        jit.attach(count_trace, "trace")
        for _ = 1, 300 do
            support.keys(cache)
        end
        jit.attach(count_trace)
        assert(traces < 30, traces .. " traces")
    end)

    it("with strings and numbers in a shared cache and a dict", function()
        for _, keys in ipairs { key_kinds.string, key_kinds.float, key_kinds.boolean } do
            for _, body in ipairs { GET_OR_SET, "cache:put(key, step, 60) cache:incr(key, 1) cache:get(key) ",
                "cache:delete(key) cache:add(key, true) cache:peek(key) " } do
                check_compiles(support.shared { max_size = 10 }, keys, body)
            end
        end
        if has_registers then
            check_compiles(support.shared { local_size = 100 }, key_kinds.string, "cache:get(key) ")
        end
        local dict = require "lru.shdict".open("compiled", 1e5)
        check_compiles(dict, key_kinds.string, "cache:get(key) cache:set(key, step, 60, 1) cache:incr(key, 1) ")
        require "lru.shared".remove "compiled"
    end)

    it("with lru.resty", function()
        check_compiles(resty.new(10), key_kinds.string, "if not cache:get(key) then cache:set(key, 1, 60, 2) end ")
    end)
end)
