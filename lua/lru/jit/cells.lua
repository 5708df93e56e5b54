-- Moves keys and values between Lua and Rust on LuaJIT, in code that compiles into traces.
--
-- Rust decides everything and Lua only loads and stores. But LuaJIT may run a finalizer whenever it
-- leaves a trace, which can be between any two statements here, and that finalizer may use the same
-- cache. Three rules keep this safe:
--
-- * Only `exchange` stores, and only into the staging cell, whose index it reads in the same
--   statement. Whatever has happened meanwhile, no entry is harmed.
-- * `exchange` moves the epoch before it stores, so that a call which it interrupted finds out, even
--   if it is itself refused or cut short.
-- * A value that was loaded or staged, and a serial number that was looked up for a write, count only
--   if the epoch has not moved since. Otherwise the C function does the job.
--
-- The usual paths in these files make no tail calls: a trace allows only 15, the user's included.

local native = require "lru.native"

-- The start of a cache's userdata: `Header` in src/lua/object/cells.rs.
---@class lru.Header
---@field epoch integer
---@field staging_key integer
---@field staging_value integer
---@field values_in_registry integer
---@field values_only integer
---@field wants_length integer
---@field has_byte_limit integer
---@field predicts_puts integer
---@field read_needs integer
---@field shown_key integer
---@field shown_value integer
---@field shown_number number
---@field shown_flags number
---@field shown_is_of_given_key integer
---@field shown_is_stale integer

---@alias lru.EntryPoint fun(...: any): integer

local core, ffi = native.core, require "ffi"
local type, rawequal, cast = type, rawequal, ffi.cast
local band, tobit = native.libraries.bit.band, native.libraries.bit.tobit
local caches, metatable, registry, fields = core.caches, core.metatable, core.registry, core.fields
local KEYS, VALUES, SERIALS, CLOCK = fields.keys, fields.values, fields.serials, fields.clock
local DECLINED, HAS_TTL, NEEDS_CLOCK = core.ffi.DECLINED, core.ffi.HAS_TTL, core.ffi.NEEDS_CLOCK
local REPLACES, EVICTS, AS_PREDICTED = core.ffi.REPLACES, core.ffi.EVICTS, core.ffi.AS_PREDICTED
local UNREAD, FOREVER = 0 / 0, 1 / 0

local header_type = ffi.typeof(core.ffi.header)

local M = {}

-- One that takes a key comes three times: for a number, a string and any other key. A trace takes
-- them for constants as long as they are locals rather than items of a table.
---@param name string
---@return lru.EntryPoint for_number
---@return lru.EntryPoint for_string
---@return lru.EntryPoint for_object
function M.entry_points(name)
    local entry = core.ffi[name]
    ---@type fun(signature: string, address: any): any
    local callable = cast
    return callable(entry.signature, entry[1]), callable(entry.signature, entry[2]), callable(entry.signature, entry[3])
end

local next_serial = M.entry_points "next_serial"

-- Plain `getmetatable` would believe a `__metatable` field, so a sandbox without `debug` pays for a lookup.
---@type fun(value: any): table?
local metatable_of = native.libraries.debug and native.libraries.debug.getmetatable or function(value)
    return caches[value] and metatable
end

-- In a trace this costs one comparison, as the method call has loaded the metatable already. Finding
-- the cache's table of fields costs a hash lookup, so the functions below do that only when they must.
---@param cache any
---@return lru.Header? header Nil for what is not a cache.
function M.header_of(cache)
    if type(cache) == "userdata" and rawequal(metatable_of(cache), metatable) then
        return (cast(header_type, cache)) --[[@as lru.Header]]
    end
    return nil
end

---@param header lru.Header
---@param cache lru.Cache
---@return any[]
local function values_of(header, cache)
    return header.values_in_registry ~= 0 and registry or caches[cache][VALUES]
end
M.values_of = values_of

-- The user's clock, if there is one and the time matters.
---@param header lru.Header
---@param cache lru.Cache
---@param surely_matters boolean
---@return number
local function time_for(header, cache, surely_matters)
    local clock = (surely_matters or band(header.read_needs, NEEDS_CLOCK) ~= 0) and caches[cache][CLOCK]
    if clock then
        local now = clock()
        return type(now) == "number" and now > -FOREVER and now or UNREAD
    end
    return UNREAD
end

-- Calls an entry point that takes a key and stages nothing.
---@param header lru.Header
---@param cache lru.Cache
---@param key any
---@param for_number lru.EntryPoint
---@param for_string lru.EntryPoint
---@param for_object lru.EntryPoint
---@param with_length? boolean Most reads have no use for a string's length, which is often a cache miss.
---@param ttl? number An extra argument, which only `touch` takes.
---@return integer result 0 for nothing, and negative if declined.
---@return integer epoch As it was before the call.
local function ask(header, cache, key, for_number, for_string, for_object, with_length, ttl)
    local now, key_type, needs = UNREAD, type(key), header.read_needs
    if needs ~= 0 then
        now, with_length = time_for(header, cache, needs == NEEDS_CLOCK), with_length or needs ~= NEEDS_CLOCK
    end
    local epoch, entry, number, text = header.epoch, for_number, key, nil
    if key_type == "string" then
        entry, number, text = for_string, with_length and #key or 0, key
    elseif key_type ~= "number" then
        entry, number = for_object, caches[cache][SERIALS][key] or 0
    end
    return ttl and entry(header, number, text, now, ttl) or entry(header, number, text, now), epoch
end
M.read = ask

-- The serial number that stands for a key which is an object. It gives the key one if it has none.
---@param header lru.Header
---@param cache lru.Cache
---@param key any
---@return number
local function serial_for_write(header, cache, key)
    local serials = caches[cache][SERIALS]
    if not serials[key] then
        local serial = next_serial(header)
        -- A finalizer may have numbered the key by now.
        serials[key] = serials[key] or serial
    end
    return serials[key]
end

-- Stages a key and a value, has Rust commit them, and clears the staging cell: by then that is the
-- cell of whatever left, or else still ours. With `false` for the value, it only clears.
---@param header lru.Header
---@param cache lru.Cache
---@param key any
---@param value any
---@param commit lru.EntryPoint
---@param number number? Nil for a key that is an object.
---@param text string?
---@param now number
---@param mode integer
---@param ttl number
---@param amount number
---@return integer position Of the first departure: 0 for none, and negative if declined.
local function exchange(header, cache, key, value, commit, number, text, now, mode, ttl, amount)
    -- This must be one statement. Otherwise it could undo the moves of a finalizer that ran in the middle.
    header.epoch = tobit(header.epoch + 1)
    local epoch = header.epoch
    -- A finalizer can make the cache forget a serial number, so it too counts only while the epoch is unchanged.
    number = number or serial_for_write(header, cache, key)
    local keys, values = nil, registry
    if header.values_only == 0 then
        local own = caches[cache]
        keys, values = own[KEYS], own[VALUES]
        keys[header.staging_key] = key
    end
    values[header.staging_value] = value
    local position = commit(header, number, text, now, epoch, mode, ttl, amount)
    values[header.staging_value] = false
    if keys then
        keys[header.staging_key] = false
    end
    return position
end

-- Has Rust make an entry of a key and a value, neither of them nil.
---@param header lru.Header
---@param cache lru.Cache
---@param key any
---@param value any
---@param mode integer
---@param ttl any
---@param amount number The size, or resty's flags.
---@param for_number lru.EntryPoint
---@param for_string lru.EntryPoint
---@param for_object lru.EntryPoint
---@return integer position As from `exchange`.
function M.write(header, cache, key, value, mode, ttl, amount, for_number, for_string, for_object)
    local sets_deadline = false
    if not ttl then
        ttl = 0
    elseif type(ttl) == "number" then
        mode, sets_deadline = mode + HAS_TTL, ttl < FOREVER
    else
        return DECLINED
    end
    local now, key_type = time_for(header, cache, sets_deadline), type(key)
    local commit, number, text = for_number, key, nil
    if key_type == "string" then
        commit, number, text = for_string, header.wants_length ~= 0 and #key or 0, key
    elseif key_type ~= "number" then
        commit, number = for_object, nil
    end
    return (exchange(header, cache, key, value, commit, number, text, now, mode, ttl, amount))
end

local predict_number, predict_string = M.entry_points "predict_put"
local commit_number, commit_string = M.entry_points "commit_put"

-- A `put` in a cache whose header says `predicts_puts`. It loads what the write will remove before it writes, as
-- src/lua/jit/put.rs explains.
---@param header lru.Header
---@param cache lru.Cache
---@param key number|string
---@param value any Not nil.
---@param ttl number|false|nil
---@return integer position As from `exchange`. The other results count only if it is 0.
---@return any replaced
---@return any evicted_key
---@return any evicted_value
function M.put(header, cache, key, value, ttl)
    local now = time_for(header, cache, ttl and ttl < FOREVER or false)
    local predict, commit, number, text = predict_number, commit_number, key, nil
    if type(key) == "string" then
        predict, commit, number, text = predict_string, commit_string, header.wants_length ~= 0 and #key or 0, key
    end
    ---@cast number number

    local epoch = header.epoch
    local prediction = predict(header, number, text, now)
    local replaced, evicted_key, evicted_value
    if prediction == EVICTS then
        -- The victim's key is of the same type as the new key.
        evicted_key = text and caches[cache][KEYS][header.shown_key] or header.shown_number
        evicted_value = values_of(header, cache)[header.shown_value]
    elseif prediction == REPLACES then
        replaced = values_of(header, cache)[header.shown_value]
    end

    local mode = ttl and HAS_TTL or 0
    local position = exchange(header, cache, key, value, commit, number, text, now, mode, ttl or 0, epoch)
    if position == AS_PREDICTED then
        return 0, replaced, evicted_key, evicted_value
    end
    return position
end

local delete_number, delete_string, delete_object = M.entry_points "delete"

---@param header lru.Header
---@param cache lru.Cache
---@param key any
---@return integer position As from `exchange`.
function M.delete(header, cache, key)
    return (ask(header, cache, key, delete_number, delete_string, delete_object, true))
end

local release = M.entry_points "release"

-- Ends a departure and clears its cell.
---@param header lru.Header
---@param cache lru.Cache
---@param position integer
---@return integer following The next position of its batch, or 0; negative if it had ended already.
function M.release(header, cache, position)
    return (exchange(header, cache, false, false, release, position, nil, 0, 0, 0, 0))
end

return M
