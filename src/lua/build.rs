//! Tells the linker what a Lua module needs on each platform.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if env::var("CARGO_CFG_TARGET_VENDOR").is_ok_and(|vendor| vendor == "apple") {
        // Lua's functions come from the host when the module is loaded.
        println!("cargo::rustc-link-arg-cdylib=-Wl,-undefined,dynamic_lookup");
    }
    // On Windows mlua itself imports lua5x.dll, or the library that LUA_LIB_NAME names.
}
