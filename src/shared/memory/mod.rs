//! Shared memory, and locks that survive the death of their holder. All the crate's unsafe code is here.
//!
//! This layer knows nothing of entries. It gives the layers above exclusive access to a valid value for each shard.

pub mod lock;
pub mod mapping;
