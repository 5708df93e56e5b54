std = "max"
max_line_length = 120
include_files = { "**/*.lua", "rockspec/*.rockspec", ".luacheckrc" }
exclude_files = { "build", "target" }

files["spec"] = { std = "+busted" }
files["rockspec/*.rockspec"] = { std = "rockspec" }
files["rockspec/release/binary_rockspec.lua"] = { std = "rockspec" }
files["docs/examples/nginx"] = { std = "+ngx_lua" }
files["docs/examples/haproxy"] = { read_globals = { "core" } }
files["docs/examples/neovim*.lua"] = { read_globals = { "vim" } }
files["spec/hosts/apps"] = { std = "+ngx_lua", read_globals = { "core", "settings", "vim" } }
files["spec/hosts/apps/love_conf.lua"] = { globals = { "love" } }
files["benchmark/peers"] = { std = "+ngx_lua" }
