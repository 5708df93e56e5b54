-- What the suite measures.

local cases = {}

local function add(name, case)
    case.name = name
    case.capacity, case.keys, case.caches = case.capacity or 1000, case.keys or "short string", case.caches or 1
    cases[#cases + 1] = case
end

for _, operation in ipairs { "get", "set" } do
    for power = 1, 6 do
        local capacity = math.floor(10 ^ power)
        add(("%s, capacity %d"):format(operation, capacity),
            { operation = operation, capacity = capacity, load = operation == "get" and "all hits" or "cyclic" })
    end
end

for _, load in ipairs { "all hits", "zipf", "evicting" } do
    for _, keys in ipairs { "integer", "short string", "long string", "table" } do
        add(("%s, %s keys"):format(load, keys), { load = load, keys = keys })
    end
    add(load .. ", capacity 100000", { load = load, capacity = 100000 })
    add(load .. ", byte limit", { load = load, bytes = true })
    add(load .. ", lifetimes", { load = load, ttl = 3600 })
    add(load .. ", sixteen caches", { load = load, caches = 16 })
end

return cases
