local readme = require "spec.support.readme"
local shell = require "spec.support.shell"

describe("the rock", function()
    local folder, clone, rockspec, building

    setup(function()
        folder = shell.line "mktemp -d"
        clone = folder .. "/lua-lru-rs"
        -- `make dist` and a git URL take what is committed, so commit the working tree in a copy.
        shell.run([[mkdir '%s' && git ls-files -zco --exclude-standard | tar -c --null -T - --ignore-failed-read \
            | tar -x -C '%s' && cd '%s' && git init -q && git add -A \
            && git -c user.name=test -c user.email=test -c commit.gpgsign=false commit -qm test]], clone, clone, clone)
        rockspec = shell.line "basename rockspec/*.rockspec"
        -- Sharing the compiled dependencies, and not optimising them, saves minutes.
        building = ("CARGO_TARGET_DIR='%s/target/packages' CARGO_PROFILE_RELEASE_OPT_LEVEL=0 "):format(shell.root)
            .. "CARGO_PROFILE_RELEASE_LTO=off "
        shell.run("cd '%s' && make dist SOURCE_URL='git+file://%s'", clone, clone)
        shell.write(folder .. "/example.lua", readme.source)
    end)

    teardown(function()
        shell.run("rm -rf '%s'", folder)
    end)

    local function check_example(tree, version, runtime)
        local output = shell.run("cd '%s' && %s %s example.lua", folder, shell.rock(version, tree), runtime)
        assert.equal(readme.output, output)
    end

    local function check_installs(name, version, what)
        local tree = folder .. "/" .. name
        shell.run("cd '%s' && %s luarocks --lua-version %s --tree '%s' install %s",
            folder, building, version, tree, what)
        check_example(tree, version, "lua" .. version)
        assert.matches("^lru%-replay " .. rockspec:match "%d+%.%d+%.%d+", shell.run("'%s/bin/lru-replay' -V", tree))
        return tree
    end

    it("installs from a source rock", function()
        local tree = check_installs("source", "5.1", clone .. "/build/dist/*.src.rock")
        check_example(tree, "5.1", "luajit")
    end)

    it("installs from a git URL, whose rockspec can also be packed", function()
        shell.run("cd '%s' && luarocks lint '%s/build/dist/%s' && luarocks pack '%s/build/dist/%s'",
            folder, clone, rockspec, clone, rockspec)
        check_installs("git", "5.4", clone .. "/build/dist/" .. rockspec)
    end)

    it("leaves one copy of the command in a tree for several Lua versions", function()
        assert.equal("lru-replay", shell.line "ls build/tree/bin")
    end)

    it("refuses a Lua with 32-bit numbers", function()
        shell.write(folder .. "/load.lua", 'require "lru"')
        local _, output = shell.try("%s lua5.5-32bits '%s/load.lua'", shell.rock "5.5", folder)
        assert.matches("32%-bit numbers %(LUA_32BITS%)", output)
    end)

    it("says what to do when it was built for another Lua", function()
        local versions = { "5.1", "5.2", "5.3", "5.4", "5.5" }
        shell.write(folder .. "/load.lua", 'require "lru"')
        for _, built in ipairs(versions) do
            for _, running in ipairs(versions) do
                local ok, output = shell.try("%s lua%s '%s/load.lua'", shell.rock(built), running, folder)
                assert.equal(built == running, ok)
                assert.matches(ok and "^$" or "run `luarocks %-%-lua%-version " .. running .. " make`", output)
            end
        end
    end)
end)
