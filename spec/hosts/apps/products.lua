-- The database of the manual's recipes. It knows what `database.lua` knows, and one product from the start.

local database = require "database"

local BESTSELLER_ID = "100"

local M = {}

function M.find(id)
    local product, err = database.find(id)
    if err then
        return nil, err
    end
    return product or false
end

-- This counts as one call to the origin, however many ids there are.
function M.find_many(ids)
    local _, err = database.find(ids[1])
    if err then
        return nil, err
    end
    local found = {}
    for _, id in ipairs(ids) do
        local name = id == BESTSELLER_ID and "bestseller" or ngx.shared.origin:get(id)
        found[id] = name and { name = name } or false
    end
    return found
end

function M.most_popular()
    return { BESTSELLER_ID, "101" }
end

return M
