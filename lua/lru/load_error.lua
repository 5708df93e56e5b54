-- Explains why the native library `lru.core` failed to load, and what the user can do about it.
--
-- The dynamic loader's own message, such as "undefined symbol: lua_getfenv", seldom names the real cause. This module
-- recognises the common messages by their text. That text differs between systems and may be translated, so the
-- original is always included too. The module is loaded only after a failure, and must not need the library.

local LUA_VERSION = tostring(_VERSION):match "^Lua (5%.%d)" or "VERSION"
local REBUILD = ("run `luarocks --lua-version %s make` in the source folder of lua-lru-rs"):format(LUA_VERSION)

local HOST_CANNOT_LOAD = "This program cannot load native libraries: its Lua was built without that ability, or has "
    .. "it turned off. Use a build or a setting of the program that allows C modules. Rebuilding lru will not help."

-- Returns a global table, or nil. A script may use the name for something else, or forbid undefined globals.
---@param name string
---@return table?
local function global_table(name)
    local value = type(_G) == "table" and rawget(_G, name)
    return type(value) == "table" and value or nil
end

---@type table
local package = global_table "package" or {}
local EXTENSION = tostring(package.config):sub(1, 1) == "\\" and "dll" or "so"

---@param text string
---@param patterns string[]
---@return boolean
local function matches_any(text, patterns)
    for _, pattern in ipairs(patterns) do
        if text:find(pattern) then
            return true
        end
    end
    return false
end

-- Returns whether the program is known to hide the Lua C API from the libraries that it loads.
---@return boolean
local function hides_lua_api()
    if not package.loadlib then
        return false
    end
    -- With glibc, an empty path opens the program itself. The third result of `loadlib` is "init" if the file opened
    -- but lacks the symbol. Every Lua has `lua_gettop`, so the program must then be hiding it.
    return select(3, package.loadlib("", "lua_gettop")) == "init"
end

-- Returns advice for a library that was found but could not be loaded, or nil if the message is not a known one.
---@param cause string
---@return string?
local function advise_on_rejected(cause)
    if matches_any(cause, { "dynamic libraries not enabled", "Dynamic loading not supported" }) then
        return HOST_CANNOT_LOAD
    end

    local glibc_version = cause:match "GLIBC_([%d.]+)' not found"
    if glibc_version then
        return ("This system's glibc is too old for it: the library needs at least version %s. "):format(glibc_version)
            .. "Install a binary package of a release, which needs only 2.17, or " .. REBUILD
            .. " here, or on a system that is no newer."
    end

    -- The patterns are those of glibc, musl and macOS.
    local lacks_lua_function = matches_any(cause,
        { "undefined symbol: luaL?_", "luaL?_[%w_]+: symbol not found", "[Ss]ymbol not found[^\n]-_luaL?_" })
    if lacks_lua_function and hides_lua_api() then
        return "This program does not export the Lua C API, so it cannot load any C module. "
            .. "It must be linked with `-Wl,-E`, or against a shared Lua library. Rebuilding lru will not help."
    end
    -- Another version of Lua may have every function that the library needs. The library then loads, and
    -- `luaL_checkversion` raises one of these two messages.
    if lacks_lua_function or matches_any(cause, { "version mismatch", "incompatible numeric types" }) then
        return "It was built for another version of Lua. "
            .. ("Install the package for Lua %s, or %s. "):format(LUA_VERSION, REBUILD)
            .. "Check also that package.cpath does not list the folder of another version first."
    end

    -- Only musl's loader words its messages like this.
    if cause:find "Error loading shared library libgcc_s" then
        return "It needs libgcc, which is not installed. On Alpine Linux, run `apk add libgcc`."
    end
    if matches_any(cause, { "Error loading shared library ld%-linux", "Error relocating [^\n]*symbol not found" }) then
        return "It was built for glibc, but this system uses musl, as Alpine Linux does. "
            .. "Install the package for musl, or " .. REBUILD .. " on this system."
    end
    if matches_any(cause, { "libc%.musl%-[^\n]*cannot open", "libc%.so: cannot open", "libc%.so: invalid ELF" }) then
        return "It was built for musl, but this system uses glibc. "
            .. "Install the package for glibc, or " .. REBUILD .. " on this system."
    end
    return nil
end

-- Returns advice for a LÖVE game, or nil if the library is simply not in the game's folder.
---@param filesystem table `love.filesystem`
---@return string?
local function advise_on_love(filesystem)
    local source = filesystem.getSource()
    if filesystem.isFused() or source:lower():find "%.love$" then
        return ("LÖVE cannot load a library from inside a zipped game. Put lru/core.%s beside the game's file, and run "
            .. '`package.cpath = love.filesystem.getSourceBaseDirectory() .. "/?.%s;" .. package.cpath` '
            .. "before you require lru."):format(EXTENSION, EXTENSION)
    end
    -- LÖVE reports a library that fails to load as not found, so ask the dynamic loader for the reason.
    local _, cause = package.loadlib(source .. "/lru/core." .. EXTENSION, "luaopen_lru_core")
    return cause and advise_on_rejected(cause)
end

-- Returns advice for a library that `require` did not find.
---@return string
local function advise_on_missing()
    -- The third searcher is the one for C modules. A sandbox removes it, `loadlib` or `cpath`.
    local searchers = package.searchers or package.loaders or {}
    if not package.loadlib or not package.cpath or not searchers[3] then
        return HOST_CANNOT_LOAD
    end

    local ngx = global_table "ngx"
    if ngx and ngx.config then
        return ('nginx did not find it. Add `lua_package_cpath "TREE/lib/lua/5.1/?.%s;;";` to the http or stream block '
            .. "of nginx.conf, where TREE is the folder that you installed lua-lru-rs into."):format(EXTENSION)
    end

    local love = global_table "love"
    local love_advice = love and type(love.filesystem) == "table" and advise_on_love(love.filesystem)
    if love_advice then
        return love_advice
    end

    return ("The file lru/core.%s is not on package.cpath. If it is installed, add its tree to LUA_CPATH, as "
        .. "`luarocks --lua-version %s path` shows. Otherwise install it for that version of Lua.")
        :format(EXTENSION, LUA_VERSION)
end

-- Returns the error message for a failure of `require "lru.core"`, whose own error was `cause`.
---@param cause string
---@return string
return function(cause)
    local advice
    if cause:find "module 'lru%.core' not found" then
        advice = advise_on_missing()
    else
        advice = advise_on_rejected(cause)
    end
    -- The advice comes first, because the list of searched paths is long and a log may cut it short.
    return "lru: cannot load the native library." .. (advice and " " .. advice or "")
        .. "\nThe original error: " .. cause
end
