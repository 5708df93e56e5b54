//! Reads entries and lists keys.
//!
//! A read does not allocate under the lock, so the caller supplies a buffer. If that is too short, the read changes
//! nothing and returns the length that it needs. The caller then tries again with a larger buffer.

use crate::memory::mapping::Access;
use crate::operations::write;
use crate::records::keys::{ResolvedKey, SharedKey};
use crate::shard::Shard;
use lru_core::{Entry, Error, Now, Ttl};

/// The kind of read.
#[derive(Clone, Copy, PartialEq)]
pub enum ReadMode {
    /// Counts a hit or miss, and promotes the entry. With a TTL, it also slides the entry's deadline.
    Get(Option<Ttl>),
    /// Changes nothing.
    Peek,
    /// Changes nothing, and returns the entry even if it has expired.
    Stale,
    /// Returns the entry even if it has expired, and promotes it.
    StaleUse,
    /// Removes the entry.
    Take,
}

impl ReadMode {
    /// The access to the shard that this kind of read needs.
    #[inline(always)]
    pub fn access(self) -> Access {
        if matches!(self, Self::Take) { Access::Write } else { Access::Read }
    }
}

/// Describes the entry that a read has found.
#[derive(Clone, Copy)]
pub struct ReadResult {
    /// The length of the encoded value. If it exceeds that of the buffer, nothing was copied.
    pub length: usize,
    pub version: u64,
    pub is_expired: bool,
}

/// Copies a key's value into the buffer, or returns `None` on a miss.
#[inline(always)]
pub fn read(
    shard: &mut Shard,
    key: &SharedKey,
    mode: ReadMode,
    buffer: &mut [u8],
    now: Now,
) -> Result<Option<ReadResult>, Error> {
    let found = shard.find(key);
    let is_expired = found.map_or(Ok(false), |(entry, _)| shard.is_expired(entry, now))?;
    let visible = found.filter(|_| !is_expired || matches!(mode, ReadMode::Stale | ReadMode::StaleUse));
    let mut result = None;
    if let Some((entry, value)) = visible {
        result =
            Some(ReadResult { length: value.length, version: shard.public_version_of(entry), is_expired });
        if value.length > buffer.len() {
            return Ok(result);
        }
        shard.records.borrow().copy(value, buffer);
    }
    let resolved = ResolvedKey { key, entry: found.map(|(entry, _)| entry) };
    match (mode, visible) {
        (ReadMode::Get(_), None) => {
            shard.cache.count_miss(&resolved);
            shard.promote_if_dict(resolved.entry);
        }
        (ReadMode::Get(sliding), Some((entry, _))) => {
            if let Some(ttl) = sliding {
                slide(shard, key, entry, ttl, now)?;
            }
            shard.cache.count_hit(entry);
        }
        (ReadMode::StaleUse, Some((entry, _))) => shard.cache.promote(entry),
        (ReadMode::Take, _) => {
            shard.invalidate_key(key);
            if let Some((_, record)) = shard.cache.take(&resolved, now)? {
                shard.records.borrow_mut().free_entry(record.position);
            }
        }
        _ => {}
    }
    Ok(result)
}

/// Restarts the TTL of an entry that a read has found. The journal makes that safe against the reader's death.
#[inline(always)]
pub fn slide(shard: &mut Shard, key: &SharedKey, entry: Entry, ttl: Ttl, now: Now) -> Result<(), Error> {
    shard.slide_journal.begin_slide(entry, shard.cache.deadline(entry));
    let outcome = write::renew(shard, key, entry, Some(ttl), now);
    shard.slide_journal.end_slide();
    outcome
}

/// The seconds until a key's deadline, or `None` if it has no entry. The result is infinite if there is no deadline,
/// and zero or less if the entry has expired.
pub fn seconds_left(shard: &Shard, key: &SharedKey, now: Now) -> Result<Option<f64>, Error> {
    let Some((entry, _)) = shard.find(key) else { return Ok(None) };
    let deadline = shard.cache.deadline(entry);
    Ok(Some(if deadline == f64::INFINITY { deadline } else { deadline - now.seconds()? }))
}

/// Copies up to `limit` live keys into the buffer, and returns the number of bytes that they need. Each key follows
/// its length, which takes four little-endian bytes.
pub fn keys(
    shard: &Shard,
    limit: usize,
    is_reversed: bool,
    buffer: &mut [u8],
    now: Now,
) -> Result<usize, Error> {
    let records = shard.records.borrow();
    let now = shard.cache.read_time_once(now)?;
    let mut last = None;
    let mut length = 0;
    let mut remaining = limit;
    while remaining > 0 {
        last = if is_reversed {
            shard.cache.previous_live(last, now)
        } else {
            shard.cache.next_live(last, now)
        }?;
        let Some(entry) = last else { break };
        let (key, _) = records.key(shard.cache.value(entry).position);
        remaining -= 1;
        let destination = buffer.get_mut(length..length + 4 + key.length);
        if let Some((prefix, rest)) = destination.and_then(|destination| destination.split_first_chunk_mut())
        {
            *prefix = (key.length as u32).to_le_bytes();
            records.copy(key, rest);
        }
        length += 4 + key.length;
    }
    Ok(length)
}
