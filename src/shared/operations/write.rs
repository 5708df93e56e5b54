//! Writes, deletes and increments single entries, and changes their deadlines.
//!
//! A value that takes the same room as the old one overwrites it in place, which is the fast path. Any other write
//! goes through [`replace`], which makes room and stores a new record. Every change also invalidates the key's local
//! copies, and a change of its value stops the loads in progress from storing.

use std::cell::RefCell;

use crate::codec::{Encoded, Item, Reader, as_float};
use crate::operations::{expired, loads, rebalance, size_check};
use crate::records::keys::{RecordRef, ResolvedKey, SharedKey};
use crate::records::store::{Fit, RecordSize, RecordSlice, RecordStore};
use crate::shard::Shard;
use lru_core::{Entry, Error, Key, LookupKey, Now, Ttl, WriteOptions};

/// Fragmented records are slow. So a write whose record would be fragmented evicts up to this many bytes more than it
/// needs, which gives free blocks a chance to coalesce.
const EXTRA_EVICTION_BYTES: usize = 256;
/// That extra eviction stops once the free memory reaches the records' capacity divided by this.
const FREE_SPACE_DIVISOR: usize = 16;

/// An entry that has not expired, and the location of its value.
type LiveEntry = (Entry, RecordSlice);

/// The condition under which a write takes place.
#[derive(Clone, Copy, PartialEq)]
pub enum WriteCondition {
    Always,
    /// The key has a live entry.
    Present,
    /// The key's live entry has this version. Zero means that the key must have no live entry.
    Version(u64),
    /// The key is unchanged since the load with this id began.
    Load(u64),
}

/// The options of a write.
#[derive(Clone, Copy)]
pub struct WriteMode {
    pub condition: WriteCondition,
    /// The new TTL. `None` keeps the deadline of a live entry.
    pub ttl: Option<Ttl>,
    /// Whether live entries may be evicted to make room.
    pub may_evict: bool,
}

/// The outcome of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteResult {
    Written = 1,
    /// The value was written, and a live entry was evicted to make room for it.
    WrittenByEvicting,
    /// The condition did not hold.
    ConditionFailed,
    /// The value does not fit, and the write may not evict.
    NoRoom,
}

/// The outcome of an increment.
pub enum IncrResult {
    /// The new value, and the outcome of writing it.
    Sum(Item<'static>, WriteResult),
    /// The key has no live entry, and no initial value was given.
    Absent,
    NotANumber,
}

/// A key that is being inserted. The core evicts for as long as its `lacks_room` returns true.
struct Insertion<'a> {
    key: ResolvedKey<'a>,
    records: &'a RefCell<RecordStore>,
    size: RecordSize,
    /// A fragmented record is accepted once the records take no more than this many bytes.
    max_used_if_fragmented: usize,
}

impl LookupKey<RecordRef> for Insertion<'_> {
    #[inline]
    fn key(&self) -> Key {
        self.key.key()
    }

    #[inline]
    fn known_node(&self) -> Option<Option<u32>> {
        self.key.known_node()
    }

    #[inline(always)]
    fn lacks_room(&self) -> bool {
        let mut records = self.records.borrow_mut();
        let fit = records.fit(self.size);
        fit == Fit::NoRoom || (fit == Fit::Fragmented && records.used() > self.max_used_if_fragmented)
    }
}

/// Adds two numbers as Lua does: integers wrap around, and any float makes the sum a float. Returns `None` if either
/// item is not a number.
#[inline(always)]
fn sum(left: Item, right: Item) -> Option<Item<'static>> {
    let float = |item| match item {
        Item::Integer(integer) => Some(integer as f64),
        Item::Float(float) => Some(float),
        _ => None,
    };
    match (left, right) {
        (Item::Integer(left), Item::Integer(right)) => Some(Item::Integer(left.wrapping_add(right))),
        _ => Some(Item::Float(float(left)? + float(right)?)),
    }
}

/// Writes a value, or deletes the key if `value` is `None`.
#[inline(always)]
pub fn write(
    shard: &mut Shard,
    key: &SharedKey,
    value: Option<&Encoded>,
    mode: WriteMode,
    now: Now,
) -> Result<WriteResult, Error> {
    let (existing, live) = find_for_write(shard, key, now)?;
    if !is_condition_met(shard, key, mode.condition, live) {
        shard.promote_if_dict(existing);
        return Ok(WriteResult::ConditionFailed);
    }
    match (live, value) {
        (Some((entry, old)), Some(value))
            if old.has_room_for(&key.encoded, value) && shard.records.borrow().as_list(old).is_none() =>
        {
            renew(shard, key, entry, mode.ttl, now)?;
            shard.cache.promote(entry);
            overwrite(shard, key, entry, old, value);
            Ok(WriteResult::Written)
        }
        (_, Some(value)) => {
            let kept_deadline =
                live.filter(|_| mode.ttl.is_none()).map(|(entry, _)| shard.cache.deadline(entry));
            replace(shard.reborrow(), *key, existing, *value, mode, kept_deadline, now)
        }
        (_, None) => remove(&mut shard.reborrow(), key, now).map(|()| WriteResult::Written),
    }
}

#[inline(always)]
fn is_condition_met(
    shard: &Shard,
    key: &SharedKey,
    condition: WriteCondition,
    live: Option<LiveEntry>,
) -> bool {
    match condition {
        WriteCondition::Always => true,
        WriteCondition::Present => live.is_some(),
        WriteCondition::Version(version) => {
            version == live.map_or(0, |(entry, _)| shard.public_version_of(entry))
        }
        WriteCondition::Load(id) => loads::is_load_current(shard, key, id),
    }
}

/// Returns a key's entry whether or not it has expired, and then the same entry with its value if it is live.
#[inline(always)]
fn find_for_write(
    shard: &Shard,
    key: &SharedKey,
    now: Now,
) -> Result<(Option<Entry>, Option<LiveEntry>), Error> {
    let Some((entry, value)) = shard.find(key) else { return Ok((None, None)) };
    Ok((Some(entry), (!shard.is_expired(entry, now)?).then_some((entry, value))))
}

/// Restarts an entry's TTL. `None` keeps its deadline.
#[inline(always)]
pub fn renew(
    shard: &mut Shard,
    key: &SharedKey,
    entry: Entry,
    ttl: Option<Ttl>,
    now: Now,
) -> Result<(), Error> {
    let changes_deadline = ttl.is_some_and(|ttl| ttl.expires() || shard.cache.has_deadlines());
    if !changes_deadline {
        return Ok(());
    }
    shard.generations.invalidate(key.digest.bits);
    shard.cache.renew(entry, ttl, now)
}

/// Replaces an entry's value in place. The new value must take the same room as the old one.
#[inline(always)]
pub fn overwrite(shard: &mut Shard, key: &SharedKey, entry: Entry, old: RecordSlice, value: &Encoded) {
    let version = shard.next_version();
    shard.records.borrow_mut().overwrite(shard.cache.value(entry).position, old, value, version);
    shard.generations.invalidate(key.digest.bits);
    shard.cache.invalidate_loads(&ResolvedKey { key, entry: Some(entry) });
}

/// Makes room for a new record, and stores it in place of the key's `existing` entry, if any. `kept_deadline` is the
/// deadline to carry over from that entry.
///
/// The arguments are passed by value, so that the caller's copies can stay in registers on the fast path.
#[inline(never)]
fn replace(
    mut shard: Shard,
    key: SharedKey,
    mut existing: Option<Entry>,
    value: Encoded,
    mode: WriteMode,
    kept_deadline: Option<f64>,
    now: Now,
) -> Result<WriteResult, Error> {
    let records = shard.records;
    let key = &key;
    let size = RecordSize::new(key.encoded.length(), value.length());
    let ttl = mode.ttl.unwrap_or(Ttl::FOREVER);
    if size.key + size.value > shard.layout.max_merged_entry_bytes {
        return Err(Error::TooLarge);
    }
    if ttl.expires() {
        // The deadline will need the exact time, so ask for it before anything changes.
        now.seconds()?;
    }
    size_check::check_size(&mut shard, size.key + size.value, mode.may_evict)?;
    shard.require_time(now)?;
    shard.load_results.remove_expired(records, now)?;
    expired::review_expired(&mut shard, size.bytes(), now)?;
    let evictions = shard.cache.counters().evictions;
    if !mode.may_evict && !make_room_without_evicting(&mut shard, Some(key), size, now)? {
        return Ok(WriteResult::NoRoom);
    }
    if !mode.may_evict || rebalance::rebalance_if_worthwhile(&mut shard, Some(key), size, true, now)? {
        // Making room may have moved or removed the entry.
        existing = shard.find(key).map(|(entry, _)| entry);
    }

    let used = records.borrow().used();
    let capacity = records.borrow().capacity();
    let after_extra_eviction = used.saturating_sub(size.bytes() + EXTRA_EVICTION_BYTES);
    let eviction_target = after_extra_eviction.max(capacity - capacity / FREE_SPACE_DIVISOR);
    let max_used_if_fragmented = if mode.may_evict { eviction_target } else { capacity };
    let insertion =
        Insertion { key: ResolvedKey { key, entry: existing }, records, size, max_used_if_fragmented };
    let (cache, mut listener) = shard.with_removal_listener();
    let options = WriteOptions { ttl: Some(ttl), ..WriteOptions::default() };
    let entry = cache.insert(&insertion, RecordRef::default(), options, now, &mut listener)?;
    drop(listener);
    shard.generations.count_insertion(shard.cache.len());
    shard.load_results.evict_oldest_while(records, || records.borrow_mut().fit(size) == Fit::NoRoom);
    let version = shard.next_version();
    shard.cache.value_mut(entry).position = records.borrow_mut().add(&key.encoded, &value, version);
    if let Some(deadline) = kept_deadline {
        shard.cache.set_deadline(entry, deadline)?;
    }
    Ok(if shard.cache.counters().evictions == evictions {
        WriteResult::Written
    } else {
        WriteResult::WrittenByEvicting
    })
}

/// Deletes a key, whether or not it has an entry.
pub fn remove(shard: &mut Shard, key: &SharedKey, now: Now) -> Result<(), Error> {
    let existing = shard.find(key).map(|(entry, _)| entry);
    let (cache, mut listener) = shard.with_removal_listener();
    if let Some(removal) = cache.remove(&ResolvedKey { key, entry: existing }, now)? {
        listener(removal);
    }
    drop(listener);
    shard.invalidate_key(key);
    Ok(())
}

/// Removes the old entry of a key whose load has stored no new value. It does nothing if the key has changed since
/// that load began.
pub fn remove_outdated(shard: &mut Shard, key: &SharedKey, id: u64, now: Now) -> Result<(), Error> {
    if shard.find(key).is_some() && loads::is_load_current(shard, key, id) {
        remove(shard, key, now)
    } else {
        Ok(())
    }
}

/// Removes expired entries and rebalances until a record fits, and returns whether it does. The record is the new
/// entry for `key`, or a list element if `key` is `None`.
#[cold]
pub fn make_room_without_evicting(
    shard: &mut Shard,
    key: Option<&SharedKey>,
    size: RecordSize,
    now: Now,
) -> Result<bool, Error> {
    loop {
        rebalance::rebalance_if_worthwhile(shard, key, size, false, now)?;
        if fits(shard, key, size) {
            return Ok(true);
        }
        if shard.purge(1, now)? == 0 {
            rebalance::rebalance_before_refusing(shard, key, size, now)?;
            return Ok(fits(shard, key, size));
        }
    }
}

/// Whether a record fits without eviction. It replaces the entry for `key`, or is a list element if `key` is `None`.
fn fits(shard: &Shard, key: Option<&SharedKey>, size: RecordSize) -> bool {
    let replaced = key.and_then(|key| shard.find(key)).map(|(entry, _)| shard.cache.value(entry).position);
    let has_node = key.is_none() || replaced.is_some() || shard.cache.free_entries() > 0;
    has_node && shard.records.borrow_mut().would_fit(size, replaced)
}

/// Adds `amount` to a key's number. If the key has no live entry, this stores `initial` plus `amount` with this TTL.
#[inline(always)]
pub fn incr(
    shard: &mut Shard,
    key: &SharedKey,
    amount: Item,
    initial: Option<Item>,
    ttl: Ttl,
    now: Now,
) -> Result<IncrResult, Error> {
    let (existing, live) = find_for_write(shard, key, now)?;
    let Some((entry, value)) = live else {
        let Some(sum) = initial.and_then(|initial| sum(initial, amount)) else {
            shard.promote_if_dict(existing);
            return Ok(IncrResult::Absent);
        };
        let mode = WriteMode { condition: WriteCondition::Always, ttl: Some(ttl), may_evict: true };
        let stored = replace(shard.reborrow(), *key, existing, Encoded::new(sum, 0), mode, None, now)?;
        return Ok(IncrResult::Sum(sum, stored));
    };
    let float = shard.records.borrow().contiguous_bytes(value).and_then(as_float);
    if let (Some(float), Item::Float(amount)) = (float, amount) {
        overwrite(shard, key, entry, value, &Encoded::new(Item::Float(float + amount), 0));
        shard.cache.promote(entry);
        return Ok(IncrResult::Sum(Item::Float(float + amount), WriteResult::Written));
    }
    let Some((sum, flags)) = sum_with(shard, value, amount) else {
        shard.promote_if_dict(existing);
        return Ok(IncrResult::NotANumber);
    };
    // Every number has the same length.
    overwrite(shard, key, entry, value, &Encoded::new(sum, flags));
    shard.cache.promote(entry);
    Ok(IncrResult::Sum(sum, WriteResult::Written))
}

/// Adds `amount` to a stored value. Returns the sum and the value's flags, or `None` if it is not a number.
#[inline(always)]
fn sum_with(shard: &Shard, value: RecordSlice, amount: Item) -> Option<(Item<'static>, u32)> {
    let mut bytes = [0; 16];
    let bytes = bytes.get_mut(..value.length)?;
    shard.records.borrow().copy(value, bytes);
    let mut reader = Reader(bytes);
    let flags = reader.flags();
    Some((sum(reader.item()?, amount)?, flags))
}

/// Promotes a live entry and restarts its TTL. Returns whether there was one.
pub fn touch(shard: &mut Shard, key: &SharedKey, ttl: Ttl, now: Now) -> Result<bool, Error> {
    let (_, Some((entry, _))) = find_for_write(shard, key, now)? else { return Ok(false) };
    renew(shard, key, entry, Some(ttl), now)?;
    shard.cache.promote(entry);
    Ok(true)
}

/// Restarts the TTL of an entry, even an expired one, without promoting it. Returns whether there was one.
#[inline(always)]
pub fn expire(shard: &mut Shard, key: &SharedKey, ttl: Ttl, now: Now) -> Result<bool, Error> {
    let Some((entry, _)) = shard.find(key) else { return Ok(false) };
    renew(shard, key, entry, Some(ttl), now).map(|()| true)
}
