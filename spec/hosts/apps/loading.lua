-- For nginx_loading_spec.lua.

local function new(name, options)
    if not settings.shared then
        options.max_size = 100
        return require "lru".new(options)
    end
    options.max_bytes = settings.bytes or 1e6
    return require "lru.shared".open(name, options)
end

local patient, lossy = new("patient", { load_timeout = 600 }), new("lossy", { load_timeout = 600 })
local app = {}

-- The specs of reloads count the mappings of the two caches above, so these have a size of their own.
local function new_small(name, options)
    options.max_bytes = 1e5
    return settings.shared and require "lru.shared".open(name, options) or require "lru".new(options)
end

local careful = new_small("careful", { error_ttl = 600 })
local eager = new_small("eager", { stale = 600, background = true })
local hasty = new_small("hasty", { wait_timeout = 0.0035 })

local function say(...)
    return table.concat({ tostring((...)), tostring((select(2, ...))) }, " ")
end

-- The loader ends only once all the others wait for it.
function app.crowd(query)
    return say(patient:fetch(query.key, function()
        while patient:stats().waits < tonumber(query.waits) do
            ngx.sleep(0.005)
        end
        return "loaded", query.err
    end))
end

function app.loads()
    return patient:stats().loads
end

local LOSSES = {
    exit = function() ngx.exit(200) end,
    thread = function() ngx.sleep(600) end,
    worker = function()
        local ffi = require "ffi"
        pcall(ffi.cdef, "int raise(int);")
        ffi.C.raise(9)
    end,
}

function app.lose(query)
    local thread = ngx.thread.spawn(lossy.fetch, lossy, query.key, LOSSES[query.key])
    return ngx.thread.kill(thread)
end

function app.recover(query)
    return say(lossy:fetch(query.key, string.upper), lossy:stats().loads)
end

function app.kill_and_recover()
    local loads = lossy:stats().loads
    ngx.thread.kill(ngx.thread.spawn(lossy.fetch, lossy, "again", LOSSES.thread))
    return say(lossy:fetch("again", function() return "THREAD" end), lossy:stats().loads - loads)
end

local held = ngx.shared.original

function app.hold(query)
    return (lossy:fetch(query.key, function(key)
        held:set("waits before", lossy:stats().waits)
        held:set(key, true)
        while held:get(key) do
            ngx.sleep(0.005)
        end
        return "held"
    end))
end

-- The loader's request ends when the spec says so, without the loader returning.
function app.hold_and_exit(query)
    lossy:fetch(query.key, function(key)
        held:set(key, true)
        while held:get(key) do
            ngx.sleep(0.005)
        end
        ngx.exit(200)
    end)
end

function app.is_held(query)
    return held:get(query.key)
end

function app.release(query)
    return held:delete(query.key)
end

function app.waits()
    return lossy:stats().waits - held:get "waits before"
end

-- Each asks for a key whose load is under way, from a place that cannot yield.
function app.no_yield()
    ngx.thread.spawn(patient.fetch, patient, "filter", function() ngx.sleep(0.05) end)
    ngx.thread.spawn(patient.fetch, patient, "gsub", function() ngx.sleep(0.05) end)
    ngx.ctx.filters = true
    ngx.send_headers()
    return say(ngx.ctx.fetched, (("gsub"):gsub(".+", function(key) return (patient:fetch(key, string.upper)) end)))
end

-- The request goes on after a `fetch` that could not wait. A timer left behind by that would wake it while it waits
-- for the thread.
function app.go_on()
    local leader = ngx.thread.spawn(patient.fetch, patient, "go on", function()
        ngx.sleep(0.05)
        return "slow"
    end)
    local text = ("go on"):gsub(".+", function(key) return (patient:fetch(key, string.upper)) end)
    return say(text, (select(2, ngx.thread.wait(leader))))
end

local function load_slowly(key)
    ngx.sleep(0.01)
    return key:upper()
end

-- The header filter misses a key that is being loaded and one that is not, and its loader cannot yield.
function app.fail_in_filter()
    local leader = ngx.thread.spawn(careful.fetch, careful, "awaited", load_slowly)
    local waiter = ngx.thread.spawn(careful.fetch, careful, "awaited", error)
    ngx.ctx.fails = true
    ngx.send_headers()
    ngx.thread.wait(leader)
    return say(ngx.ctx.failures, say(select(2, ngx.thread.wait(waiter)), (careful:fetch("later", load_slowly))))
end

-- The loader replaces `ngx.ctx`, and another light thread must still wait for it.
function app.replace_ctx()
    local loads = patient:stats().loads
    local leader = ngx.thread.spawn(patient.fetch, patient, "ctx", function(key)
        ngx.ctx = {}
        return load_slowly(key)
    end)
    local value = patient:fetch("ctx", error)
    ngx.thread.wait(leader)
    return say(value, patient:stats().loads - loads)
end

function app.reload_in_timer()
    eager:put("page", "old", 0.001)
    ngx.sleep(0.01)
    local function load()
        ngx.sleep(0.001)
        return ngx.get_phase()
    end
    local first = eager:fetch("page", load)
    while not eager:has "page" do
        ngx.sleep(0.001)
    end
    return say(first, eager:get "page")
end

function app.time_out()
    local leader = ngx.thread.spawn(hasty.fetch, hasty, "slow", function() ngx.sleep(600) end)
    local _, err = hasty:fetch("slow", error)
    ngx.thread.kill(leader)
    return err
end

function app.filter()
    if ngx.ctx.fails then
        ngx.ctx.failures = 0
        for _, key in ipairs { "awaited", "later" } do
            ngx.ctx.failures = ngx.ctx.failures + (pcall(careful.fetch, careful, key, load_slowly) and 0 or 1)
        end
    end
    if ngx.ctx.filters then
        ngx.ctx.fetched = patient:fetch("filter", string.upper)
    end
end

function app.count()
    return say(patient:incr("count", 1, 0), ngx.worker.pid())
end

function app.generation()
    return settings.generation
end

function app.open_new()
    return select(2, pcall(require "lru.shared".open, "new", { max_bytes = 1e5 }))
end

function app.join()
    return require "lru.shared".open "patient":get "count" == patient:get "count"
end

return app
