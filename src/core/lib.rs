//! A bounded cache, and its Lua binding.
//!
//! The core maps a [`Key`] to a small `Copy` value and knows nothing of Lua. Entries are nodes of
//! one slab, linked into lists by 32-bit slots and found through a direct-mapped table, with
//! hashbrown for the keys that collide there. A policy only decides which list a node is on and
//! which node leaves next. Deadlines, sizes and tags sit in columns beside the slab that stay empty
//! until something uses them.
//!
//! Three rules let the core live inside another language's runtime:
//!
//! - An operation reserves all its memory and learns the time before it changes anything, so an
//!   `Err` means that nothing happened.
//! - It never calls out. What leaves is handed to a sink as a [`Removal`], and the time is
//!   asked for with [`Error::NeedsClock`].
//! - A new cache owns no heap memory, so replacing one with a new one frees everything.

pub mod cache;
mod clock;
mod config;
mod error;
mod key;
pub mod loading;
pub mod policy;
pub mod storage;

pub use cache::{Cache, Counters, Entry, Features, Poll, Reason, Removal, WriteOptions};
pub use clock::Now;
pub use config::{Config, ExpiryRule, Limit, LoadRules, MAX_ENTRIES, Policy, Ratio, Size, Ttl};
pub use error::Error;
pub use key::{Key, KeyHasher, KeyKind, LookupKey};
pub use loading::{Action, Caller, Ending, FinishedLoad, Owner, Role, Ticket};
pub use storage::cursor::Cursor;

/// Marks a branch as rare. The compiler otherwise takes the end of a run of tests for the rare case,
/// and inlines nothing there.
#[cold]
#[inline(always)]
pub fn unlikely() {}
