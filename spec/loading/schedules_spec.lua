-- The model of `fetch` on ordinary caches. spec/system/loading_spec.lua runs it on shared ones.

local support = require "spec.support"

support.variants(function(name, new)
    require "spec.loading.model"(name, function(options)
        local clock = support.clock()
        options.clock = clock.read
        return { new(options) }, function(seconds) clock.now = clock.now + seconds end
    end, { "a:1", "a:" .. ("2"):rep(50), 2, {} }, 0)
end)
