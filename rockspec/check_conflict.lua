-- Warns if lua-lru is installed in the same LuaRocks tree. Usage: lua check_conflict.lua ROCK_FOLDER
--
-- Both rocks provide the module `lru`. LuaRocks silently gives that name to the rock whose own name sorts first,
-- which is lua-lru. This script is installed with the rock and run afterwards, so it serves a binary rock too.

-- The rock's folder is ROCKS/lua-lru-rs/VERSION, and ROCKS/manifest lists the providers of each module.
local rock_folder = ...
local rocks_folder = rock_folder:gsub("[/\\][^/\\]+[/\\][^/\\]+[/\\]?$", "")

local file = io.open(rocks_folder .. "/manifest", "rb")
if not file then
    return
end
local manifest = file:read "*a"
file:close()

if manifest:find '"lua%-lru/[^"]+"' then
    local tree = rocks_folder:match "^(.*)[/\\]lib[/\\]luarocks[/\\][^/\\]+$"
    io.stderr:write(([[

Warning: lua-lru is installed in the same tree, so `require "lru"` will go on loading lua-lru.
To use lua-lru-rs, remove it:

    luarocks --lua-version %s %sremove lua-lru

If another rock depends on lua-lru, add --force. That rock will then use lua-lru-rs.

]]):format(_VERSION:match "%d+%.%d+", tree and ('--tree "%s" '):format(tree) or ""))
end
