-- This code turns the source rockspec into that of a binary rock. rockspec/release/pack appends it to the source
-- rockspec, and replaces the three names in capitals below.
local lua_version, system, libc = "LUA_VERSION", "SYSTEM", "LIBC"

-- The file name of a binary rock does not say which Lua it is for. So each version of Lua has its own revision of the
-- rock, such as 54, and that revision refuses every other Lua.
version = version:match "^.*%-" .. lua_version:gsub("%.", "")
dependencies = { "lua == " .. lua_version }

-- The files are compiled already.
local files = build.platforms[system].install
build.type = "none"
build.build_command = nil
build.platforms = nil
build.install.lib = files.lib
build.install.bin = files.bin

if libc ~= "" then
    local check_libc = [["$(CONFDIR)/check_libc.lua"]]
    local unix = hooks.platforms.unix
    build.install.conf[2] = "rockspec/release/check_libc.lua"
    unix.post_install = ([[! test -f %s || "$(LUA)" %s %s || exit; %s]])
        :format(check_libc, check_libc, libc, unix.post_install)
end
