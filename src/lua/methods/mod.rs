//! The methods of an ordinary cache, as Lua C functions.
//!
//! These are the whole implementation on Lua 5.1 to 5.5. On LuaJIT they are the fallback for whatever the FFI
//! entry points decline. Each takes its arguments from the Lua stack, with the cache at index 1, and returns
//! how many results it left on top. Every call to the C API has a cost, so the most used methods make as few
//! as they can, and leave the stack untidy below their results.
//!
//! To add a method, write its function here and list it in `METHODS` in `lib.rs`, whose safety rules it must
//! follow. Declare it in the class `lru.Cache` in `lua/lru.lua`, and describe it in `docs/reference.md`.

pub mod incr;
pub mod iterate;
pub mod load;
pub mod manage;
pub mod new;
pub mod read;
pub mod resty;
pub mod size;
pub mod write;
