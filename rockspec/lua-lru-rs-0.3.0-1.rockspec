rockspec_format = "3.0"
package = "lua-lru-rs"
version = "0.3.0-1"

-- `luarocks make` builds the checkout and ignores this; `make dist` packs the archive it names,
-- and with SOURCE_URL writes a rockspec that can be published.
source = {
    url = "lua-lru-rs-0.3.0.tar.gz",
}

description = {
    summary = "A fast cache, in one process or shared by many, written in Rust",
    detailed = [[
        A drop-in for lua-lru and lua-resty-lrucache, with byte limits, lifetimes, a self-tuning
        policy, one load for each key, and a cache that all workers share. Building it needs Rust.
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
            ["lru.jit.cells"] = "lua/lru/jit/cells.lua",
            ["lru.jit.departures"] = "lua/lru/jit/departures.lua",
            ["lru.jit.loading"] = "lua/lru/jit/loading.lua",
            ["lru.jit.methods"] = "lua/lru/jit/methods.lua",
            ["lru.jit.resty"] = "lua/lru/jit/resty.lua",
            ["lru.jit.shared"] = "lua/lru/jit/shared.lua",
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

-- Each Lua version installs the same command, and LuaRocks keeps the one before as a backup.
hooks = {
    platforms = {
        unix = {
            post_install = [[c="$(SCRIPTS_DIR)/lru-replay"; ! cmp -s "$c" "$c~" || rm -f "$c~"]],
        },
    },
}
