//! Where lua-resty-lrucache's rules differ from the cache's own.

use super::cells::Cell;
use super::store::Store;
use lru_core::{Error, LookupKey, Now, Ttl, WriteOptions};

/// An entry's tag is its flags, and this bit if its value is nil.
const NIL_VALUE: u64 = 1 << 32;

#[derive(Clone, Copy)]
pub struct Found {
    pub cell: Cell,
    pub stale: bool,
    pub flags: u32,
}

/// A lifetime may be any number. One that ends before the clock's zero never ends.
pub fn terms(ttl_seconds: Option<f64>, flags: f64, is_nil: bool, now: Now) -> WriteOptions {
    let ttl_seconds =
        ttl_seconds.filter(|&ttl_seconds| !matches!(now, Now::At(now) if now + ttl_seconds < 0.0));
    // Flags wrap to 32 bits, as the FFI would have it; NaN and negatives give none.
    let flags = if flags > 0.0 && flags < i64::MAX as f64 { flags as i64 as u32 } else { 0 };
    WriteOptions {
        ttl: ttl_seconds.map(Ttl::lenient),
        tag: u64::from(flags) | if is_nil { NIL_VALUE } else { 0 },
        ..WriteOptions::default()
    }
}

/// Promotes an entry even if it is stale, but not if its value is nil.
pub fn get(store: &mut Store, probe: &impl LookupKey<Cell>, now: Now) -> Result<Option<Found>, Error> {
    let cache = &mut store.cache;
    let Some(entry) = cache.find(probe).filter(|&entry| cache.tag(entry) & NIL_VALUE == 0) else {
        return Ok(None);
    };
    let stale = cache.is_expired(entry, now)?;
    cache.promote(entry);
    Ok(Some(Found { cell: cache.value(entry), stale, flags: cache.tag(entry) as u32 }))
}
