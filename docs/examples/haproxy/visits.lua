-- Counts each client's requests for a path over a minute, in bounded memory that all threads share.

local visits = require "lru.shared".open("visits", { max_bytes = 1e6, ttl = 60 })

core.register_fetches("visits", function(txn)
    return visits:incr(txn.sf:src() .. txn.sf:path(), 1, 0)
end)
