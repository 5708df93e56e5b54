-- For haproxy_spec.lua: tasks fetch a few keys, while HAProxy suspends them every few dozen instructions.

local TASKS, CALLS, KEYS = 30, 150, 6

local options = { max_size = 100, max_bytes = 1e6, load_timeout = 600, stale = 600, background = true }
local cache = os.getenv "LOAD" == "shared" and require "lru.shared".open("cache", options) or require "lru".new(options)
local problems, loading, ended = {}, {}, {}

-- An odd key is never stored, so its callers wait. An even key is stale at once, so it is reloaded in a task.
local function load(key)
    if loading[key] then
        table.insert(problems, "two loads of one key")
    end
    loading[key] = true
    core.msleep(1)
    loading[key] = nil
    return "page " .. key, nil, key % 2 == 1 and 0 or 1e-6
end

local function count_registry_slots()
    return #debug.getregistry()
end

local slots_before

for task = 1, TASKS do
    core.register_task(function()
        slots_before = slots_before or count_registry_slots()
        for call = 1, CALLS do
            local key = (task * call + call // 7) % KEYS + 1
            local ok, page = pcall(cache.fetch, cache, key, load)
            if page ~= "page " .. key then
                table.insert(problems, ("fetch(%d) %s %s"):format(key, ok and "gave" or "threw", page))
            end
        end
        table.insert(ended, task)
    end)
end

core.register_fetches("verdict", function()
    local stats = cache:stats()
    if #ended < TASKS then
        return "running"
    elseif stats.waits < 500 or stats.stale_hits < 500 then
        return "too few waits or reloads to prove anything"
    elseif count_registry_slots() > slots_before + 100 then
        return "the registry has grown to " .. count_registry_slots()
    end
    return problems[1] or "ok"
end)
