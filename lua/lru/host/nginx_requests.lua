-- Tells whether the nginx request that began a load is still running.
--
-- When a request ends, for example because its client hangs up, nginx simply drops the request's coroutines. They
-- stay suspended, and no Lua code is told. But while a request runs, nginx keeps two things in tables in the registry:
--
-- * The request's main coroutine and its light threads. This is exact, but leaves out the coroutines that come
--   from `coroutine.create`.
-- * The request's `ngx.ctx`. This covers any coroutine, unless the request assigns another table to `ngx.ctx`.
--
-- A load's *anchor* is its coroutine if that is in the first table, and otherwise its `ngx.ctx`. The load is alive
-- for as long as the anchor stays under the same key, or *slot*, of its table.

local native = require "lru.native"

local registry = native.core.registry
local ngx = assert(native.host "ngx")

---@class lru.NginxRequest
---@field context table Its `ngx.ctx` when the load began.
---@field index_version_at_start integer The value of `index_version` at that time.
---@field anchor? any It is looked up when the load is first checked.
---@field anchor_table? table The table of nginx that holds the anchor.
---@field anchor_slot? any The anchor's key in that table.

-- nginx files its table of coroutines under a light userdata that Lua code cannot name. These are the candidates.
-- They are collected now, because the registry will be large once it holds the values of caches.
---@type table[]
local candidates = {}
for key, value in next, registry do
    if type(key) == "userdata" and type(value) == "table" then
        candidates[#candidates + 1] = value
    end
end

-- Returns nginx's table of coroutines, which is the candidate that holds some. It is unknown while it is empty.
---@return table?
local function find_threads()
    for _, candidate in ipairs(candidates) do
        for _, value in next, candidate do
            if type(value) == "thread" then
                candidates = { candidate }
                return candidate
            end
        end
    end
    return nil
end

-- The slot of every coroutine and every `ngx.ctx` at one moment. Searching the two tables for each load would
-- take quadratic time, so one index serves all the loads that began before it was built.
---@type table<any, any>
local slots = {}
-- How many times `slots` has been built.
local index_version = 0
-- nginx's table of coroutines, once it has been found.
---@type table?
local threads

local function build_index()
    threads = threads or find_threads()
    slots = setmetatable({}, { __mode = "k" })
    index_version = index_version + 1
    for _, anchors in ipairs { registry.ngx_lua_ctx_tables, threads } do
        for slot, anchor in next, anchors do
            -- The other items are nginx's list of free slots.
            if type(anchor) ~= "number" then
                slots[anchor] = slot
            end
        end
    end
end

---@param request lru.NginxRequest
---@param thread thread
---@return boolean
local function is_running(request, thread)
    if not request.anchor then
        -- An index that was built before the load began may lack its anchor.
        if request.index_version_at_start == index_version then
            build_index()
        end
        if slots[thread] then
            request.anchor = thread
            request.anchor_table = threads
        else
            request.anchor = request.context
            request.anchor_table = registry.ngx_lua_ctx_tables
        end
        request.anchor_slot = slots[request.anchor]
    end
    return rawequal(rawget(request.anchor_table --[[@as table]], request.anchor_slot), request.anchor)
end

---@return table
local function get_context()
    return ngx.ctx
end

local M = {}

-- Returns nil outside a request or a timer.
---@return lru.NginxRequest?
function M.current()
    local has_context, context = pcall(get_context)
    if has_context and context and registry.ngx_lua_ctx_tables then
        return { context = context, index_version_at_start = index_version }
    end
    return nil
end

---@param request lru.NginxRequest
---@param thread thread
---@param place lru.Place
---@return lru.Place?
function M.correct_place(request, thread, place)
    if place ~= "suspended" then
        return place
    end
    if not is_running(request, thread) then
        return nil
    end
    -- nginx runs `coroutine.resume` through its own scheduler, so only its own `coroutine.status` knows that a
    -- thread has resumed another or has been killed. That function calls every other request's threads dead.
    local has_context, context = pcall(get_context)
    if has_context and rawequal(context, request.context) then
        local is_known, status = pcall(native.libraries.coroutine.status, thread)
        if is_known and status == "dead" then
            return nil
        elseif is_known and status == "normal" then
            return "active"
        end
    end
    return place
end

return M
