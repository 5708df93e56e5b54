//! Where a cache keeps things. Nothing here decides anything.

#[allow(unsafe_code)]
pub mod allocator;
pub mod column;
pub mod cursor;
mod deferred;
mod exact_sum;
pub mod expiry;
pub mod history;
pub mod index;
pub mod places;
mod relink;
#[allow(unsafe_code)]
pub mod rings;
pub mod sizes;
pub mod slab;
pub mod slot;
