//! The rules of lua-resty-lrucache that differ from the cache's own, for `lru.resty`.
//!
//! That library stores flags with each entry, can store nil, and returns expired values as stale. The flags
//! and the mark for nil go in the entry's tag. The C functions and the FFI entry points both use these rules.

use super::header::ValueSlot;
use super::store::Store;
use lru_core::{Error, LookupKey, Now, Ttl, WriteOptions};

/// The bit of an entry's tag that says that its value is nil. The 32 bits below it are the flags.
const NIL_VALUE: u64 = 1 << 32;

/// The result of a read that found an entry.
#[derive(Clone, Copy)]
pub struct Found {
    pub slot: ValueSlot,
    /// Whether the entry has expired.
    pub stale: bool,
    pub flags: u32,
}

/// Converts the arguments of `set` to the options of a write. The TTL may be any number. If the deadline
/// would be before the clock's zero, the entry never expires.
pub fn write_options(ttl_seconds: Option<f64>, flags: f64, is_nil: bool, now: Now) -> WriteOptions {
    let ttl_seconds = match (ttl_seconds, now) {
        (Some(seconds), Now::At(now)) if now + seconds < 0.0 => None,
        _ => ttl_seconds,
    };
    // Flags wrap to 32 bits, as the FFI would have it; NaN and negatives give none.
    let flags = if flags > 0.0 && flags < i64::MAX as f64 { flags as i64 as u32 } else { 0 };
    WriteOptions {
        ttl: ttl_seconds.map(Ttl::lenient),
        tag: u64::from(flags) | if is_nil { NIL_VALUE } else { 0 },
        ..WriteOptions::default()
    }
}

/// Looks up a key, and promotes its entry even if that has expired. An entry whose value is nil counts as a
/// miss.
pub fn get(store: &mut Store, key: &impl LookupKey<ValueSlot>, now: Now) -> Result<Option<Found>, Error> {
    let cache = &mut store.cache;
    let Some(entry) = cache.find(key).filter(|&entry| cache.tag(entry) & NIL_VALUE == 0) else {
        return Ok(None);
    };
    let stale = cache.is_expired(entry, now)?;
    cache.promote(entry);
    Ok(Some(Found { slot: cache.value(entry), stale, flags: cache.tag(entry) as u32 }))
}
