//! A cache in shared memory, for every thread and forked process. It knows nothing of Lua.
//!
//! An anonymous mapping has the same address in all of them, so the ordinary core lives in it, pointers
//! and all. The mapping is cut into *shards*, each a core with a lock, and with *records* for its keys and
//! values. Neighbouring shards merge when an entry is too large for one. A shard whose reader dies is repaired, and one
//! whose writer dies is emptied. Nothing but this module's own code runs under a lock: bytes are copied in and out.

mod chain;
mod changes;
mod check;
pub mod codec;
mod deadlines;
mod expired;
mod keys;
mod layout;
mod lists;
mod loads;
#[allow(unsafe_code)]
mod lock;
#[allow(unsafe_code)]
mod mapping;
mod merge;
pub mod names;
mod notes;
mod passes;
mod pieces;
mod read;
mod records;
mod region;
mod runs;
mod serials;
mod shard;
mod split;
mod stamps;
mod write;

pub use chain::ListEnd;
pub use keys::SharedKey;
pub use layout::{MIN_CACHE_BYTES, OpenError, SharedConfig};
pub use lists::ListResult;
pub use loads::{Output, Polled};
pub use lock::has_ended;
pub use mapping::Access;
pub use notes::LoadOutcome;
pub use passes::{CopyToken, CopyValidator};
pub use read::{ReadMode, ReadResult};
pub use region::{Clock, SharedCache};
pub use shard::Shard;
pub use write::{IncrResult, WriteCondition, WriteMode, WriteResult};
