-- Moves keys and values between Lua and Rust on LuaJIT, in code that compiles into traces.
--
-- A function that is called through the FFI cannot touch Lua values. So Rust decides which value slot an entry has
-- (src/lua/object/slots.rs), and this file loads from and stores to that slot. A write goes like this:
--
--   Lua   advances the epoch, and stores the key and value in the staging slot
--   Rust  checks the epoch, gives that slot to the entry, and makes a freed or vacant slot the staging slot
--   Lua   clears the staging slot, which releases whatever was evicted
--
-- The difficulty is that LuaJIT may run a finalizer whenever it leaves a trace, which can be between any two statements
-- here, and that finalizer may use the same cache. Three rules keep this safe:
--
-- 1. Only `stage_and_commit` stores, and only into the staging slot, whose index it reads in the same statement.
--    Whatever has happened meanwhile, no entry is harmed.
-- 2. `stage_and_commit` advances the epoch before it stores. A call that it interrupted then finds out, even if it is
--    itself declined or cut short.
-- 3. A value that was loaded or staged, and a serial number that was looked up for a write, count only if the epoch is
--    unchanged since. Otherwise the C function does the job.
--
-- The usual paths in these files make no tail calls, because a trace allows only 15, including the user's. That is why
-- some results are in parentheses. src/lua/jit/mod.rs describes the arguments of the entry points.

local native = require "lru.native"

-- The start of a cache's userdata. `Header` in src/lua/object/header.rs explains each field, and
-- spec/cache/ffi_header_spec.lua checks that this class matches it. A flag is 0 or 1.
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
---@field result_key integer
---@field result_value integer
---@field result_number_key number
---@field result_flags number
---@field result_is_target_key integer
---@field result_is_stale integer

---@alias lru.EntryPoint fun(...: any): integer

local core = native.core
local ffi = require "ffi"
local type = type
local rawequal = rawequal
local cast = ffi.cast
local band = native.libraries.bit.band
local tobit = native.libraries.bit.tobit
local caches = core.caches
local metatable = core.metatable
local registry = core.registry
local fields = core.fields
local KEYS = fields.keys
local VALUES = fields.values
local SERIALS = fields.serials
local CLOCK = fields.clock
local DECLINED = core.ffi.DECLINED
local HAS_TTL = core.ffi.HAS_TTL
local NEEDS_CLOCK = core.ffi.NEEDS_CLOCK
local REPLACES = core.ffi.REPLACES
local EVICTS = core.ffi.EVICTS
local AS_PREDICTED = core.ffi.AS_PREDICTED
-- NaN, which as the argument `now` says that the user's clock was not read.
local UNKNOWN_TIME = 0 / 0
local INFINITY = 1 / 0

local header_type = ffi.typeof(core.ffi.header)

local M = {}

-- Returns the Rust functions of a name. One that takes a key has three versions: for a number, a string and any other
-- key. Keep them in locals, because a trace treats those as constants but must load the items of a table.
---@param name string
---@return lru.EntryPoint for_number
---@return lru.EntryPoint for_string
---@return lru.EntryPoint for_object
function M.entry_points(name)
    local entry_point = core.ffi[name]
    ---@type fun(signature: string, address: any): any
    local callable = cast
    local signature = entry_point.signature
    return callable(signature, entry_point[1]), callable(signature, entry_point[2]), callable(signature, entry_point[3])
end

local next_serial = M.entry_points "next_serial"

-- The ordinary `getmetatable` would believe a `__metatable` field. So in a sandbox without `debug`, a cache is
-- recognised by a lookup in `caches`, which is slower.
---@type fun(value: any): table?
local metatable_of = native.libraries.debug and native.libraries.debug.getmetatable or function(value)
    return caches[value] and metatable
end

-- Checks that a value is a cache, and returns its header.
--
-- In a trace this costs one comparison, as the method call has loaded the metatable already. Finding the cache's table
-- of fields costs a hash lookup, so the functions below do that only when they must.
---@param cache any
---@return lru.Header? header Nil for what is not a cache.
function M.header_of(cache)
    if type(cache) == "userdata" and rawequal(metatable_of(cache), metatable) then
        return (cast(header_type, cache)) --[[@as lru.Header]]
    end
    return nil
end

-- Returns the table that holds the cache's values.
---@param header lru.Header
---@param cache lru.Cache
---@return any[]
local function values_of(header, cache)
    return header.values_in_registry ~= 0 and registry or caches[cache][VALUES]
end
M.values_of = values_of

-- Reads the user's clock, if there is one and the call needs the time. Otherwise it returns `UNKNOWN_TIME`, as it does
-- if the clock gives something unusable, which the C function then reports.
---@param header lru.Header
---@param cache lru.Cache
---@param is_time_needed boolean
---@return number
local function read_user_clock(header, cache, is_time_needed)
    local clock = (is_time_needed or band(header.read_needs, NEEDS_CLOCK) ~= 0) and caches[cache][CLOCK]
    if clock then
        local now = clock()
        return type(now) == "number" and now > -INFINITY and now or UNKNOWN_TIME
    end
    return UNKNOWN_TIME
end

-- Calls an entry point that takes a key and stages nothing.
---@param header lru.Header
---@param cache lru.Cache
---@param key any
---@param for_number lru.EntryPoint
---@param for_string lru.EntryPoint
---@param for_object lru.EntryPoint
---@param with_length? boolean Most reads do not need a string's length, and loading it often misses the CPU cache.
---@param ttl? number An extra argument, which only `touch` takes.
---@return integer result 0 for nothing, and negative if declined.
---@return integer epoch The epoch as it was before the call.
local function call_with_key(header, cache, key, for_number, for_string, for_object, with_length, ttl)
    local now = UNKNOWN_TIME
    local key_type = type(key)
    local needs = header.read_needs
    if needs ~= 0 then
        -- If both flags are set, `read_user_clock` finds `NEEDS_CLOCK` by its own test.
        now = read_user_clock(header, cache, needs == NEEDS_CLOCK)
        -- The only other flag is `NEEDS_LENGTH`, so any other value includes it.
        with_length = with_length or needs ~= NEEDS_CLOCK
    end
    local epoch = header.epoch
    local entry_point = for_number
    local number = key
    local text = nil
    if key_type == "string" then
        entry_point = for_string
        number = with_length and #key or 0
        text = key
    elseif key_type ~= "number" then
        entry_point = for_object
        -- No entry has the serial number 0.
        number = caches[cache][SERIALS][key] or 0
    end
    return ttl and entry_point(header, number, text, now, ttl) or entry_point(header, number, text, now), epoch
end
M.call_with_key = call_with_key

-- Returns the serial number that stands for an object key, and gives the key one if it has none.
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

-- Stages a key and a value, has Rust commit them, and clears the staging slot. By then that is a slot which the write
-- freed, a vacant one, or still the same one if Rust declined. With `false` for the key and value, it only clears.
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
---@param extra number The last argument of `commit`, whose meaning depends on the entry point.
---@return integer position The position of the first pending removal, 0 if there is none, or negative if declined.
local function stage_and_commit(header, cache, key, value, commit, number, text, now, mode, ttl, extra)
    -- This must be one statement. Otherwise it could undo the increments of a finalizer that ran in the middle.
    header.epoch = tobit(header.epoch + 1)
    local epoch = header.epoch
    -- A finalizer can make the cache forget a serial number, so it too counts only while the epoch is unchanged.
    number = number or serial_for_write(header, cache, key)
    local keys = nil
    local values = registry
    if header.values_only == 0 then
        local cache_fields = caches[cache]
        keys = cache_fields[KEYS]
        values = cache_fields[VALUES]
        keys[header.staging_key] = key
    end
    values[header.staging_value] = value
    local position = commit(header, number, text, now, epoch, mode, ttl, extra)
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
---@param extra number The size, the flags of `lru.resty`, the epoch of `incr`'s read, or the id of a load.
---@param for_number lru.EntryPoint
---@param for_string lru.EntryPoint
---@param for_object lru.EntryPoint
---@return integer position The same as from `stage_and_commit`.
function M.write(header, cache, key, value, mode, ttl, extra, for_number, for_string, for_object)
    local sets_deadline = false
    if not ttl then
        ttl = 0
    elseif type(ttl) == "number" then
        mode = mode + HAS_TTL
        sets_deadline = ttl < INFINITY
    else
        return DECLINED
    end
    local now = read_user_clock(header, cache, sets_deadline)
    local key_type = type(key)
    local commit = for_number
    local number = key
    local text = nil
    if key_type == "string" then
        commit = for_string
        number = header.wants_length ~= 0 and #key or 0
        text = key
    elseif key_type ~= "number" then
        commit = for_object
        number = nil
    end
    return (stage_and_commit(header, cache, key, value, commit, number, text, now, mode, ttl, extra))
end

local predict_number, predict_string = M.entry_points "predict_put"
local commit_number, commit_string = M.entry_points "commit_put"

-- Carries out a `put` in a cache whose header says `predicts_puts`. It loads what the write will remove before it
-- writes, as src/lua/jit/put.rs explains.
---@param header lru.Header
---@param cache lru.Cache
---@param key number|string
---@param value any Not nil.
---@param ttl number|false|nil
---@return integer position The same as from `stage_and_commit`. The other results count only if it is 0.
---@return any replaced
---@return any evicted_key
---@return any evicted_value
function M.put(header, cache, key, value, ttl)
    local now = read_user_clock(header, cache, ttl and ttl < INFINITY or false)
    local predict = predict_number
    local commit = commit_number
    local number = key
    local text = nil
    if type(key) == "string" then
        predict = predict_string
        commit = commit_string
        number = header.wants_length ~= 0 and #key or 0
        text = key
    end
    ---@cast number number

    local epoch = header.epoch
    local prediction = predict(header, number, text, now)
    local replaced, evicted_key, evicted_value
    if prediction == EVICTS then
        -- Rust predicts an eviction only if the victim's key is of the same type as the new key.
        evicted_key = text and caches[cache][KEYS][header.result_key] or header.result_number_key
        evicted_value = values_of(header, cache)[header.result_value]
    elseif prediction == REPLACES then
        replaced = values_of(header, cache)[header.result_value]
    end

    local mode = ttl and HAS_TTL or 0
    local position = stage_and_commit(header, cache, key, value, commit, number, text, now, mode, ttl or 0, epoch)
    if position == AS_PREDICTED then
        return 0, replaced, evicted_key, evicted_value
    end
    return position
end

local delete_number, delete_string, delete_object = M.entry_points "delete"

-- Has Rust remove a key's entry, which is left pending.
---@param header lru.Header
---@param cache lru.Cache
---@param key any
---@return integer position The same as from `stage_and_commit`.
function M.delete(header, cache, key)
    return (call_with_key(header, cache, key, delete_number, delete_string, delete_object, true))
end

local release = M.entry_points "release"

-- Finishes a pending removal, and clears its slot.
---@param header lru.Header
---@param cache lru.Cache
---@param position integer
---@return integer next_position The next position of its batch, 0 after the last, or negative if already finished.
function M.release(header, cache, position)
    return (stage_and_commit(header, cache, false, false, release, position, nil, 0, 0, 0, 0))
end

return M
