-- One benchmark case for each public method of the ordinary cache. `make suite` times each beside an evicting
-- `set`, and `make compare` times each beside another commit.
--
-- To add a method, add a row. Its fields are:
--
--   [1]     The name of the case. Its first word is the method, and a build without that method skips the case.
--   [2]     The statements to time. They can use `cache`, `key`, `value`, `step`, `capacity` and `loader`.
--   load    Which keys are requested (see suite/workload.lua). By default every key is in the cache.
--   ttl     The cache's default TTL, in seconds.
--   subject The cache to time (see contenders.lua). With a `ttl`, the default one has a clock that costs nothing.
--   value   What the cache is filled with. By default it is a short string.
--   also    Another runtime on which `make compare` runs the case.

local HOUR = 3600

-- Under this load every key is missing, so every write evicts.
local EVICTING = "cyclic"

-- A method that visits the whole cache runs once for each `capacity` steps, so its time is for one entry.
local function per_entry(statements)
    return "if step % capacity == 0 then " .. statements .. " end"
end

local ROWS = {
    { "get", "cache:get(key)" },
    { "peek", "cache:peek(key)" },
    { "has", "cache:has(key)" },
    { "get_stale", "cache:get_stale(key)" },
    { "ttl", "cache:ttl(key)", ttl = HOUR },
    { "oldest", "cache:oldest()" },

    { "set, evicting", "cache:set(key, value)", load = EVICTING },
    { "set, replacing", "cache:set(key, value)" },
    { "set, with a TTL", "cache:set(key, value)", load = EVICTING, ttl = HOUR },
    { "set, with a TTL, default clock", "cache:set(key, value)", load = EVICTING, ttl = HOUR,
        subject = "lru default clock" },
    { "put, evicting", "cache:put(key, value)", load = EVICTING, also = "lua5.4" },
    { "put, replacing", "cache:put(key, value)" },
    { "put, with a TTL", "cache:put(key, value, 3600)", load = EVICTING, ttl = HOUR },
    { "put, with a TTL, default clock", "cache:put(key, value, 3600)", load = EVICTING, ttl = HOUR,
        subject = "lru default clock" },
    { "put, with mixed TTLs", "cache:put(key, value, 600 + step * 37 % 101)", load = EVICTING, ttl = HOUR },
    { "add, evicting", "cache:add(key, value)", load = EVICTING },
    { "add, key is held", "cache:add(key, value)" },
    { "incr", "cache:incr(key, 1, 0)", value = 0 },
    { "incr, evicting", "cache:incr(key, 1, 0)", load = EVICTING, value = 0 },
    { "touch", "cache:touch(key)" },
    { "touch, with a TTL", "cache:touch(key, 3600)", ttl = HOUR },

    { "get_or_set, hit", "cache:get_or_set(key, loader)" },
    { "get_or_set, miss", "cache:get_or_set(key, loader)", load = EVICTING },
    { "fetch, hit", "cache:fetch(key, loader)" },
    { "fetch, miss", "cache:fetch(key, loader)", load = EVICTING },
    { "fetch_many, one hit", "cache:fetch_many({ key }, loader)" },
    { "fetch_many, one miss", "cache:fetch_many({ step }, function(keys) return { [keys[1]] = value } end)" },

    -- These put back what they remove, so that the cache stays full.
    { "delete, then set", "cache:delete(key) cache:set(key, value)" },
    { "take, then set", "cache:set(key, cache:take(key))" },
    { "take_oldest, then set", "cache:set(cache:take_oldest())" },
    { "clear, per entry, with set", "cache:set(key, value) " .. per_entry "cache:clear()", load = EVICTING },
    { "resize, per entry, with set", "cache:set(key, value) " .. per_entry "cache:resize(1) cache:resize(capacity)",
        load = EVICTING },

    { "pairs, per entry", per_entry "for _ in cache:pairs() do end" },
    { "keys, per entry", per_entry "cache:keys()" },
    { "delete_prefix, per entry, no match", per_entry "cache:delete_prefix('no such prefix')" },
    { "purge, nothing expired", "cache:purge()", ttl = HOUR },
    { "count", "cache:count()" },
    { "bytes", "cache:bytes()" },
    { "capacity", "cache:capacity()" },
    { "stats", "cache:stats()" },
    { "reset_stats", "cache:reset_stats()" },
}

-- A cache grows in powers of two, so one of exactly 1,024 entries is full just where it would grow.
local CAPACITIES = { 1000, 1024 }

local cases = {}
for _, row in ipairs(ROWS) do
    for _, capacity in ipairs(CAPACITIES) do
        cases[#cases + 1] = {
            name = ("method %s, capacity %d"):format(row[1], capacity),
            method = row[1]:match "^[%w_]+",
            body = row[2],
            subject = row.subject or "lru",
            load = row.load or "all hits",
            ttl = row.ttl,
            value = row.value,
            also = row.also,
            capacity = capacity,
            keys = "short string",
            caches = 1,
        }
    end
end
return cases
