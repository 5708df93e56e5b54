-- Every binary rock and archive is installed as a user would. It is run if this machine can run it, and otherwise
-- only inspected.

local machine = require "spec.release.machine"
local readme = require "spec.support.readme"
local shell = require "spec.support.shell"

-- `runs_on` names platforms of spec/cross/platforms.sh, and `format` is what llvm-objdump calls the binaries.
local PLATFORMS = {
    { "linux-x86_64", arch = "linux-x86_64", format = "elf64-x86-64", runs_on = { "native", "old-glibc" } },
    { "linux-aarch64", arch = "linux-aarch64", format = "elf64-littleaarch64", runs_on = { "aarch64" } },
    { "musl-x86_64", arch = "linux-x86_64", format = "elf64-x86-64", runs_on = { "musl" }, server = "/musl" },
    { "windows-x86_64", arch = "win32-x86_64", format = "coff-x86-64", runs_on = { "windows" }, extension = "dll" },
    { "macos-x86_64", arch = "macosx-x86_64", format = "mach-o 64-bit x86-64", runs_on = {} },
    { "macos-aarch64", arch = "macosx-aarch64", format = "mach-o arm64", runs_on = {} },
}

-- These specs are quick, reach both kinds of cache, and throw errors through the library in both directions.
local SPECS = "spec/cache/basics_spec.lua spec/cache/callbacks_spec.lua spec/cache/ttl_spec.lua "
    .. "spec/safety/errors_spec.lua spec/loading/fetch_spec.lua spec/shared/values_spec.lua spec/shared/dict_spec.lua"

local function assert_contains(expected, text)
    assert.matches(expected, text, 1, true)
end

-- Checks what can be known about a library or a command without running it.
local function inspect(platform, path)
    local headers = shell.run("llvm-objdump --private-headers '%s'", path)
    assert_contains("file format " .. platform.format, headers)
    for minor in headers:gmatch "GLIBC_2%.(%d+)" do
        assert.is_true(tonumber(minor) <= 17)
    end
    for version in headers:gmatch "minos (%S+)" do
        assert.equal("11.0", version)
    end
    assert.not_matches(shell.root, headers, 1, true)
    if platform[1] == "macos-aarch64" then
        -- Apple's processors refuse code without a signature.
        assert_contains("LC_CODE_SIGNATURE", headers)
    end
    return headers
end

-- A library is linked even if it needs a function that the oldest system lacks, because Lua's own functions are also
-- missing until it is loaded. So this checks that the linker found every other function.
local function assert_only_lua_is_missing(platform, path)
    local missing
    if platform[1]:find "linux" then
        -- A function that was found has a version, as in malloc@GLIBC_2.17.
        missing = shell.run("llvm-nm --dynamic --undefined-only '%s'", path):gmatch " U ([%w_]+)\n"
    elseif platform[1]:find "macos" then
        -- A function that was found is followed by the name of its library.
        missing = shell.run("llvm-nm --format=darwin --undefined-only '%s'", path):gmatch " external _([%w_]+)\n"
    else
        return
    end
    -- There must be at least one name, or a change in llvm-nm's output would leave nothing to check.
    assert.matches("^luaL?_", (missing()))
    for name in missing do
        assert.matches("^luaL?_", name)
    end
end

-- Checks that the library takes Lua and the unwinder from the process, rather than having its own.
local function inspect_symbols(platform, lua_version, path)
    if platform.extension == "dll" then
        assert_contains(("DLL Name: lua%s.dll"):format(lua_version:gsub("%.", "")), inspect(platform, path))
        return
    end
    inspect(platform, path)
    local symbols = shell.run("llvm-nm %s '%s'", platform[1]:find "macos" and "" or "--dynamic", path)
    assert.matches(" T _?luaopen_lru_core\n", symbols)
    assert.matches(" U _?lua_gettop\n", symbols)
    assert.matches(" U _?_Unwind_GetLanguageSpecificData", symbols)
    assert.not_matches(" T getrandom\n", symbols)
    assert_only_lua_is_missing(platform, path)
end

describe("the binaries", function()
    setup(machine.start)
    teardown(machine.stop)

    local function check_module(platform, lua_version)
        local extension = platform.extension or "so"
        local first = platform.runs_on[1]
        assert(machine.install("tree", lua_version,
            { arch = platform.arch, lua = platform.server and machine.interpreter(first, "lua" .. lua_version) },
            ("--only-server '%s%s' lua-lru-rs"):format(machine.RELEASE, platform.server or "")))
        local modules, libraries = "tree/share/lua/" .. lua_version, "tree/lib/lua/" .. lua_version

        -- The archive has the same files as the rock, so the specs need not run twice.
        machine.unpack(machine.module_archive(lua_version, platform[1]), "archive")
        machine.run("diff -r --exclude 'core.*' --exclude LICENSE %s archive", modules)
        machine.run("cmp %s/lru/core.%s archive/lru/core.%s", libraries, extension, extension)
        assert.matches("hashbrown", machine.run "cat archive/lru/LICENSE")
        inspect_symbols(platform, lua_version, ("%s/archive/lru/core.%s"):format(machine.folder, extension))

        local paths = ("LUA_PATH='%s/?.lua;?.lua;?/init.lua' LUA_CPATH='%s/?.%s'"):format(modules, libraries, extension)
        for _, host in ipairs(platform.runs_on) do
            for _, runtime in ipairs(machine.runtimes(lua_version)) do
                local lua = machine.interpreter(host, runtime)
                assert.equal(readme.output, machine.run("%s %s example.lua", paths, lua))
                -- Lua looks in the current folder by default.
                assert.equal(readme.output, machine.run("cd archive && %s ../example.lua", lua))
                assert.matches("^%d+ passed, 0 failed\n$",
                    machine.run("%s %s spec/support/runner.lua %s", paths, lua, SPECS))
            end
        end
    end

    -- Uses the tree that the last `check_module` installed.
    local function check_command(platform)
        local name = platform.extension and "lru-replay.exe" or "lru-replay"
        machine.unpack(("lru-replay-%s-%s"):format(machine.VERSION, platform[1]), "command")
        machine.run("cmp command/%s tree/bin/%s", name, name)
        inspect(platform, ("%s/command/%s"):format(machine.folder, name))
        for _, host in ipairs(platform.runs_on) do
            local run = host == "native" and "" or machine.interpreter(host, "run")
            assert.matches("4 requests, 2 distinct keys.* 50%.00%%",
                machine.run("printf 'a\\nb\\na\\nb\\n' | %s command/%s -c 2", run, name))
        end
    end

    for _, platform in ipairs(PLATFORMS) do
        local verb = platform.runs_on[1] and "run on " .. table.concat(platform.runs_on, " and ") or "look right"
        for _, lua_version in ipairs(machine.LUA_VERSIONS) do
            it(("of Lua %s for %s %s"):format(lua_version, platform[1], verb), function()
                check_module(platform, lua_version)
            end)
        end
        it(("of lru-replay for %s %s"):format(platform[1], verb), function()
            check_command(platform)
        end)
    end
end)
