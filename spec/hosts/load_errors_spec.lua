-- What `require "lru"` says when the native library cannot be loaded. Where a C compiler can reproduce a failure in
-- a moment, the message comes from the real loader.

local shell = require "spec.support.shell"

local LUA_PATH = shell.root .. "/lua/?.lua"

describe("the error for a library that cannot be loaded", function()
    local folder

    before_each(function()
        folder = shell.line "mktemp -d"
        shell.run("mkdir '%s/lru'", folder)
    end)

    after_each(function()
        shell.run("rm -rf '%s'", folder)
    end)

    -- Runs a command in the folder, where Lua finds the module's Lua files and no library but the folder's own.
    local function run(command)
        local ok, output = shell.try("cd '%s' && export LUA_PATH='%s' LUA_CPATH='%s/?.so' && %s",
            folder, LUA_PATH, folder, command)
        return output, ok
    end

    local function compile(compiler, source, arguments)
        shell.write(folder .. "/source.c", source)
        shell.run("cd '%s' && %s source.c %s", folder, compiler, arguments)
    end

    -- Builds a stand-in for lru/core.so that calls one external function.
    local function build_library(compiler, name, arguments)
        compile(compiler, ("int %s(void); int luaopen_lru_core(void) { return %s(); }"):format(name, name),
            "-shared -fPIC -o lru/core.so " .. (arguments or ""))
    end

    local function require_error(runtime, prelude)
        shell.write(folder .. "/load.lua", (prelude or "") .. ' require "lru"')
        local output, ok = run(runtime .. " load.lua")
        assert.is_false(ok)
        assert.matches("lru: cannot load the native library.*The original error: .", output)
        return output
    end

    -- The error that a user would get if the loader failed with this message.
    local function error_for(message)
        return require_error("lua5.4", ('package.preload["lru.core"] = function() error(%q, 0) end'):format(message))
    end

    -- The message of musl's `dlopen` for the folder's library.
    local function musl_message(arguments)
        compile("musl-gcc", [[
            #include <dlfcn.h>
            #include <stdio.h>
            int main(void) { return dlopen("./lru/core.so", RTLD_NOW) || puts(dlerror()) < 0; }
        ]], "-o open " .. (arguments or ""))
        return shell.line("cd '%s' && ./open", folder)
    end

    local function install_real_library(version)
        shell.run("cp build/tree/lib/lua/%s/lru/core.so '%s/lru'", version, folder)
    end

    it("says that it is not on package.cpath", function()
        assert.matches("not on package%.cpath.*%-%-lua%-version 5%.1 path", require_error "luajit")
        assert.matches("not on package%.cpath.*%-%-lua%-version 5%.4 path", require_error "lua5.4")
    end)

    it("is not confused by globals that belong to a script", function()
        local prelude = "ngx, love = {}, true setmetatable(_G, { __index = error })"
        assert.matches("not on package%.cpath", require_error("lua5.4", prelude))
    end)

    it("names a build for another Lua", function()
        local advice = "built for another version of Lua.*run `luarocks %%-%%-lua%%-version %s make`"
        install_real_library "5.1"
        assert.matches(advice:format "5.4", require_error "lua5.4")
        install_real_library "5.4"
        assert.matches(advice:format "5.1", require_error "luajit")
        -- Lua 5.5 has every function that this build needs, so only the library's own check refuses it.
        assert.matches(advice:format "5.5", require_error(shell.root .. "/build/bin/lua5.5"))
        build_library("musl-gcc", "lua_getfenv")
        assert.matches(advice:format "5.4", error_for(musl_message()))
    end)

    it("names a glibc that is too old", function()
        -- Linking against a stand-in for libc makes the library ask for a version that the real one lacks.
        shell.write(folder .. "/versions", "GLIBC_2.999 { global: future; };")
        compile("cc", "int future(void) { return 0; }",
            "-shared -fPIC -nostdlib -Wl,-soname,libc.so.6,--version-script,versions -o future.so")
        build_library("cc", "future", "-nostdlib ./future.so")
        assert.matches("glibc is too old.*at least version 2%.999%. ", require_error "lua5.4")
    end)

    it("names a build for glibc on musl", function()
        build_library("cc", "gnu_get_libc_version")
        assert.matches("built for glibc, but this system uses musl", error_for(musl_message()))
    end)

    it("names a build for musl on glibc", function()
        build_library("musl-gcc", "getpid")
        assert.matches("built for musl, but this system uses glibc", require_error "lua5.4")
    end)

    it("names a missing libgcc on musl", function()
        build_library("cc", "_Unwind_Backtrace", "-lgcc_s")
        assert.matches("apk add libgcc", error_for(musl_message()))
    end)

    it("names a host that cannot load libraries", function()
        local advice = "This program cannot load native libraries"
        assert.matches(advice, require_error("lua5.4", "package.searchers[4], package.searchers[3] = nil, nil"))
        assert.matches(advice, require_error("luajit", "package.loadlib = nil"))
        assert.matches(advice, error_for(musl_message "-static"))
        assert.matches(advice, error_for "dynamic libraries not enabled; check your Lua installation")
    end)

    it("names a host that does not export the Lua C API", function()
        install_real_library "5.4"
        shell.run("cc -I/usr/include/lua5.4 spec/native/host.c -l:liblua5.4.a -lm -ldl -o '%s/host'", folder)
        assert.matches("does not export the Lua C API", require_error "./host")
    end)

    it("names lua_package_cpath in nginx, and its advice works", function()
        local function start(directive)
            shell.write(folder .. "/nginx.conf", ([[
                load_module /usr/lib/nginx/modules/ndk_http_module.so;
                load_module /usr/lib/nginx/modules/ngx_http_lua_module.so;
                daemon off;
                pid nginx.pid;
                error_log stderr;
                events {}
                http {
                    access_log off;
                    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
                    uwsgi_temp_path temp; scgi_temp_path temp;
                    lua_package_path "%s;;";
                    %s
                    init_by_lua_block { require "lru" error "lru has loaded" }
                }
            ]]):format(LUA_PATH, directive))
            return (run 'unset LUA_PATH; PATH="$PATH:/usr/sbin" nginx -p . -e stderr -c nginx.conf')
        end
        local directive = start "":match "nginx did not find it%. Add `(lua_package_cpath .-)`"
        assert.matches("lru has loaded", start((directive:gsub("TREE", shell.root .. "/build/tree"))))
    end)

    describe("in LÖVE", function()
        local function write_game(prelude)
            shell.run("cp spec/hosts/apps/love_conf.lua '%s/conf.lua'", folder)
            shell.write(folder .. "/main.lua", prelude .. [[
                local loaded, err = pcall(require, "lru")
                print(loaded and "lru has loaded" or err)
                os.exit(0)
            ]])
        end

        local function play(game)
            return (run("LUA_CPATH='/nowhere/?.so' XDG_DATA_HOME=\"$PWD\" timeout 20 love " .. game))
        end

        it("names a zipped game, and its advice works", function()
            local function play_zipped(prelude)
                write_game(prelude)
                shell.run("cd '%s' && zip -qr game.love conf.lua main.lua lru", folder)
                return play "game.love"
            end
            install_real_library "5.1"
            local advice = play_zipped "":match "inside a zipped game.-`(.-)`"
            assert.matches("lru has loaded", play_zipped(advice))
        end)

        it("finds the cause that LÖVE hides", function()
            write_game ""
            assert.matches("not on package%.cpath", play ".")
            install_real_library "5.4"
            assert.matches("built for another version of Lua", play ".")
        end)
    end)

    it("gives no advice for a cause that it does not know", function()
        shell.write(folder .. "/lru/core.so", "damaged")
        assert.matches("native library%.\nThe original error: .*file too short", require_error "lua5.4")
    end)
end)
