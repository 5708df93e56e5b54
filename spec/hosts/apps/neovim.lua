-- For neovim_spec.lua.

local app = {}

function app.fetch()
    local folder, answers = vim.fn.tempname(), {}
    local branch_of, branches = dofile "docs/examples/neovim_fetch.lua"
    vim.fn.system { "git", "init", "-q", "-b", "trunk", folder }
    for _ = 1, 3 do
        branch_of(folder, function(branch) answers[#answers + 1] = branch end)
    end
    vim.wait(60000, function() return #answers == 3 end)
    print(table.concat(answers, " "), branches:stats().loads, branches:stats().waits)
end

function app.threads()
    local cache, threads = require "lru.shared".open("counts", { max_bytes = 1e5 }), {}
    for index = 1, 4 do
        threads[index] = vim.loop.new_thread(function()
            local counts = require "lru.shared".open "counts"
            for _ = 1, 10000 do
                counts:incr("count", 1, 0)
            end
        end)
    end
    for _, thread in ipairs(threads) do
        thread:join()
    end
    print(cache:get "count")
end

return app
