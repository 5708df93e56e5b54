//! The reads and writes that Lua can ask for by name, and what each means to a shard.

use std::ffi::{CStr, c_int};

use crate::runtime::stack::Stack;
use lru_core::{Config, Ttl};
use lru_shared::{ReadMode, WriteCondition, WriteMode, WriteResult};

#[derive(Clone, Copy, PartialEq)]
pub enum Read {
    Get,
    Peek,
    GetStale,
    Take,
    DictGetStale,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Write {
    Set,
    /// Only while the entry has a version, where zero is none.
    Swap,
    /// The same, and the lifetime counts only where there is no entry.
    SwapKeepingDeadline,
    DictSet,
    DictSafeSet,
    DictAdd,
    DictSafeAdd,
    DictReplace,
}

impl Read {
    const ALL: [(&CStr, Self); 5] = [
        (c"get", Self::Get),
        (c"peek", Self::Peek),
        (c"get_stale", Self::GetStale),
        (c"take", Self::Take),
        (c"dict_get_stale", Self::DictGetStale),
    ];

    #[inline(always)]
    pub fn numbered(number: i32) -> Self {
        Self::ALL.get(number as usize).map_or(Self::Peek, |&(_, read)| read)
    }

    #[inline(always)]
    pub fn reading(self, config: &Config) -> ReadMode {
        match self {
            Self::Get => ReadMode::Get(config.sliding.then_some(config.ttl)),
            Self::Peek => ReadMode::Peek,
            Self::GetStale => ReadMode::Stale,
            Self::Take => ReadMode::Take,
            Self::DictGetStale => ReadMode::StaleUse,
        }
    }
}

impl Write {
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

    #[inline(always)]
    pub fn numbered(number: i32) -> Self {
        Self::ALL.get(number as usize).map_or(Self::Set, |&(_, write)| write)
    }

    #[inline(always)]
    pub fn writing(self, version: u64, ttl: Ttl) -> WriteMode {
        let condition = match self {
            Self::Set | Self::DictSet | Self::DictSafeSet => WriteCondition::Always,
            Self::Swap | Self::SwapKeepingDeadline => WriteCondition::Version(version),
            Self::DictAdd | Self::DictSafeAdd => WriteCondition::Version(0),
            Self::DictReplace => WriteCondition::Present,
        };
        let ttl = (self != Self::SwapKeepingDeadline || version == 0).then_some(ttl);
        WriteMode { condition, ttl, may_evict: !matches!(self, Self::DictSafeSet | Self::DictSafeAdd) }
    }

    /// A dict answers "no memory" for an entry that can never fit.
    pub fn raises_if_too_large(self) -> bool {
        matches!(self, Self::Set | Self::Swap | Self::SwapKeepingDeadline)
    }
}

/// Gives a table the fields `reads`, `writes` and `outcomes`, which have the number of each name.
pub fn export(lua: Stack, table: c_int) {
    lua.push_constants(&Read::ALL.map(|(name, read)| (name, read as i32)));
    lua.set_field(table, c"reads");
    lua.push_constants(&Write::ALL.map(|(name, write)| (name, write as i32)));
    lua.set_field(table, c"writes");
    let outcomes = [
        (c"forced", WriteResult::WrittenByEvicting),
        (c"refused", WriteResult::ConditionFailed),
        (c"no_room", WriteResult::NoRoom),
    ];
    lua.push_constants(&outcomes.map(|(name, outcome)| (name, outcome as i32)));
    lua.set_field(table, c"outcomes");
}
