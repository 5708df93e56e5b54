-- Asks git for a folder's branch once, however many parts of the editor want it meanwhile.

local uv = vim.uv or vim.loop

local function sleep(seconds)
    local thread, timer = assert(coroutine.running(), "only a coroutine can wait"), uv.new_timer()
    timer:start(math.ceil(seconds * 1000), 0, vim.schedule_wrap(function()
        timer:close()
        assert(coroutine.resume(thread))
    end))
    coroutine.yield()
end

local branches = require "lru".new { max_size = 100, ttl = 5, sleep = sleep }

local function ask_git(folder)
    local thread, output = coroutine.running(), nil
    vim.fn.jobstart({ "git", "-C", folder, "branch", "--show-current" }, {
        stdout_buffered = true,
        on_stdout = function(_, lines) output = lines[1] end,
        on_exit = function(_, code) assert(coroutine.resume(thread, code)) end,
    })
    if coroutine.yield() ~= 0 then
        return nil, "not a repository"
    end
    return output
end

-- Calls back with the branch, or with nil and an error.
return function(folder, callback)
    coroutine.wrap(function()
        callback(branches:fetch(folder, ask_git))
    end)()
end, branches
