-- The class `lru.Header` tells the type checker which fields of a cache the LuaJIT methods can read. Rust derives the
-- C declaration from its own structure and checks the offsets as it compiles. This spec holds the class to that
-- declaration.

local native = require "lru.native"

if not native.compiles then
    return
end

local slots = require "lru.jit.slots"

-- The type that the class must give to a field of each C type.
local ANNOTATED_TYPES = { int32_t = "integer", uint8_t = "integer", uint32_t = "number", double = "number" }

describe("the class lru.Header", function()
    it("has the fields of the C declaration, with their types and in their order", function()
        local declared = {}
        for c_type, name in native.core.ffi.header:gmatch "([%w_]+) ([%w_]+);" do
            declared[#declared + 1] = name .. " " .. ANNOTATED_TYPES[c_type]
        end

        local file = assert(io.open(debug.getinfo(slots.header_of, "S").source:sub(2)))
        local class = file:read "*a":match "@class lru%.Header\n(.-)\n\n"
        file:close()
        local annotated = {}
        for field in class:gmatch "@field (%S+ %S+)" do
            annotated[#annotated + 1] = field
        end

        assert.equal("epoch integer", declared[1])
        assert.same(declared, annotated)
    end)
end)
