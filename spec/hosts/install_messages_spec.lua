-- What the rock says while it is installed. A script stands in for cargo, so nothing is compiled.

local shell = require "spec.support.shell"

-- Reports a recent version, and creates empty files where a build would leave its results.
local WORKING_CARGO = [[
echo cargo 1.999.0
mkdir -p target/replay/release target/module/release
touch target/replay/release/lru-replay target/module/release/liblru_lua.so
]]

-- A rock with lua-lru's name and module.
local LUA_LRU_ROCKSPEC = [[
package = "lua-lru"
version = "dev-1"
source = { url = "unused" }
build = { type = "builtin", modules = { lru = "lru.lua" } }
]]

describe("installing the rock", function()
    local folder

    before_each(function()
        folder = shell.line "mktemp -d"
        shell.run("cp -r Cargo.toml lua rockspec '%s' && cd '%s' && mkdir fake other", folder, folder)
    end)

    after_each(function()
        shell.run("rm -rf '%s'", folder)
    end)

    -- Returns whether LuaRocks succeeded with this script as cargo, and what it printed.
    local function luarocks(cargo, arguments)
        shell.write(folder .. "/fake/cargo", "#!/bin/sh\n" .. cargo)
        return shell.try([[cd '%s' && chmod +x fake/cargo && unset CARGO_TARGET_DIR CARGO_BUILD_TARGET \
            && PATH="$PWD/fake:$PATH" luarocks --lua-version 5.4 --tree "$PWD/a tree" %s]], folder, arguments)
    end

    local function install(arguments)
        local ok, output = luarocks(WORKING_CARGO, arguments)
        assert(ok, output)
        return output
    end

    local function install_lua_lru()
        shell.write(folder .. "/other/lua-lru-dev-1.rockspec", LUA_LRU_ROCKSPEC)
        shell.write(folder .. "/other/lru.lua", "-- lua-lru")
        shell.run("cd '%s/other' && luarocks --lua-version 5.4 --tree '%s/a tree' make", folder, folder)
    end

    local function installed_module()
        return shell.read(folder .. "/a tree/share/lua/5.4/lru.lua")
    end

    it("says how to get Rust, with and without rustup, when cargo is missing", function()
        local ok, output = luarocks("echo cargo: not found; exit 127", "make")
        assert.is_false(ok)
        assert.matches("needs cargo.*Install Rust 1%.%d+ or later.*https://rustup%.rs.*Without rustup", output)
    end)

    it("says how to get Rust, with and without rustup, when it is too old", function()
        local ok, output = luarocks("echo cargo 1.63.0", "make")
        assert.is_false(ok)
        assert.matches("needs Rust 1%.%d+ or later, and this is cargo 1%.63%.0.*rustup update", output)
        assert.matches("https://rustup%.rs.*Without rustup", output)
    end)

    it("does not warn about lua-lru when that is not installed", function()
        assert.not_matches("Warning: lua%-lru", install "make")
        assert.not_matches("Warning: lua%-lru", install "make")
    end)

    it("warns that lua-lru hides the module, and its advice works", function()
        install_lua_lru()
        local command = install "make":match "Warning: lua%-lru is installed.-(luarocks [^\n]*)"
        assert.equal("-- lua-lru", installed_module())
        shell.run("cd / && %s", command)
        assert.equal(shell.read "lua/lru.lua", installed_module())
    end)

    it("warns about lua-lru from a binary rock too", function()
        install "make --pack-binary-rock"
        install_lua_lru()
        shell.run("rm -r '%s/rockspec'", folder)
        assert.matches("Warning: lua%-lru is installed", install "install ./*.rock")
    end)
end)
