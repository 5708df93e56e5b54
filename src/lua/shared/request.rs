//! The calls on one key that can arrive both through the C API and through LuaJIT's FFI.
//!
//! The two routes pass arguments and results differently, but must do the same thing to the cache. So each only
//! builds one of the requests below, and the request's `execute` carries it out: it chooses the access to the shard,
//! decides when to read the clock, and calls the shard. `execute` is always inlined, so a request is never built in
//! memory, and a caller that passes constants gets code that is specialised for them. The closures are inlined too, which
//! saves about a hundred instructions a call.
//!
//! There is one request for all reads and one for all writes. Lua selects the variant by number, with a
//! [`ReadKind`] or a [`WriteKind`].

use std::ffi::{CStr, c_int};

use super::handle::OpenHandle;
use crate::runtime::stack::Stack;
use lru_core::{Config, Error, Ttl};
use lru_shared::codec::{Encoded, Item};
use lru_shared::{Access, IncrResult, ReadMode, ReadResult, WriteCondition, WriteMode, WriteResult};

/// Copies a key's encoded value to `buffer`.
pub struct Read<'a> {
    pub key: Item<'a>,
    pub mode: ReadMode,
    pub buffer: &'a mut [u8],
    pub nginx_time: f64,
}

impl Read<'_> {
    /// Returns `None` for a miss. If the result's length exceeds the buffer, the caller must try a larger one.
    #[inline(always)]
    pub fn execute(self, handle: OpenHandle) -> Result<Option<ReadResult>, Error> {
        let Self { key, mode, buffer, nginx_time } = self;
        let slides_deadline = matches!(mode, ReadMode::Get(Some(_)));
        let time = handle.clocks.time(nginx_time, slides_deadline);
        time.on_key(
            handle.cache,
            mode.access(),
            key,
            #[inline(always)]
            |shard, key, now| shard.read(key, mode, buffer, now),
        )
    }
}

/// Stores a value, or deletes the key if `value` is `None`.
pub struct Write<'a> {
    pub key: Item<'a>,
    pub value: Option<&'a Encoded<'a>>,
    pub mode: WriteMode,
    pub nginx_time: f64,
}

impl Write<'_> {
    #[inline(always)]
    pub fn execute(self, handle: OpenHandle) -> Result<WriteResult, Error> {
        let Self { key, value, mode, nginx_time } = self;
        let time = handle.clocks.time(nginx_time, mode.ttl.is_some_and(Ttl::expires));
        time.on_key(
            handle.cache,
            Access::Write,
            key,
            #[inline(always)]
            |shard, key, now| shard.write(key, value, mode, now),
        )
    }
}

/// Adds `amount` to a key's number.
pub struct Incr<'a> {
    pub key: Item<'a>,
    pub amount: Item<'a>,
    /// The number to add to if the key has no live entry. Without it, no entry is created.
    pub initial: Option<Item<'a>>,
    /// The TTL of an entry that this creates.
    pub ttl: Ttl,
    pub nginx_time: f64,
}

impl Incr<'_> {
    #[inline(always)]
    pub fn execute(self, handle: OpenHandle) -> Result<IncrResult, Error> {
        let Self { key, amount, initial, ttl, nginx_time } = self;
        let time = handle.clocks.time(nginx_time, false);
        time.on_key(
            handle.cache,
            Access::Write,
            key,
            #[inline(always)]
            |shard, key, now| shard.incr(key, amount, initial, ttl, now),
        )
    }
}

/// Gives an entry a new deadline, `ttl` from now.
pub struct SetTtl<'a> {
    pub key: Item<'a>,
    pub ttl: Ttl,
    /// True for `touch`, which needs a live entry and promotes it. False for a dict's `expire`, which also revives
    /// an expired entry, and does not count as a use.
    pub is_touch: bool,
    pub nginx_time: f64,
}

impl SetTtl<'_> {
    /// Returns whether there was an entry.
    #[inline(always)]
    pub fn execute(self, handle: OpenHandle) -> Result<bool, Error> {
        let Self { key, ttl, is_touch, nginx_time } = self;
        let time = handle.clocks.time(nginx_time, ttl.expires());
        if is_touch {
            time.on_key(
                handle.cache,
                Access::Write,
                key,
                #[inline(always)]
                |shard, key, now| shard.touch(key, ttl, now),
            )
        } else {
            time.on_key(
                handle.cache,
                Access::Write,
                key,
                #[inline(always)]
                |shard, key, now| shard.expire(key, ttl, now),
            )
        }
    }
}

/// Asks how long it is until an entry's deadline.
pub struct SecondsLeft<'a> {
    pub key: Item<'a>,
    pub nginx_time: f64,
}

impl SecondsLeft<'_> {
    /// Returns `None` if there is no entry, infinity if it has no deadline, and zero or less if it has expired.
    #[inline(always)]
    pub fn execute(self, handle: OpenHandle) -> Result<Option<f64>, Error> {
        let time = handle.clocks.time(self.nginx_time, false);
        time.on_key(
            handle.cache,
            Access::Read,
            self.key,
            #[inline(always)]
            |shard, key, now| shard.seconds_left(key, now),
        )
    }
}

/// The reads that Lua can ask for. Each is named after the method that it serves.
#[derive(Clone, Copy, PartialEq)]
pub enum ReadKind {
    Get,
    Peek,
    GetStale,
    Take,
    /// A dict's `get_stale`, which also promotes the entry.
    DictGetStale,
}

impl ReadKind {
    /// Every variant with its name in Lua. The order must be that of the enum.
    const ALL: [(&CStr, Self); 5] = [
        (c"get", Self::Get),
        (c"peek", Self::Peek),
        (c"get_stale", Self::GetStale),
        (c"take", Self::Take),
        (c"dict_get_stale", Self::DictGetStale),
    ];

    /// Converts the number that Lua passes. An unknown one gives the read that changes nothing.
    #[inline(always)]
    pub fn from_number(number: i32) -> Self {
        Self::ALL.get(number as usize).map_or(Self::Peek, |&(_, kind)| kind)
    }

    #[inline(always)]
    pub fn mode(self, config: &Config) -> ReadMode {
        match self {
            Self::Get => ReadMode::Get(config.sliding.then_some(config.ttl)),
            Self::Peek => ReadMode::Peek,
            Self::GetStale => ReadMode::Stale,
            Self::Take => ReadMode::Take,
            Self::DictGetStale => ReadMode::StaleUse,
        }
    }
}

/// The writes that Lua can ask for. Those that begin with `Dict` serve the methods of `lru.shdict`.
#[derive(Clone, Copy, PartialEq)]
pub enum WriteKind {
    Set,
    /// Compare-and-swap: it writes only if the entry has the expected version. Version zero means no live entry.
    Swap,
    /// Like `Swap`, but an existing entry keeps its deadline. The TTL applies only to a new entry.
    SwapKeepingDeadline,
    DictSet,
    DictSafeSet,
    DictAdd,
    DictSafeAdd,
    DictReplace,
}

impl WriteKind {
    /// Every variant with its name in Lua. The order must be that of the enum.
    const ALL: [(&CStr, Self); 8] = [
        (c"set", Self::Set),
        (c"swap", Self::Swap),
        (c"swap_keeping_deadline", Self::SwapKeepingDeadline),
        (c"dict_set", Self::DictSet),
        (c"dict_safe_set", Self::DictSafeSet),
        (c"dict_add", Self::DictAdd),
        (c"dict_safe_add", Self::DictSafeAdd),
        (c"dict_replace", Self::DictReplace),
    ];

    /// Converts the number that Lua passes. An unknown one gives `Set`.
    #[inline(always)]
    pub fn from_number(number: i32) -> Self {
        Self::ALL.get(number as usize).map_or(Self::Set, |&(_, kind)| kind)
    }

    /// Only the two swaps use `expected_version`.
    #[inline(always)]
    pub fn mode(self, expected_version: u64, ttl: Ttl) -> WriteMode {
        let condition = match self {
            Self::Set | Self::DictSet | Self::DictSafeSet => WriteCondition::Always,
            Self::Swap | Self::SwapKeepingDeadline => WriteCondition::Version(expected_version),
            Self::DictAdd | Self::DictSafeAdd => WriteCondition::Version(0),
            Self::DictReplace => WriteCondition::Present,
        };
        let keeps_deadline = self == Self::SwapKeepingDeadline && expected_version != 0;
        WriteMode {
            condition,
            ttl: if keeps_deadline { None } else { Some(ttl) },
            may_evict: !matches!(self, Self::DictSafeSet | Self::DictSafeAdd),
        }
    }

    /// Returns whether an entry that can never fit raises an error. A dict returns "no memory" instead.
    pub fn raises_if_too_large(self) -> bool {
        matches!(self, Self::Set | Self::Swap | Self::SwapKeepingDeadline)
    }
}

/// Gives `table` the fields `read_kinds`, `write_kinds` and `write_results`. Each maps names to the numbers that
/// stand for them in calls.
pub fn export_constants(lua: Stack, table: c_int) {
    lua.push_constants(&ReadKind::ALL.map(|(name, kind)| (name, kind as i32)));
    lua.set_field(table, c"read_kinds");
    lua.push_constants(&WriteKind::ALL.map(|(name, kind)| (name, kind as i32)));
    lua.set_field(table, c"write_kinds");
    lua.push_constants(&[
        (c"written_by_evicting", WriteResult::WrittenByEvicting as i32),
        (c"condition_failed", WriteResult::ConditionFailed as i32),
        (c"no_room", WriteResult::NoRoom as i32),
    ]);
    lua.set_field(table, c"write_results");
}
