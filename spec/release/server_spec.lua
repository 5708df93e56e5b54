-- The release folder as a rocks server. It must give each user the right rock, and never a wrong one.

local machine = require "spec.release.machine"
local readme = require "spec.support.readme"
local shell = require "spec.support.shell"

local LINUX = { arch = "linux-x86_64" }
local FROM_SERVER = ("--only-server '%s' lua-lru-rs"):format(machine.RELEASE)

describe("the release folder", function()
    setup(machine.start)
    teardown(machine.stop)

    local function check_example(lua_version, runtime)
        assert.equal(readme.output, machine.run("%s %s example.lua", shell.rock(lua_version, "tree"), runtime))
    end

    local function assert_nothing_installed()
        assert.equal("", machine.run "mkdir -p tree && find tree -name 'core.*' -o -name lru.lua -o -name lru-replay")
    end

    it("has a correct checksum for every file", function()
        local report = shell.run("cd '%s' && sha256sum --check SHA256SUMS", machine.RELEASE)
        local _, checked = report:gsub(": OK\n", "")
        assert.equal(tonumber(shell.line("find '%s' -type f ! -name SHA256SUMS | wc -l", machine.RELEASE)), checked)
    end)

    it("works when it is served as static files", function()
        local port = shell.free_port()
        finally((shell.serve(port, machine.folder .. "/server.log",
            "python3 -m http.server --bind 127.0.0.1 --directory '%s' %d", machine.RELEASE, port)))
        assert(machine.install("tree", "5.1", LINUX, ("--only-server http://127.0.0.1:%d lua-lru-rs"):format(port)))
        check_example("5.1", "luajit")
    end)

    it("has rocks that refuse another version of Lua", function()
        local installed, output = machine.install("tree", "5.3", LINUX,
            ("--only-server '%s' '%s'/*-54.linux-x86_64.rock"):format(machine.RELEASE, machine.RELEASE))
        assert.is_false(installed)
        assert.matches("depends on lua 5%.4", output)
        assert_nothing_installed()
    end)

    it("refuses the rock for glibc on musl, and names the right server", function()
        local installed, output = machine.install("tree", "5.4",
            { arch = LINUX.arch, lua = machine.interpreter("musl", "lua5.4") }, FROM_SERVER)
        assert.is_false(installed)
        assert.matches("built for glibc, but this system uses musl%. Add /musl", output)
        assert_nothing_installed()
    end)

    it("refuses the rock for musl on glibc, and names the right server", function()
        local installed, output = machine.install("tree", "5.4", LINUX, FROM_SERVER:gsub("' ", "/musl' "))
        assert.is_false(installed)
        assert.matches("built for musl, but this system uses glibc%. Remove /musl", output)
        assert_nothing_installed()
    end)

    it("gives the source rock to a platform that has no binaries", function()
        local installed, output = machine.install("tree", "5.4", { arch = "freebsd-x86_64" }, FROM_SERVER)
        assert.matches("^Installing [^\n]*%.src%.rock", output)
        -- This machine has no compiler.
        assert.is_false(installed)
    end)

    it("has a source rock that builds with the oldest Rust that Cargo.toml allows", function()
        shell.run([[cd '%s' && rm -rf tree && RUSTUP_TOOLCHAIN="$OLDEST_RUST" luarocks --lua-version 5.1 \
            --tree "$PWD/tree" install '%s'/*.src.rock]], machine.folder, machine.RELEASE)
        check_example("5.1", "luajit")
        check_example("5.1", "lua5.1")
    end)
end)
