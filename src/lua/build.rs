//! Tells the linker how a Lua module finds the Lua C API on each platform.
//!
//! A module must call the Lua of the program that loads it, so it contains no Lua of its own. Linux allows a shared
//! library to have undefined symbols, and macOS allows it on request. Windows does not, so there mlua imports
//! `lua5x.dll`, or the library that the environment variable `LUA_LIB_NAME` names.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if env::var("CARGO_CFG_TARGET_VENDOR").is_ok_and(|vendor| vendor == "apple") {
        println!("cargo::rustc-link-arg-cdylib=-Wl,-undefined,dynamic_lookup");
    }
}
