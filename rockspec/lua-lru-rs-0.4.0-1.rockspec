rockspec_format = "3.0"
package = "lua-lru-rs"
version = "0.4.0-1"

-- `luarocks make` builds the checkout and ignores this; `make dist` packs the archive it names,
-- and with SOURCE_URL writes a rockspec that can be published.
source = {
    url = "lua-lru-rs-0.4.0.tar.gz",
}

description = {
    summary = "A fast cache, in one process or shared by many, written in Rust",
    detailed = [[
        A drop-in for lua-lru and lua-resty-lrucache, with byte limits, TTLs, a self-tuning
        policy, protection from cache stampedes, and a cache that all workers share.
        Building it from source needs Rust.
    ]],
    license = "MIT",
}

dependencies = {
    "lua >= 5.1, < 5.6",
}

build = {
    type = "command",
    build_command = [["$(LUA)" rockspec/build.lua]],
    install = {
        lua = {
            ["lru"] = "lua/lru.lua",
            ["lru.estimate_size"] = "lua/lru/estimate_size.lua",
            ["lru.host"] = "lua/lru/host.lua",
            ["lru.host.haproxy"] = "lua/lru/host/haproxy.lua",
            ["lru.host.nginx"] = "lua/lru/host/nginx.lua",
            ["lru.host.nginx_requests"] = "lua/lru/host/nginx_requests.lua",
            ["lru.host.plain"] = "lua/lru/host/plain.lua",
            ["lru.host.tarantool"] = "lua/lru/host/tarantool.lua",
            ["lru.jit.loading"] = "lua/lru/jit/loading.lua",
            ["lru.jit.methods"] = "lua/lru/jit/methods.lua",
            ["lru.jit.removals"] = "lua/lru/jit/removals.lua",
            ["lru.jit.resty"] = "lua/lru/jit/resty.lua",
            ["lru.jit.shared"] = "lua/lru/jit/shared.lua",
            ["lru.jit.slots"] = "lua/lru/jit/slots.lua",
            ["lru.load_error"] = "lua/lru/load_error.lua",
            ["lru.loading"] = "lua/lru/loading.lua",
            ["lru.loading.background"] = "lua/lru/loading/background.lua",
            ["lru.loading.batch"] = "lua/lru/loading/batch.lua",
            ["lru.loading.call"] = "lua/lru/loading/call.lua",
            ["lru.loading.protect"] = "lua/lru/loading/protect.lua",
            ["lru.loading.single"] = "lua/lru/loading/single.lua",
            ["lru.loading.waiter"] = "lua/lru/loading/waiter.lua",
            ["lru.names"] = "lua/lru/names.lua",
            ["lru.native"] = "lua/lru/native.lua",
            ["lru.redis"] = "lua/lru/redis.lua",
            ["lru.redis.blocking"] = "lua/lru/redis/blocking.lua",
            ["lru.redis.connection"] = "lua/lru/redis/connection.lua",
            ["lru.redis.listener"] = "lua/lru/redis/listener.lua",
            ["lru.redis.nginx"] = "lua/lru/redis/nginx.lua",
            ["lru.redis.nginx_pool"] = "lua/lru/redis/nginx_pool.lua",
            ["lru.redis.parser"] = "lua/lru/redis/parser.lua",
            ["lru.resty"] = "lua/lru/resty.lua",
            ["lru.shared"] = "lua/lru/shared.lua",
            ["lru.shdict"] = "lua/lru/shdict.lua",
        },
        -- For the hook below. LuaRocks keeps this in the rock's own folder, off package.path.
        conf = { "rockspec/check_conflict.lua" },
    },
    platforms = {
        unix = {
            install = {
                lib = { ["lru.core"] = "build/rock/core.so" },
                bin = { ["lru-replay"] = "build/rock/lru-replay" },
            },
        },
        windows = {
            install = {
                lib = { ["lru.core"] = "build/rock/core.dll" },
                bin = { ["lru-replay.exe"] = "build/rock/lru-replay.exe" },
            },
        },
    },
}

-- The hook tests that the script exists, because it is not at this path while LuaRocks packs a binary rock.
local script = [["$(CONFDIR)/check_conflict.lua"]]
local check_conflict = [["$(LUA)" ]] .. script .. [[ "$(PREFIX)"]]

-- Each Lua version installs the same command, and LuaRocks keeps the previous copy as a backup.
local remove_identical_backup = [[c="$(SCRIPTS_DIR)/lru-replay"; ! cmp -s "$c" "$c~" || rm -f "$c~"]]

hooks = {
    platforms = {
        unix = { post_install = remove_identical_backup .. "; ! test -f " .. script .. " || " .. check_conflict },
        windows = { post_install = "if exist " .. script .. " " .. check_conflict },
    },
}
