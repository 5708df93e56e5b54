//! A bounded cache with five eviction policies, TTLs, a byte limit and coordinated loading. It knows nothing of
//! Lua.
//!
//! A [`Cache`] maps a [`Key`] of 64 bits to a small `Copy` value. The real keys and values live elsewhere: in Lua
//! tables for an ordinary cache, and in shared memory for a shared one. The value here says where to find them.
//!
//! # Memory layout
//!
//! Every entry is a *node* in one vector, the *slab*. A node's position in it is its *node id*, and everything else
//! refers to a node by that 32-bit number.
//!
//! ```text
//!   key --> direct-mapped index --on a collision--> overflow table (a seeded hash table)
//!                  |                                      |
//!                  | node id                              | node id
//!                  v                                      v
//!             0 .. 3        4         5         6         7         8
//!           +----------+---------+---------+---------+---------+---------+
//!   slab    |list heads|  entry  |  ghost  |  free   |  entry  | marker  |
//!           +----------+---------+---------+---------+---------+---------+
//!   deadlines          |   12.5  |         |         |   17.0  |         |   Columns, by node id. Each
//!   sizes              |   300   |         |         |    42   |         |   takes no memory until its
//!   tags               |         |         |         |     7   |         |   feature is first used.
//!
//!   one node:  | key bits | value | key kind, list, uses, padding | newer id | older id |
//!   bytes:          8         8                   8                    4          4
//! ```
//!
//! The two links put each node on one of a few circular lists. A *ghost* is the key of an evicted entry, which some
//! policies remember. A *marker* is the position of an iteration in progress.
//!
//! Node ids take half the memory of pointers and stay valid when the vector grows. The price is that a removed
//! entry's node is only kept for reuse, until [`Cache::shrink`] gives the memory back.
//!
//! # Modules
//!
//! Each module uses only those below it.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`cache`] | The operations: reading, writing, removing and iterating. |
//! | [`policy`] | Which list a node is on, and which entry is evicted next. |
//! | [`loading`] | Who loads a missing key, and who waits. |
//! | [`storage`] | The slab, the index and the columns. |
//! | [`config`], [`key`], [`clock`], [`error`] | The small types that all of the above share. |
//!
//! # Living inside another runtime
//!
//! Lua may run a finalizer, raise an error or refuse memory at almost any call. Three rules keep the cache
//! consistent all the same:
//!
//! - An operation reserves all its memory and learns the time before it changes anything, so an `Err` means that
//!   nothing happened.
//! - The cache never calls the host. It hands each removed value to the caller as a [`Removal`], and it asks for
//!   the time by failing with [`Error::NeedsClock`].
//! - A new cache owns no heap memory, so replacing a cache with a new one frees everything.

#![warn(unreachable_pub)]
#![allow(
    rustdoc::private_intra_doc_links,
    reason = "the docs are for contributors, and include private items"
)]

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

/// Marks the branch that calls it as rare. Without a hint, the compiler takes the end of a chain of conditions for
/// the rare case, and inlines nothing there.
#[cold]
#[inline(always)]
pub fn unlikely() {}
