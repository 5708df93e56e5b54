-- The `lru.Host` of Tarantool.
--
-- Tarantool switches between fibers without Lua knowing. A fiber needs no coroutine to sleep, and Lua takes a
-- sleeping fiber for one that is still active.

local native = require "lru.native"

---@type any
local fiber = native.core.registry._LOADED.fiber

local M = { current_request = fiber.id }

---@return boolean
function M.can_wait()
    return true
end

-- Yielding would abort the caller's transaction, so inside one there is no default.
---@param sleep_option lru.Sleep|false|nil
---@return lru.Sleep|false|nil
function M.choose_sleep(sleep_option)
    local box = native.host "box"
    local is_in_txn = box and rawget(box, "is_in_txn")
    return sleep_option or (not (is_in_txn and is_in_txn()) and fiber.sleep)
end

-- "active" means that the load encloses the running code, which it can only do in the same fiber. In another fiber
-- it is really asleep.
---@param fiber_id integer
---@param _ thread
---@param place lru.Place
---@return lru.Place
function M.correct_place(fiber_id, _, place)
    if place == "active" and fiber_id ~= fiber.id() then
        return "suspended"
    end
    return place
end

return M
