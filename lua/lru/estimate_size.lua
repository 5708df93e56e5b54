-- `lru.estimate_size`: about how many bytes of Lua's memory a value takes.
--
-- Lua does not tell the size of an object, so this adds up typical figures for a 64-bit runtime. They lie between
-- those of LuaJIT and Lua 5.4, which differ by up to a factor of two.

local type, next = type, next

-- A number or a boolean needs no memory beyond the place that holds it.
local SCALAR_BYTES = 8
local STRING_HEADER_BYTES = 25
local TABLE_HEADER_BYTES = 60
-- The figures for an item allow for the spare room that a table has, since it grows by doubling.
local ARRAY_ITEM_BYTES = 16
local HASH_ITEM_BYTES = 36
-- A function, userdata, coroutine or cdata. What it refers to cannot be seen from Lua.
local OPAQUE_OBJECT_BYTES = 40
-- Every runtime keeps only one copy of a string up to this length, so such a string counts once.
local MAX_INTERNED_LENGTH = 40

-- Returns the size of an object, unless it has been seen before. A table is added to `pending`, to have its
-- contents counted later. That needs no recursion, so tables may be nested to any depth.
---@param object any
---@param seen table<any, true?>
---@param pending table[]
---@return integer
local function count_object(object, seen, pending)
    local kind = type(object)
    if kind == "number" or kind == "boolean" then
        return 0
    elseif kind == "string" and #object > MAX_INTERNED_LENGTH then
        return STRING_HEADER_BYTES + #object
    elseif seen[object] then
        return 0
    end
    seen[object] = true
    if kind == "string" then
        return STRING_HEADER_BYTES + #object
    elseif kind == "table" then
        pending[#pending + 1] = object
        return TABLE_HEADER_BYTES
    end
    return OPAQUE_OBJECT_BYTES
end

-- Metatables are neither counted nor consulted.
---@param value any
---@return integer bytes
return function(value)
    local kind = type(value)
    if kind == "string" then
        return STRING_HEADER_BYTES + #value
    elseif kind == "nil" or kind == "number" or kind == "boolean" then
        return SCALAR_BYTES
    end

    local seen = {}
    local pending = {}
    local bytes = count_object(value, seen, pending)
    while pending[1] do
        local next_index = 1
        for key, item in next, table.remove(pending) do
            if rawequal(key, next_index) then
                next_index = next_index + 1
                bytes = bytes + ARRAY_ITEM_BYTES
            else
                bytes = bytes + HASH_ITEM_BYTES + count_object(key, seen, pending)
            end
            bytes = bytes + count_object(item, seen, pending)
        end
    end
    return bytes
end
