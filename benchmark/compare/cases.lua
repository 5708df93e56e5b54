-- What `make compare` measures, in the terms of benchmark/suite/cases.lua. It also measures every method.

local HITS, HOUR = "all hits", 3600

local cases = {
    { "alternating ranges", operation = "alternating", also = "lua5.4" },
    { "alternating ranges, auto", operation = "alternating", subject = "lru auto" },
    { "alternating ranges, s3fifo", operation = "alternating", subject = "lru s3fifo" },
    { "hits, capacity 10", operation = "get", capacity = 10 },
    { "hits", operation = "get", also = "lua5.4" },
    { "hits, capacity 100000", operation = "get", capacity = 100000 },
    { "hits, integer keys", operation = "get", keys = "integer" },
    { "hits, long strings", operation = "get", keys = "long string", also = "lua5.4" },
    { "hits, auto", operation = "get", subject = "lru auto" },
    { "hits, default clock", operation = "get", subject = "lru default clock", ttl = HOUR },
    { "hits, lru.resty with TTLs", operation = "get", subject = "lru.resty", ttl = HOUR },
    { "evicting", load = "evicting", also = "lua5.4" },
    { "evicting, capacity 100000", load = "evicting", capacity = 100000 },
    { "evicting, colliding keys", load = "evicting", keys = "colliding double" },
    { "evicting, TTLs", load = "evicting", ttl = HOUR, also = "lua5.4" },
    { "evicting, byte limit", load = "evicting", bytes = true },
    { "evicting, arc", load = "evicting", subject = "lru arc" },
    { "shared, hits", operation = "get", subject = "lru.shared", also = "lua5.4" },
    { "shared, hits, capacity 100000", operation = "get", subject = "lru.shared", capacity = 100000 },
    { "shared, incr", operation = "incr", subject = "lru.shared" },
    { "shared, evicting", load = "evicting", subject = "lru.shared" },
}

for _, case in ipairs(cases) do
    case.name, case.subject, case.load = case[1], case.subject or "lru", case.load or HITS
    case.capacity, case.keys, case.caches = case.capacity or 1000, case.keys or "short string", 1
end

for _, case in ipairs(require "benchmark.methods") do
    cases[#cases + 1] = case
end

return cases
