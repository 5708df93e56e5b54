//! The native half of `lru.shared` and `lru.shdict`.
//!
//! Several functions take `wall`: nginx's own reading of the time, or nil for the default clock.

mod arguments;
pub mod calls;
mod decode;
mod encode;
pub mod entry;
pub mod handle;
pub mod jit;
pub mod list;
pub mod load;
mod log;
pub mod open;
pub mod whole;
