-- The binaries for Linux x86-64, inside real programs.

local machine = require "spec.release.machine"
local readme = require "spec.support.readme"
local shell = require "spec.support.shell"

local ARCHIVE = machine.module_archive("5.1", "linux-x86_64")
-- The README's example, and then an error that is thrown through the library.
local PROGRAM = readme.source .. [[print((pcall(cache.set, cache, nil, 1)))]]
local OUTPUT = readme.output .. "false\n"

describe("the binaries for Linux x86-64", function()
    setup(machine.start)
    teardown(machine.stop)

    it("pass the specs for nginx and Neovim", function()
        -- Those specs use the rock in build/tree.
        assert(machine.install("build/tree", "5.1", { arch = "linux-x86_64" },
            ("--only-server '%s' lua-lru-rs"):format(machine.RELEASE)))
        machine.run [[lua5.3 /usr/bin/busted spec/hosts/nginx_spec.lua spec/hosts/nginx_loading_spec.lua \
            spec/hosts/nginx_sharing_spec.lua spec/hosts/neovim_spec.lua]]
    end)

    it("work when they are unpacked into a Neovim plugin", function()
        machine.unpack(ARCHIVE, "plugin/lua")
        shell.write(machine.folder .. "/example.lua", PROGRAM)
        local output = machine.run [[nvim --headless --clean -n --cmd 'set runtimepath+=plugin' \
            -c 'luafile example.lua' -c 'quit!']]
        -- Neovim's `print` puts a space between values, and no line break at the end.
        assert.equal(OUTPUT:gsub("\t", " "), output .. "\n")
    end)

    it("work when they are unpacked into a LÖVE game", function()
        machine.unpack(ARCHIVE, "game")
        machine.run "cp spec/hosts/apps/love_conf.lua game/conf.lua"
        shell.write(machine.folder .. "/game/main.lua", PROGRAM .. " os.exit(0)")
        assert.equal(OUTPUT, machine.run "XDG_DATA_HOME=\"$PWD\" timeout 20 love game")
    end)
end)
