-- Counts the words of a buffer, and remembers the count until the buffer changes.

local lru = require "lru"

local counts = lru.new(100)

local function count_words(_, buffer)
    local words = 0
    for _, line in ipairs(vim.api.nvim_buf_get_lines(buffer, 0, -1, false)) do
        words = words + select(2, line:gsub("%S+", ""))
    end
    return words
end

vim.api.nvim_create_user_command("Words", function()
    local buffer = vim.api.nvim_get_current_buf()
    -- A changed buffer has a new key, and its old counts age out by themselves.
    local key = buffer .. ":" .. vim.api.nvim_buf_get_changedtick(buffer)
    local cached = counts:has(key)
    print(("%d words%s"):format(counts:get_or_set(key, count_words, buffer), cached and " (cached)" or ""))
end, {})
