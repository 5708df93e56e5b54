-- The `lru.Host` of a plain script, or of any program that we know nothing about.

local coroutines = require "lru.native".libraries.coroutine or {}

local M = {}

-- The main thread cannot yield, but it may block, as `socket.sleep` does. In a coroutine, code that a C function
-- has called, such as a callback of `gsub`, cannot yield. Lua 5.1 and 5.2 have no way to ask about that.
---@return boolean
function M.can_wait()
    if not coroutines.isyieldable or coroutines.isyieldable() then
        return true
    end
    local thread, is_main = coroutines.running()
    return not thread or is_main == true
end

---@param sleep_option lru.Sleep|false|nil
---@return lru.Sleep|false|nil
function M.choose_sleep(sleep_option)
    return M.can_wait() and sleep_option
end

return M
