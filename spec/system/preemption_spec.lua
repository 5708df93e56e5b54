-- Callers of `fetch` that are suspended at random instructions, as HAProxy does.

local lru = require "lru"
local probe = require "probe"
local support = require "spec.support"

local KEYS = { "a:1", "a:2", "b:1", "b:2" }
local CALLERS = 8

local function run(make, seed)
    local random = support.random(seed)
    local threads = {}
    -- A version counts the changes to a key at the origin. A value names its key and the version that it was read at.
    local versions, announced, loading = {}, {}, {}
    for _, key in ipairs(KEYS) do
        versions[key] = 0
        announced[key] = 0
    end
    local is_changing = seed % 2 == 0
    local problems = {}

    local function expect(holds, what)
        if not holds then
            table.insert(problems, what)
        end
    end

    local function spawn(work)
        table.insert(threads, coroutine.create(work))
    end

    local handles = make { max_size = 10, sleep = coroutine.yield, load_timeout = 1e6, stale = 1e6,
        background = seed % 3 == 0 and spawn }

    local function load_many(keys)
        local values = {}
        for _, key in ipairs(keys) do
            expect(is_changing or not loading[key], "two loads of one key at once")
            loading[key] = true
            values[key] = { key = key, version = versions[key] }
        end
        coroutine.yield()
        for _, key in ipairs(keys) do
            loading[key] = nil
        end
        -- A value is not stored, or is stale at once, or stays.
        return values, random(8) == 1 and "down" or nil, ({ 0, 0, 1e-9, is_changing and 1e6 or 0 })[random(4)]
    end

    local function load_one(key)
        local values, err, ttl = load_many { key }
        return values[key], err, ttl
    end

    local function check(key, oldest_allowed, value, err)
        expect(value or err == "down", "neither a value nor the loader's error")
        expect(not value or value.key == key, "the value of another key")
        expect(not value or value.version >= oldest_allowed, "a value from before a deletion")
    end

    local function call(cache, action, key, other)
        local oldest, oldest_of_other = announced[key], announced[other]
        if action == 1 and is_changing then
            local version = versions[key] + 1
            versions[key] = math.max(versions[key], version)
            if other == key then
                cache:delete_prefix(key:sub(1, 2))
            else
                cache:delete(key)
            end
            announced[key] = math.max(announced[key], version)
        elseif action <= 3 then
            local values, errors = cache:fetch_many({ key, other }, load_many)
            check(key, oldest, values[key], errors and errors[key])
            check(other, oldest_of_other, values[other], errors and errors[other])
        else
            check(key, oldest, cache:fetch(key, load_one))
        end
    end

    for caller = 1, CALLERS do
        spawn(function()
            for _ = 1, 40 do
                -- Only the first caller changes the origin, so that the test's own counting is not a race.
                call(handles[random(#handles)], math.max(random(6), caller == 1 and 1 or 2), KEYS[random(#KEYS)],
                    KEYS[random(#KEYS)])
            end
        end)
    end

    local turns = 0
    while threads[1] do
        turns = turns + 1
        assert(turns < 1e6, "some callers never return")
        local thread = table.remove(threads, random(#threads))
        probe.suspend_after(thread, random(random(200)))
        assert(coroutine.resume(thread))
        if coroutine.status(thread) ~= "dead" then
            table.insert(threads, thread)
        end
    end
    assert.same({}, problems)
    assert.is_true(handles[1]:stats().waits > 0)
end

describe("fetch, when its callers are suspended at random instructions,", function()
    for name, make in pairs {
        ordinary = function(options) return { lru.new(options) } end,
        shared = function(options) return support.shared_handles(2, options) end,
    } do
        it("returns each key's own current value, with one load at a time (" .. name .. ")", function()
            for seed = 1, support.scaled(12, 300) do
                local ok, err = pcall(run, make, seed)
                assert(ok, ("seed %d: %s"):format(seed, tostring(err)))
            end
        end)
    end
end)
