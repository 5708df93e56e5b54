-- nginx loads lua-resty-core before it runs init_by_lua. With this file's root first in
-- lua_package_path, its regex cache and every other user of resty.lrucache get lru.resty.
return require "lru.resty"
