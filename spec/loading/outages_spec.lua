local lru = require "lru"
local support = require "spec.support"

for _, policy in ipairs(os.getenv "LRU_SLOW" and { "lru" } or support.policies) do
    local function make(options)
        local clock = support.clock()
        options.policy, options.clock = policy, clock.read
        return lru.new(options), function(seconds) clock.now = clock.now + seconds end
    end
    require "spec.loading.outages"(policy, make)
    require "spec.loading.background"(policy, make)
end
