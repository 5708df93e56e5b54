-- Refuses a binary rock that was built for the other C library of Linux. Usage: lua check_libc.lua glibc|musl
--
-- LuaRocks has one name for both kinds of Linux, so it would install a library that cannot load. It runs this script
-- after the install, with the user's Lua, and removes the rock again if the script fails.

local built_for = ...

local ADVICE = {
    musl = "Add /musl to the end of the server's address.",
    glibc = "Remove /musl from the end of the server's address.",
}

-- Returns the C library that this process has loaded, or nil if that is not clear.
local function running_libc()
    local file = io.open "/proc/self/maps"
    if not file then
        return nil
    end
    local mappings = file:read "*a"
    file:close()
    if mappings:find "/ld%-musl" or mappings:find "/libc%.so\n" then
        return "musl"
    elseif mappings:find "/libc%.so%.6" or mappings:find "/libc%-2%." then
        return "glibc"
    end
    return nil
end

local running = running_libc()
if running and running ~= built_for then
    io.stderr:write(("lua-lru-rs: this rock was built for %s, but this system uses %s. %s\n")
        :format(built_for, running, ADVICE[running]))
    os.exit(1)
end
