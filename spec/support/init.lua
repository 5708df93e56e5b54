-- What the specs share.

local lru = require "lru"

local M = { policies = { "lru", "2q", "arc", "s3fifo", "auto" } }

local has_ffi, ffi = pcall(require, "ffi")
M.ffi = jit and has_ffi and ffi or nil
M.unpack = table.unpack or unpack
M.load = loadstring or load

-- How much of something to do: the second amount under `make soak`, and the third under valgrind.
function M.scaled(quick, soak, slow)
    return os.getenv "LRU_SOAK" and soak or os.getenv "LRU_SLOW" and slow or quick
end

-- The longest forms run on one runtime for each binding.
M.is_main_runtime = os.getenv "LRU_MODE" == "luajit" or os.getenv "LRU_MODE" == "lua5.4"

-- Other runs take a sample of the policies and anchors.
M.runs_every_variant = os.getenv "LRU_SOAK" ~= nil or (M.is_main_runtime and not os.getenv "LRU_SLOW")

function M.pack(...)
    return { n = select("#", ...), ... }
end

-- Calls `define(name, new)` for every policy and anchor; `new` takes the other options.
-- In a sample LRU, which has fast paths of its own, keeps both anchors, and the other policies take them in turn.
function M.variants(define)
    local both = { "registry", "cache" }
    for index, policy in ipairs(M.policies) do
        for _, anchor in ipairs((M.runs_every_variant or policy == "lru") and both or { both[2 - index % 2] }) do
            define(policy .. ", " .. anchor, function(options)
                options.policy, options.anchor = policy, anchor
                return lru.new(options)
            end, policy, anchor)
        end
    end
end

-- A new shared cache that no name keeps alive.
function M.shared(options)
    local shared = require "lru.shared"
    options.max_bytes = options.max_bytes or 1e5
    local cache = shared.open("nameless", options)
    shared.remove "nameless"
    return cache
end

-- So many handles on a new shared cache that no name keeps alive.
function M.shared_handles(count, options)
    local shared = require "lru.shared"
    local handles = {}
    options.max_bytes = options.max_bytes or 1e5
    for index = 1, count do
        handles[index] = shared.open("nameless", options)
    end
    shared.remove "nameless"
    return handles
end

-- Calls `define(name, new)` for an ordinary and for a shared cache under each policy, or under each of `policies`.
function M.both_kinds(define, policies)
    for _, policy in ipairs(policies or M.runs_every_variant and M.policies or { "lru" }) do
        for kind, new in pairs { ordinary = lru.new, shared = M.shared } do
            define(kind .. ", " .. policy, function(options)
                options.policy = policy
                return new(options)
            end)
        end
    end
end

-- The same numbers on every runtime: `random(n)` is from 1 to n.
function M.random(seed)
    local state = seed * 7919 % 2147483646 + 1
    return function(n)
        state = state * 48271 % 2147483647
        return math.floor(state / 8) % n + 1
    end
end

function M.clock(start)
    local clock = { now = start or 0, reads = 0 }
    function clock.read()
        clock.reads = clock.reads + 1
        return clock.now
    end
    return clock
end

-- An `on_evict`, and a function that gives what it has heard since it was last asked.
function M.listener()
    local heard = {}
    return function(key, value, reason)
        heard[#heard + 1] = ("%s=%s %s"):format(tostring(key), tostring(value), reason)
    end, function()
        local all = table.concat(heard, ", ")
        heard = {}
        return all
    end
end

-- Writes each key from 1 to `count` with ten times itself.
function M.fill(cache, count)
    for key = 1, count do
        cache:set(key, 10 * key)
    end
    return cache
end

function M.keys(cache)
    local keys = {}
    for key in cache:pairs() do
        keys[#keys + 1] = key
    end
    return keys
end

function M.count(map)
    local count = 0
    for _ in pairs(map) do
        count = count + 1
    end
    return count
end

function M.collect()
    -- A trace keeps the objects alive that it took for constants.
    if jit then
        jit.flush()
    end
    -- Each cycle may run a finalizer that frees more for the next.
    for _ = 1, 3 do
        collectgarbage()
    end
    -- LuaJIT only halves its string buffer in each cycle, so one long string takes many cycles to leave no trace.
    repeat
        local kilobytes = collectgarbage "count"
        collectgarbage()
    until collectgarbage "count" > kilobytes - 1
end

-- Sets the collector to its most eager, or back to its usual pace.
function M.collect_eagerly(eager, generational)
    local pause, minor_multiplier = eager and 0 or 200, eager and 1 or 20
    if _VERSION >= "Lua 5.5" then
        collectgarbage("param", "pause", pause)
        collectgarbage("param", "minormul", minor_multiplier)
    else
        collectgarbage("setpause", pause)
        collectgarbage("setstepmul", eager and 800 or 200)
    end
    if generational then
        collectgarbage(eager and "generational" or "incremental", eager and minor_multiplier or 0)
    end
    M.collect()
    collectgarbage "step"
end

-- Runs `make` on a stack that is then thrown away, so that no stale slot keeps its objects alive.
function M.apart(make)
    assert(coroutine.resume(coroutine.create(make)))
    M.collect()
end

-- An object with these metamethods, of a type whose `__gc` and `__len` this runtime honours.
function M.object(metamethods)
    if not newproxy then
        return setmetatable({}, metamethods)
    end
    local object = newproxy(true)
    for name, metamethod in pairs(metamethods) do
        getmetatable(object)[name] = metamethod
    end
    return object
end

-- Whether a finalizer's error comes out of the call that ran it, rather than becoming a warning.
function M.rethrows_from_finalizers()
    assert(coroutine.resume(coroutine.create(function()
        collectgarbage "stop"
        M.object { __gc = function() error "this finalizer is meant to throw" end }
    end)))
    local is_quiet = pcall(collectgarbage)
    collectgarbage "restart"
    return not is_quiet
end

-- Runs `work` as `pcall` does, with no compiled code, which runs no hooks.
function M.interpreted(work)
    local was_compiling = jit and jit.status()
    if was_compiling then
        jit.off()
        jit.flush()
    end
    local ok, err = pcall(work)
    if was_compiling then
        jit.on()
    end
    return ok, err
end

-- What a program prints in a new process of this runtime, after the shell command `before`.
function M.output_of(source, before)
    local path = os.tmpname()
    local file = assert(io.open(path, "w"))
    file:write(source)
    file:close()
    local pipe = assert(io.popen(("%s; exec $LRU_RUNTIME %s"):format(before or ":", path)))
    local output = pipe:read "*a"
    pipe:close()
    os.remove(path)
    return output
end

-- Whether the result of `pcall` is a success, or an error that the module meant to raise.
function M.is_orderly(ok, message)
    return ok or (type(message) == "string" and not message:find "internal error")
end

-- Checks that `call` raises a string that holds `words`.
function M.refuses(words, call, ...)
    local ok, message = pcall(call, ...)
    if ok or type(message) ~= "string" or not message:find(words, 1, true) then
        error(("expected an error with %q, got %s"):format(words, ok and "none" or tostring(message)), 2)
    end
end

-- `assert.equal` for loops that run millions of times.
function M.check(expected, actual, what)
    if expected ~= actual then
        error(("%s: expected %s, got %s"):format(what, tostring(expected), tostring(actual)), 2)
    end
end

-- Keys of every kind, all different.
function M.assorted_keys()
    local keys = { 1, 2, 0, -1, 0.5, 2 ^ 53, math.huge, "1", "", "a\0b", "a\0c", ("k"):rep(40), ("k"):rep(41),
        ("k"):rep(300), true, false, {}, {}, print, function() end, coroutine.create(function() end), io.stdout }
    if M.ffi then
        keys[#keys + 1] = M.ffi.new("int64_t", 1)
        keys[#keys + 1] = M.ffi.new("int64_t", 1)
        keys[#keys + 1] = M.ffi.new "void *"
    end
    return keys
end

return M
