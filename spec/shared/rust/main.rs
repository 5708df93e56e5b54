//! Tests of the shared cache through its Rust interface. The Lua specs are in the folder above.

mod decoding;
#[cfg(target_os = "linux")]
mod entries;
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
#[path = "../../core/failing_allocator.rs"]
mod failing_allocator;
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod kills;
#[cfg(target_os = "linux")]
mod loads;
#[cfg(target_os = "linux")]
mod memory;
#[cfg(target_os = "linux")]
mod merging;
#[cfg(target_os = "linux")]
mod model;
#[cfg(target_os = "linux")]
mod support;
