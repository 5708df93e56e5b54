//! The storage of keys and values within one shard.
//!
//! [`blocks`] allocates memory, [`store`] lays records out in blocks, and [`lists`] links records into lists.
//! [`keys`] lets the core compare a key with a record. Nothing here locks or evicts: a caller makes room first.

pub mod blocks;
pub mod keys;
pub mod lists;
mod short_slices;
pub mod store;
