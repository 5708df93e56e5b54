-- Opens shared caches by name, and removes names, for `lru.shared` and `lru.shdict`.
--
-- Workers share a cache only if it existed before they were forked. So what `open` may do depends on where in its
-- life the host is. This file finds that out, and src/lua/shared/open.rs does the rest.

local lru = require "lru"
local native = require "lru.native"

native.core.hide_file_in_errors()

local c = native.core.shared
local new_proxy = rawget(_G, "newproxy")

-- Tells Rust, once, that nginx is loading a configuration in this Lua state, and arranges to tell it when the state
-- is closed. nginx may reject the configuration, and then its changes to the names must not count.
local function begin_configuration()
    if c.metatable.configuration then
        return
    end
    local id = c.begin_configuration()
    local function end_configuration()
        c.end_configuration(id)
    end
    -- Lua 5.1 and LuaJIT finalize only userdata, which `newproxy` makes.
    local guard = new_proxy and new_proxy(true) or setmetatable({}, { __gc = end_configuration })
    getmetatable(guard).__gc = end_configuration
    -- The metatable keeps the guard alive for as long as the state.
    c.metatable.configuration = guard
end

-- Returns the most that `open` may do now: only join an existing cache, also create one, or also replace one whose
-- options differ. In `init_by_lua` it also begins the configuration.
---@return "join"|"create"|"replace"
local function prepare_open_mode()
    local ngx = native.host "ngx"
    local phase = ngx and ngx.get_phase and ngx.get_phase()
    if phase == "init" then
        begin_configuration()
        return "replace"
    elseif not phase then
        return "create"
    end
    -- A cache that a worker created would be private to it. That is right only if nginx runs as a single process.
    local has_process_module, process = pcall(require, "ngx.process")
    if has_process_module and process.type() == "single" then
        return "create"
    end
    return "join"
end

local M = {}

---@param name string
---@param options? lru.SharedOptions|lru.DictOptions
---@param is_dict boolean Whether this is for `lru.shdict`, which takes fewer options and evicts as nginx's dict does.
---@param dict_size? number|string A dict's `max_bytes`.
---@return lru.Shared
function M.open(name, options, is_dict, dict_size)
    local cache, fields, local_size = c.open(name, options, prepare_open_mode(), is_dict, dict_size)
    if local_size then
        fields.local_copies = lru.new { max_size = local_size, max_bytes = fields.local_bytes, anchor = "cache" }
    end
    c.handles[cache] = fields
    return cache
end

---@param name string
---@return boolean was_known
function M.remove(name)
    -- A removal in `init_by_lua` belongs to the new configuration too.
    prepare_open_mode()
    return (c.remove(name))
end

return M
