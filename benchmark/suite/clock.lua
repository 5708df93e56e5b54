-- Plain Lua has no precise clock, but the time that is left of a TTL serves as one.

local timer = require "lru".new { max_size = 1, ttl = 1e5 }
timer:set(1, true)

return function()
    return -timer:ttl(1)
end
