//! A cache in shared memory, for all the threads and forked processes of a program. It knows nothing of Lua.
//!
//! The workers of a server such as nginx have separate heaps, so an ordinary cache would hold and load each value
//! once for each worker. This cache keeps encoded keys and values in one anonymous mapping. That mapping has the same
//! address in every forked process, so the ordinary [`lru_core::Cache`] can live in it, pointers included. The price
//! is that each call takes a lock and copies bytes in or out, and that the memory has a fixed size.
//!
//! # Memory
//!
//! A key's hash selects a *segment* of the mapping. At first each segment is a *shard*: an independent cache with its
//! own lock. When an entry is too large for a shard, neighbouring shards merge, so a shard can cover several
//! segments. Within a shard, each entry is a *record* in one or more *blocks*. Everything else is *bookkeeping*.
//!
//! ```text
//! mapping   | header 0 | header 1 | ... |      arena 0      |      arena 1      | ... |
//!             lock, state,              /                    \
//!             generation counters      /                      \
//!                 ____________________/                        \____________________
//!                /                                                                  \
//! shard         | records                     | bookkeeping                          |
//!               | entries, list elements and  | the core's index, nodes, policy and  |
//!               | load results, in blocks     | deadlines, and the tables for loads  |
//!                  /          \           <---+--->  rebalancing moves this boundary
//!                 /            \______________________
//!                /                                    \
//! record        | lengths | version | key | value      |  <- a node of the core holds its position
//! ```
//!
//! The main invariant is that every block in use belongs to exactly one entry, list element or load result.
//! [`Shard::check_invariants`] verifies it.
//!
//! # A call
//!
//! The caller encodes and hashes its key with [`SharedCache::key`], and passes a closure to [`SharedCache::run`] or
//! [`SharedCache::inspect`]. The closure receives the locked [`Shard`]. It only copies bytes: no Lua code runs under
//! a lock. If it needs the exact time or a larger shard, it returns an error that says so, and is run again.
//!
//! # When a worker is killed
//!
//! A worker can be killed at any instruction, even while it holds a lock. The next worker to want that lock gets it,
//! and sees from the segment's state what the dead one was doing:
//!
//! - **It was reading.** A reader changes only the eviction order, counters and a sliding deadline. Those are
//!   repaired, and no entry is lost.
//! - **It was writing.** Anything may be half changed, so that one shard is emptied, and a warning is logged. Its
//!   serial numbers continue, so no version or load id is used twice.
//! - **It was merging.** Only the group of shards that it was changing is emptied.
//!
//! A panic under a lock is treated as the death of a writer. A worker that is stopped but alive keeps its lock, and
//! the others wait for it.
//!
//! # Modules
//!
//! Each module imports only from those below it.
//!
//! ```text
//! names         finds a cache by name, across configuration reloads
//! cache         the whole cache: selects and locks a shard, merges shards, validates local copies
//! operations    what can be done to a locked shard: reads, writes, lists, loads, rebalancing
//! shard         the data of one shard, and the arithmetic that sizes it
//! records       the block allocator, and the records and lists that are stored in its blocks
//! memory        the mapping, its locks, and recovery after a kill; the only unsafe code
//! codec         keys and values as bytes
//! config        the options for opening a cache
//! ```

mod cache;
pub mod codec;
mod config;
#[allow(unsafe_code)]
mod memory;
pub mod names;
mod operations;
mod records;
mod shard;

pub use cache::local_copy::{CopyToken, CopyValidator};
pub use cache::{Clock, SharedCache};
pub use config::{MIN_CACHE_BYTES, OpenError, SharedConfig};
pub use memory::lock::has_ended;
pub use memory::mapping::Access;
pub use operations::lists::ListResult;
pub use operations::loads::{Output, Polled};
pub use operations::read::{ReadMode, ReadResult};
pub use operations::write::{IncrResult, WriteCondition, WriteMode, WriteResult};
pub use records::keys::SharedKey;
pub use records::lists::ListEnd;
pub use shard::Shard;
pub use shard::load_results::LoadOutcome;
