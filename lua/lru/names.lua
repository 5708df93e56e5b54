-- Opening and forgetting shared caches, by what the host allows at the moment.

local lru = require "lru"
local native = require "lru.native"

native.core.hide_file_in_errors()

local c, new_proxy = native.core.shared, rawget(_G, "newproxy")

-- What this state does to the names counts only if nginx keeps it. src/shared/names.rs has the rule.
local function begin_configuration()
    if not c.metatable.configuration then
        local id = c.begin_configuration()
        local function finish() c.end_configuration(id) end
        local guard = new_proxy and new_proxy(true) or setmetatable({}, { __gc = finish })
        getmetatable(guard).__gc = finish
        -- It lasts as long as the state.
        c.metatable.configuration = guard
    end
end

---@return "join"|"make"|"replace"
local function current_rights()
    local ngx = native.host "ngx"
    local phase = ngx and ngx.get_phase and ngx.get_phase()
    if phase == "init" then
        begin_configuration()
        return "replace"
    elseif not phase then
        return "make"
    end
    -- A worker's new cache would be its own, unless there is no other.
    local is_known, process = pcall(require, "ngx.process")
    return is_known and process.type() == "single" and "make" or "join"
end

local M = {}

---@param name string
---@param options? lru.SharedOptions
---@param is_dict boolean Whether a new cache is to evict as nginx's dict does.
---@return lru.Shared
function M.open(name, options, is_dict)
    local cache, own, local_size = c.open(name, options, current_rights(), is_dict)
    own.locals = local_size and lru.new { max_size = local_size, max_bytes = own.local_bytes, anchor = "cache" }
    c.handles[cache] = own
    return cache
end

---@param name string
---@return boolean
function M.remove(name)
    current_rights()
    return (c.remove(name))
end

return M
