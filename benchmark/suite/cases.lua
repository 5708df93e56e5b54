-- What the suite measures. A case compares its `subject` with the fastest peer, or with `against`.

local cases = {}

local function add(name, case)
    case.name, case.subject = name, case.subject or "lru"
    case.capacity, case.keys, case.caches = case.capacity or 1000, case.keys or "short string", case.caches or 1
    cases[#cases + 1] = case
end

local function at_each_capacity(name, case)
    for power = 1, 6 do
        local copy = { capacity = math.floor(10 ^ power) }
        for field, value in pairs(case) do
            copy[field] = value
        end
        add(("%s, capacity %d"):format(name, copy.capacity), copy)
    end
end

local HITS, HOUR = "all hits", 3600

at_each_capacity("get", { operation = "get", load = HITS })
at_each_capacity("get, integer keys", { operation = "get", load = HITS, keys = "integer" })
at_each_capacity("lru.resty get", { operation = "get", load = HITS, subject = "lru.resty" })
at_each_capacity("lru.resty get, TTLs", { operation = "get", load = HITS, subject = "lru.resty", ttl = HOUR })
add("lru.resty get, TTLs, in nginx",
    { operation = "get", load = HITS, subject = "lru.resty", ttl = HOUR, in_nginx = true })
at_each_capacity("get, default clock", { operation = "get", load = HITS, subject = "lru default clock", ttl = HOUR })
add("get, default clock against none",
    { operation = "get", load = HITS, subject = "lru default clock", ttl = HOUR, against = "lru no TTL" })
add("get, caller not compiled", { operation = "get", load = HITS, interpreted = true })
at_each_capacity("set", { operation = "set", load = "cyclic" })

for _, load in ipairs { HITS, "zipf", "evicting" } do
    for _, keys in ipairs { "integer", "short string", "long string", "table" } do
        add(("%s, %s keys"):format(load, keys), { load = load, keys = keys })
    end
    add(load .. ", capacity 100000", { load = load, capacity = 100000 })
    add(load .. ", byte limit", { load = load, bytes = true })
    add(load .. ", TTLs", { load = load, ttl = HOUR })
    add(load .. ", sixteen caches", { load = load, caches = 16 })
end
for _, load in ipairs { HITS, "evicting" } do
    for _, keys in ipairs { "strided integer", "strided double", "strided address", "colliding double" } do
        -- pureffi takes doubles that print alike for one key.
        add(("%s, %s keys"):format(load, keys), { load = load, keys = keys, no_pureffi = keys == "colliding double" })
    end
end
add("zipf, lru.resty", { load = "zipf", subject = "lru.resty" })
add("zipf, lru.resty, TTLs", { load = "zipf", subject = "lru.resty", ttl = HOUR })
add("zipf, default clock", { load = "zipf", subject = "lru default clock", ttl = HOUR })

return cases
