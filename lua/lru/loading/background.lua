-- Hands a reload to the function that the option `background` names.

local catch = require "lru.loading.protect".catch

-- Asks for `reload` to be run in the background, for the cache of this call. Returns false if that is refused,
-- and then `reload` never runs.
---@param call lru.Call
---@param reload fun()
---@return boolean is_accepted
return function(call, reload)
    -- Set when the task starts or is given up. A runner may call the task at once, twice, or after refusing it.
    local is_claimed = false
    local function task()
        if not is_claimed then
            is_claimed = true
            -- A loader's own errors are recorded by `reload`. This stops any other from reaching the scheduler.
            catch(reload)
        end
    end

    local _, run_task = call.steps.settings(call.cache)
    local is_called, result, err = catch(run_task --[[@as function]], task)
    local is_refused = not is_called or (not result and err ~= nil)
    if is_refused and not is_claimed then
        is_claimed = true
        return false
    end
    return true
end
