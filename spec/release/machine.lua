-- A user's machine, for the specs of a release: a folder outside the checkout, and a PATH that has no compiler.

local readme = require "spec.support.readme"
local shell = require "spec.support.shell"

local M = {
    RELEASE = shell.root .. "/build/release",
    VERSION = shell.read "Cargo.toml":match '\nversion = "(.-)"',
    LUA_VERSIONS = { "5.1", "5.2", "5.3", "5.4", "5.5" },
}

local CONDA_TOOLS = assert(os.getenv "CONDA_TOOLS", "run these specs with `make test-release`")

-- Makes the folder. It gets a copy of the specs and of the manual's examples, but none of the module's own files.
-- The README's first example is in example.lua.
function M.start()
    M.folder = shell.line "mktemp -d"
    shell.run([[chmod 755 '%s' && cp -r spec docs README.md '%s' && cd '%s' && mkdir bin && ln -s /usr/bin/* bin \
        && cd bin && rm -f cargo* rust* cc c89* c99* *gcc* *g++* c++ clang* as ld ld.* make]],
        M.folder, M.folder, M.folder)
    shell.write(M.folder .. "/example.lua", readme.source)
    assert(not M.try "command -v cargo || command -v rustc || command -v cc || command -v gcc")
end

function M.stop()
    shell.run("rm -rf '%s'", M.folder)
end

-- These two are like those of spec/support/shell.lua, but run the command on the user's machine.
function M.try(command, ...)
    return shell.try("cd '%s' && export PATH=\"$PWD/bin\" && unset LUA_PATH LUA_CPATH && %s",
        M.folder, command:format(...))
end

function M.run(command, ...)
    local ok, output = M.try(command, ...)
    return (assert(ok and output, output):gsub("\r", ""))
end

-- Returns the runtimes that use the packages for a version of Lua.
function M.runtimes(lua_version)
    return { "lua" .. lua_version, lua_version == "5.1" and "luajit" or nil }
end

-- Returns the command for a runtime on one of the platforms of spec/cross/platforms.sh.
function M.interpreter(platform, runtime)
    if platform == "native" and runtime ~= "lua5.5" then
        return "/usr/bin/" .. runtime
    end
    return ("%s/build/cross/%s/bin/%s"):format(shell.root, platform, runtime)
end

-- Runs `luarocks install` into an empty tree, and returns whether it succeeded and what it printed.
-- `user.arch` is the platform that LuaRocks believes it runs on, and `user.lua` the interpreter for the rock's hook.
function M.install(tree, lua_version, user, arguments)
    shell.write(M.folder .. "/config.lua", ("arch = %q"):format(user.arch))
    -- Debian's LuaRocks is too old to know Lua 5.5.
    local luarocks = lua_version == "5.5" and CONDA_TOOLS .. "/bin/luarocks" or "luarocks"
    return M.try("rm -rf '%s' && LUAROCKS_CONFIG=config.lua %s --lua-version %s --tree \"$PWD/%s\" install %s %s",
        tree, luarocks, lua_version, tree, arguments, user.lua and ("LUA='%s'"):format(user.lua) or "")
end

-- Unpacks an archive of the release into a new folder. `name` has no extension.
function M.unpack(name, folder)
    M.run("rm -rf '%s' && mkdir -p '%s'", folder, folder)
    if name:find "windows" then
        M.run("unzip -q '%s/%s.zip' -d '%s'", M.RELEASE, name, folder)
    else
        M.run("tar -xzf '%s/%s.tar.gz' -C '%s'", M.RELEASE, name, folder)
    end
end

function M.module_archive(lua_version, platform)
    return ("lua-lru-rs-%s-lua%s-%s"):format(M.VERSION, lua_version, platform)
end

return M
