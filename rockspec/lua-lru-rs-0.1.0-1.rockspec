rockspec_format = "3.0"
package = "lua-lru-rs"
version = "0.1.0-1"

-- `luarocks make` builds the checkout and ignores this; `make dist` packs the archive it names.
source = {
    url = "lua-lru-rs-0.1.0.tar.gz",
}

description = {
    summary = "A fast in-process cache, written in Rust",
    detailed = [[
        A drop-in for lua-lru and lua-resty-lrucache, with byte limits, lifetimes, eviction
        callbacks and the LRU, 2Q, ARC and S3-FIFO policies. Building it needs Rust.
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
            ["lru.jit.cells"] = "lua/lru/jit/cells.lua",
            ["lru.jit.departures"] = "lua/lru/jit/departures.lua",
            ["lru.jit.methods"] = "lua/lru/jit/methods.lua",
            ["lru.jit.resty"] = "lua/lru/jit/resty.lua",
            ["lru.jit.shared"] = "lua/lru/jit/shared.lua",
            ["lru.loading"] = "lua/lru/loading.lua",
            ["lru.native"] = "lua/lru/native.lua",
            ["lru.redis"] = "lua/lru/redis.lua",
            ["lru.redis.clients"] = "lua/lru/redis/clients.lua",
            ["lru.redis.listener"] = "lua/lru/redis/listener.lua",
            ["lru.resty"] = "lua/lru/resty.lua",
            ["lru.shared"] = "lua/lru/shared.lua",
            ["lru.shdict"] = "lua/lru/shdict.lua",
            ["lru.waiting"] = "lua/lru/waiting.lua",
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
