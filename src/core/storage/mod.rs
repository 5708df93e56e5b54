//! The data structures of a cache. They store what they are told, and decide nothing.
//!
//! | Module | Holds |
//! | --- | --- |
//! | [`slab`] | The nodes, and the lengths of their lists. |
//! | [`list`], [`circular_lists`], [`deferred`] | The names of the lists, their links, and the one move that may be pending. |
//! | [`index`], [`direct_index`] | The map from a key to its node id. |
//! | [`mod@column`] | Optional data for each node. |
//! | [`expiry`] | The deadlines. |
//! | [`sizes`], [`exact_sum`] | The sizes of the entries, and their total. |
//! | [`history`] | The ghosts of the `"auto"` policy. |
//! | [`cursor`] | The iterations in progress. |
//! | [`allocator`] | The source of their memory. |
//!
//! Running out of memory must not abort the host. So a structure grows only in a method that returns a `Result`,
//! usually called `reserve`, and the methods that change it afterwards cannot fail.

#[allow(unsafe_code)]
pub mod allocator;
#[allow(unsafe_code)]
pub(crate) mod circular_lists;
pub mod column;
pub(crate) mod cursor;
mod deferred;
pub(crate) mod direct_index;
mod exact_sum;
pub(crate) mod expiry;
pub(crate) mod history;
pub(crate) mod index;
pub(crate) mod list;
pub(crate) mod sizes;
pub(crate) mod slab;
