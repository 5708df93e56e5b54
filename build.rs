//! Tells the linker what a Lua module needs on each platform.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let target = |name| env::var(format!("CARGO_CFG_TARGET_{name}")).unwrap_or_default();
    if target("VENDOR") == "apple" {
        // Lua's functions come from the host when the module is loaded.
        println!("cargo::rustc-link-arg-cdylib=-Wl,-undefined,dynamic_lookup");
    } else if target("FAMILY") == "unix" {
        // A closing state unloads its modules before it runs its oldest finalizers, which may call us.
        println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    }
    // On Windows mlua itself imports lua5x.dll, or the library that LUA_LIB_NAME names.
}
