-- Plain Lua has no fine clock, but what is left of a lifetime is one.

local timer = require "lru".new { max_size = 1, ttl = 1e5 }
timer:set(1, true)

return function()
    return -timer:ttl(1)
end
