-- For nginx_sharing_spec.lua: the same calls on nginx's dict and on ours.

local ours, original = require "lru.shdict".open("ours", 2 ^ 20), ngx.shared.original

local KEYS = { "a", "b", "c", "d", 5, true, "", ("k"):rep(65535), ("k"):rep(65536) }
local VALUES = { "text", "", ("v"):rep(5000), 1, 2.5, true, false, {} }
local TTLS = { 0, 0.0001, 0.002, 0.0035, 60 }
local WRITES = { "set", "safe_set", "add", "safe_add", "replace" }
local LISTS = { "lpush", "rpush", "rpush", "lpop", "rpop", "llen" }
local OTHERS = { "get", "get", "delete", "get_stale", "ttl", "expire" }

local function describe(...)
    local words = { select("#", ...) }
    for index = 1, words[1] do
        local result = select(index, ...)
        if type(result) == "table" then
            table.sort(result)
            result = table.concat(result, ",")
        end
        words[index + 1] = tostring(result):gsub("^.-%.lua:%d+: ", "")
    end
    return table.concat(words, " ")
end

local function pick(choices)
    return choices[math.random(#choices + 1)]
end

local function next_call()
    local key, kind = pick(KEYS), math.random(18)
    if math.random(100) == 1 then
        return { "flush_all", count = 0 }
    elseif kind > 12 then
        -- The original's message for a key of the wrong type names the caller's variable.
        local name = LISTS[kind - 12]
        return { name, key ~= true and key or nil, pick(VALUES), count = name:find "push" and 2 or 1 }
    elseif kind <= 4 then
        return { WRITES[math.random(#WRITES)], key, pick(VALUES), pick(math.random(20) == 1 and { -1 } or TTLS),
            pick { 0, 7, -1, 2 ^ 31 - 1 } }
    elseif kind <= 6 then
        return { "incr", key, pick { 1, "2", 0.5 } or 3, pick { 10, "20", "x" },
            pick(math.random(2) == 1 and TTLS or {}) }
    end
    return { OTHERS[kind - 6], key, kind == 12 and pick(TTLS) or nil }
end

-- nginx drops expired entries at moments of its own, so a call that could see one is not compared.
local SEES_EXPIRED = { get_stale = true, ttl = true, expire = true }

-- In the millisecond of a deadline nginx finds an entry, but its sweeping may have taken it.
local function let_time_pass()
    local started = ngx.now()
    repeat
        ngx.sleep(0.001)
    until ngx.now() - started > 0.0045
end

local function run(query)
    math.randomseed(tonumber(query.seed))
    for _, dict in ipairs { ours, original } do
        dict:flush_all()
        dict:flush_expired()
    end
    for step = 1, 600 do
        local call = next_call()
        if step % 60 == 0 then
            let_time_pass()
        end
        if not (SEES_EXPIRED[call[1]] and (ours:ttl(call[2]) or 0) < 0) then
            local expected = describe(pcall(original[call[1]], original, unpack(call, 2, 1 + (call.count or 4))))
            local actual = describe(pcall(ours[call[1]], ours, unpack(call, 2, 1 + (call.count or 4))))
            if expected ~= actual then
                return ("step %d, %s: %.99s, not %.99s"):format(step, call[1], actual, expected)
            end
        end
    end
    ngx.sleep(0.01)
    return describe(original:get_keys(), original:capacity()) == describe(ours:get_keys(), ours:capacity()) and "agreed"
end

-- Whether an entry outlasts 5,000 writes, in each dict, if this call is made on it all the while.
local function is_a_use(query)
    local calls = {
        get_stale = {}, add = { 1 }, incr = { 1 }, llen = {}, lpop = {}, lpush = { 1 }, ttl = {}, expire = { 0 },
    }
    local answers = {}
    for index, dict in ipairs { original, ours } do
        dict:set("watched", "text")
        for number = 1, 5000 do
            dict:set(number, ("v"):rep(400))
            dict[query.call](dict, "watched", unpack(calls[query.call]))
        end
        answers[index] = tostring(dict:get "watched" == "text")
        dict:delete "watched"
    end
    return table.concat(answers, " ")
end

-- A new dict as large as nginx's `large`, which is emptied. Without a master process a request may make one.
local function large_pair()
    local theirs = ngx.shared.large
    theirs:flush_all()
    theirs:flush_expired()
    require "lru.shared".remove "large"
    return require "lru.shdict".open("large", theirs:capacity()), theirs
end

-- A random program with large values and long lists. It stays under half of the memory, so neither dict may evict.
local function run_large(query)
    math.randomseed(tonumber(query.seed))
    local dict, theirs = large_pair()
    for step = 1, 300 do
        local key, kind = pick { "a", "b", "c" } or "d", math.random(10)
        local name, value, count = LISTS[math.random(#LISTS)], nil, 1
        if kind <= 3 then
            name = WRITES[math.random(#WRITES)]
            value = ("%4d"):format(step):rep(math.random(step * 600))
        elseif kind <= 5 then
            name = math.random(4) == 1 and "delete" or "get"
        elseif name ~= "llen" then
            value = name:find "push" and ("%4d"):format(step):rep(math.random(100)) or nil
            count = (theirs:llen(key) or 0) < 2000 and math.random(400) or 1
        end
        local arguments = { key, value }
        for _ = 1, count do
            local expected = describe(theirs[name](theirs, unpack(arguments)))
            local actual = describe(dict[name](dict, unpack(arguments)))
            if expected ~= actual then
                return ("step %d, %s: %.99s, not %.99s"):format(step, name, actual, expected)
            end
        end
    end
    return require "lru.shared".open "large":stats().shards == 1 and "agreed"
end

-- How many items a queue holds in our dict, as a share of what it holds in nginx's.
local function queue_share(query)
    local item, lengths = ("j"):rep(tonumber(query.size)), {}
    for index, dict in ipairs { large_pair() } do
        repeat until not dict:rpush("queue", item)
        lengths[index] = dict:llen "queue"
    end
    return lengths[1] / lengths[2]
end

-- The share of our dict that is free after a rate limiter has filled it with counters that have since expired.
local function free_share()
    for client = 1, 30000 do
        assert(ours:incr("client " .. client, 1, 0, 0.01))
    end
    ngx.sleep(0.03)
    return ours:free_space() / ours:capacity()
end

return { run = run, run_large = run_large, queue_share = queue_share, free_share = free_share, is_a_use = is_a_use }
