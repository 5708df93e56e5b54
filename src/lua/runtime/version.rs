//! Refuses to load into a Lua that this build is not compatible with.
//!
//! Some versions and configurations of Lua export the same functions, but with other constants or number types. The
//! dynamic loader accepts the library there, and it would then misread values. A check at load time turns that into
//! an error message.

use super::stack::Stack;

/// Raises an error unless the running Lua has 64-bit numbers and is the version that the library was built for.
///
/// It uses only calls that mean the same in every Lua that can load the library. It reads no global variable,
/// because a script may have replaced any of them.
pub fn check(lua: Stack) {
    // 2^40 overflows a 32-bit integer, and a 32-bit float cannot tell it from 2^40 + 0.5.
    lua.load(c"local large = 1048576 * 1048576 return large > 0 and large + 0.5 > large", c"=lru numbers");
    lua.call(0, 1);
    if !lua.is_true(-1) {
        lua.push_string(b"this Lua has 32-bit numbers (LUA_32BITS), and lru needs 64-bit ones");
        lua.throw();
    }
    #[cfg(not(feature = "lua51"))]
    lua.check_version();
}
