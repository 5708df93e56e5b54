-- Counts each client's requests for a path over a minute, in bounded memory.

local visits = require "lru".new { max_size = 10000, ttl = 60 }

core.register_fetches("visits", function(txn)
    local key = txn.sf:src() .. txn.sf:path()
    local count = (visits:get(key) or 0) + 1
    -- A write starts a new lifetime, so pass on what is left of the old one.
    visits:put(key, count, visits:ttl(key))
    return count
end)
