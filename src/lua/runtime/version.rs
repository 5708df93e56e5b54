//! Refusing a Lua that this build would misread. Some export the same functions, so it can load there.

use super::stack::Stack;

/// Uses only calls that mean the same in every such Lua, and no global, which a script may own.
pub fn check(lua: Stack) {
    lua.load(c"local large = 1048576 * 1048576 return large > 0 and large + 0.5 > large", c"=lru numbers");
    lua.call(0, 1);
    if !lua.is_true(-1) {
        lua.push_string(b"this Lua has 32-bit numbers (LUA_32BITS), and lru needs 64-bit ones");
        lua.throw();
    }
    #[cfg(not(feature = "lua51"))]
    lua.check_version();
}
