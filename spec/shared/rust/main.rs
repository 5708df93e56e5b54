//! Tests of the shared cache through its Rust interface. The Lua specs are in the folder above.

mod decoding;
#[cfg(target_os = "linux")]
mod shared;
#[cfg(target_os = "linux")]
mod shared_room;
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
#[path = "../../core/starving.rs"]
mod starving;
