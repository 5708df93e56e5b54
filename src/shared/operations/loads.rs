//! The steps of `fetch` on one shard.
//!
//! The rules are those of [`lru_core::loading`]. A shared cache adds two things, because its callers are in different
//! processes and its memory is fixed:
//!
//! - A load's result must reach waiters in other Lua states, so [`LoadResults`] keeps it for a while.
//! - The table of load states can fill up. A load that has no state is *untracked*, and the [`InvalidationLog`]
//!   tells whether it may still store.

use crate::codec::{Encoded, Item};
use crate::operations::rebalance;
use crate::records::keys::{Lookup, RecordRef, SharedKey};
use crate::records::store::{Fit, MAX_RECORD_OVERHEAD, RecordSize, RecordSlice};
use crate::shard::Shard;
use crate::shard::invalidation_log::InvalidationLog;
use crate::shard::load_results::{LoadOutcome, LoadResult, LoadResults};
use lru_core::loading::{LoadState, WAITER_LEASE_SECONDS};
use lru_core::storage::allocator::{CacheAllocator, CacheVec};
use lru_core::{Action, Caller, Ending, Entry, Error, FinishedLoad, LoadRules, Now, Owner, Poll, Ticket};

/// The results of loads take at most a shard's memory divided by this.
const RESULTS_MEMORY_DIVISOR: usize = 4;
/// An error message that does not fit in that share is cut to this many bytes.
const MAX_CUT_ERROR_BYTES: usize = 1024;

/// What a poll of a shared cache says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Polled {
    /// The caller must do this. The number is the id of the load that it starts, or of the one that failed.
    Act(Action<Entry>, u64),
    /// The wait is over, because a load in another Lua state has ended with this outcome.
    Result(LoadOutcome),
}

/// Where a step puts the value or error message that goes with its answer.
///
/// The buffer does not grow under the lock. So a step whose buffer is too short changes nothing, returns no
/// answer, and leaves the needed length here. The caller then tries again.
pub struct Output<'a> {
    buffer: &'a mut [u8],
    /// The version of the value that the caller has a local copy of, or zero. That value is not copied again.
    known_version: u64,
    /// The number of bytes that were copied, or that the buffer must have room for.
    pub length: usize,
    /// The version of the entry that goes with the answer, or zero if none does.
    pub version: u64,
}

impl<'a> Output<'a> {
    pub fn new(buffer: &'a mut [u8], known_version: u64) -> Self {
        Self { buffer, known_version, length: 0, version: 0 }
    }
}

/// Tells a caller that has missed what to do next. Returns `None` if the output's buffer is too short.
///
/// With `may_start_waiting` false, a `Wait` is reported but not recorded.
pub fn poll(
    shard: &mut Shard,
    key: &SharedKey,
    mut caller: Caller,
    may_start_waiting: bool,
    rules: &LoadRules,
    output: &mut Output,
    now: f64,
) -> Result<Option<Polled>, Error> {
    rebalance::make_room_for_loads(shard, Now::At(now))?;
    apply_prefix_deletions(shard, key);

    if let Some(ticket) = caller.ticket
        && let Some((load_result, content)) = find_result(shard, key, |result| result.is_accepted_by(ticket))
    {
        if load_result.outcome == LoadOutcome::Unshareable {
            caller.can_wait = false;
        } else if copy_bytes(shard, content, output) {
            stop_waiting(shard, key, ticket, now);
            return Ok(Some(Polled::Result(load_result.outcome)));
        } else {
            return Ok(None);
        }
    }

    let error = find_error(shard, key);
    caller.known_failure = error.map_or(0, |(id, _)| id);
    let poll = Poll { caller, rules, serial: shard.next_serial(), now };
    let lookup = Lookup::new(key, shard.records);
    let action = shard.cache.decide(&lookup, &poll);
    let is_copied = match action {
        Action::Hit(entry) | Action::Stale(entry) | Action::Reload(entry) => copy_entry(shard, entry, output),
        Action::Fail => error.is_some_and(|(_, message)| copy_bytes(shard, message, output)),
        Action::Wait(_) if !may_start_waiting => return Ok(Some(Polled::Act(action, 0))),
        Action::Wait(_) | Action::TimeOut | Action::Load(_) => true,
    };
    if !is_copied {
        return Ok(None);
    }

    if matches!(action, Action::Load(_) | Action::Reload(_)) && shard.cache.lacks_room_for_load(&lookup) {
        make_room_or_leave_untracked(shard, poll.serial, now);
    }
    let action = shard.cache.apply(&lookup, &poll, action)?;
    if caller.ticket.is_some() {
        drop_unwanted_results(shard, key, now);
    }
    let id = if action == Action::Fail { caller.known_failure } else { poll.serial };
    Ok(Some(Polled::Act(action, id)))
}

/// Answers a first poll if that changes nothing but counters and the order of eviction: with a stale value, or a
/// remembered error. The caller needs only [`Access::Read`](crate::Access), so a worker that is killed here
/// loses no entries. Returns `None` if [`poll`] is needed, or if the output's buffer is too short.
pub fn poll_as_reader(
    shard: &mut Shard,
    key: &SharedKey,
    mut caller: Caller,
    rules: &LoadRules,
    output: &mut Output,
    now: f64,
) -> Option<Polled> {
    if caller.ticket.is_some() || has_unapplied_prefix_deletion(shard, key) {
        return None;
    }
    let error = find_error(shard, key);
    caller.known_failure = error.map_or(0, |(id, _)| id);
    let action =
        shard.cache.decide(&Lookup::new(key, shard.records), &Poll { caller, rules, serial: 0, now });
    match (action, error) {
        (Action::Stale(entry), _) if copy_entry(shard, entry, output) => shard.cache.count_stale_hit(entry),
        (Action::Fail, Some((_, message))) if copy_bytes(shard, message, output) => {}
        _ => return None,
    }
    Some(Polled::Act(action, caller.known_failure))
}

/// Frees a load state for the new load `id` if one is expendable. Either way some load may now have no state,
/// so the invalidation log must answer for it.
fn make_room_or_leave_untracked(shard: &mut Shard, id: u64, now: f64) {
    let Some(evicted) = shard.cache.evict_load_state(now) else { return shard.invalidations.watch(id) };
    shard.invalidations.watch(evicted.created);
    if evicted.first_current > evicted.created {
        // The key has changed during the life of this state, and only the state knew that.
        shard.invalidations.log_removal(evicted.key.bits, evicted.first_current.min(id));
    }
}

/// Ends a wait without another poll.
pub fn stop_waiting(shard: &mut Shard, key: &SharedKey, ticket: Ticket, now: f64) {
    shard.cache.stop_waiting(&key.digest, ticket);
    drop_unwanted_results(shard, key, now);
}

/// Ends a load of the Lua state `owner`, and returns whether its error is remembered.
///
/// Encoding the result is costly and seldom needed, so the caller first passes no `result`. If another Lua
/// state needs it, this changes nothing and returns `None`.
pub fn finish_load(
    shard: &mut Shard,
    key: &SharedKey,
    load: FinishedLoad,
    owner: Owner,
    result: Option<(LoadOutcome, Encoded)>,
    rules: &LoadRules,
    now: f64,
) -> Result<Option<bool>, Error> {
    rebalance::make_room_for_loads(shard, Now::At(now))?;
    apply_prefix_deletions(shard, key);
    let is_remembered = shard.cache.remembers_failure(&key.digest, load, rules);
    let is_awaited = load.ending != Ending::FailedPrivately
        && shard.cache.load_state(&key.digest).is_some_and(|state| state.has_waiters_outside(owner, now));
    let is_needed = is_remembered || is_awaited;
    if is_needed && result.is_none() {
        return Ok(None);
    }

    shard.cache.finish_load(&key.digest, load, rules, now);
    drop_unwanted_results(shard, key, now);
    if is_needed && let Some((outcome, content)) = result {
        let seconds = WAITER_LEASE_SECONDS.max(if is_remembered { rules.error_ttl } else { 0.0 });
        let load_result =
            LoadResult { outcome, load: load.id, ended: shard.next_serial(), kept_until: now + seconds };
        keep_result(shard, key, load_result, content, Now::At(now))?;
    }
    Ok(Some(is_remembered))
}

/// Keeps a load's result, and evicts older results or entries to make room for it.
fn keep_result(
    shard: &mut Shard,
    key: &SharedKey,
    mut result: LoadResult,
    mut content: Encoded,
    now: Now,
) -> Result<(), Error> {
    let budget = shard.layout.max_entry_bytes / RESULTS_MEMORY_DIVISOR;
    if key.encoded.length() + content.length() > budget {
        if result.outcome == LoadOutcome::Failure {
            content.body = &content.body[..content.body.len().min(MAX_CUT_ERROR_BYTES)];
        } else {
            result.outcome = LoadOutcome::Unshareable;
            content = Encoded::default();
        }
    }
    let size = RecordSize::new(key.encoded.length(), content.length());
    let Some(budget_for_others) = (budget + MAX_RECORD_OVERHEAD).checked_sub(size.bytes()) else {
        return Ok(());
    };

    let records = shard.records;
    shard.load_results.make_room(&mut records.borrow_mut(), budget_for_others);
    rebalance::rebalance_if_worthwhile(shard, None, size, true, now)?;
    let lacks_room = || records.borrow_mut().fit(size) == Fit::NoRoom;
    shard.evict_while(|_| lacks_room(), now)?;
    shard.load_results.evict_oldest_while(records, lacks_room);
    shard.load_results.add(&mut records.borrow_mut(), key, result, &content);
    Ok(())
}

/// Lets the next caller take over from a load whose own caller is gone.
pub fn abandon_load(shard: &mut Shard, key: &SharedKey, id: u64) {
    shard.cache.abandon_load(&key.digest, id);
}

/// Copies the value to return along with an error, if there is one. Returns whether that value has expired.
pub fn fall_back(
    shard: &mut Shard,
    key: &SharedKey,
    rules: &LoadRules,
    output: &mut Output,
    now: f64,
) -> bool {
    let fallback = shard.cache.find_fallback(&Lookup::new(key, shard.records), rules, now);
    let Some((entry, is_stale)) = fallback else { return false };
    if copy_entry(shard, entry, output) && is_stale {
        shard.cache.count_stale_hit(entry);
    }
    is_stale
}

/// Whether the key is unchanged since the load with this id began, so that the load may store.
pub fn is_load_current(shard: &Shard, key: &SharedKey, id: u64) -> bool {
    if shard.invalidations.has_prefix_deletion_since(key, id) {
        return false;
    }
    match shard.cache.load_state(&key.digest) {
        Some(state) if state.created <= id => state.first_current <= id,
        _ => {
            let is_older = |entry| shard.serials().of_version(shard.version_of(entry)) < id;
            shard.find(key).is_none_or(|(entry, _)| is_older(entry))
                && !shard.invalidations.has_removal_since(key.digest.bits, id)
        }
    }
}

/// Removes every entry whose key is a string with this prefix, and adds their number to `removed`.
pub fn delete_prefix(shard: &mut Shard, prefix: &[u8], removed: &mut usize, now: Now) -> Result<(), Error> {
    shard.require_time(now)?;
    let serial = shard.next_serial();
    shard.invalidations.log_prefix_deletion(prefix, serial);

    let records = shard.records;
    let encoded = Encoded::new(Item::Text(prefix), 0);
    let has_prefix = |_, record: RecordRef| records.borrow().key_starts_with(record.position, &encoded);
    let (cache, mut listener) = shard.with_removal_listener();
    let before = cache.len();
    cache.remove_matching(has_prefix, now, &mut listener)?;
    *removed += before - cache.len();
    Ok(())
}

/// A load state has only a hash of its key, so `delete_prefix` cannot tell which states it affects. Instead it
/// logs the prefix, and each step that has the whole key checks the log before it uses the state.
fn apply_prefix_deletions(shard: &mut Shard, key: &SharedKey) {
    if has_unapplied_prefix_deletion(shard, key) {
        shard.cache.invalidate_loads(&key.digest);
    }
}

fn has_unapplied_prefix_deletion(shard: &Shard, key: &SharedKey) -> bool {
    let state = shard.cache.load_state(&key.digest);
    state.is_some_and(|state| shard.invalidations.has_prefix_deletion_since(key, state.first_current))
}

/// The id of the load whose error is remembered for this key.
fn failed_load(shard: &Shard, key: &SharedKey) -> Option<u64> {
    shard.cache.load_state(&key.digest)?.failed_load()
}

/// The id of that load and its message. An error can be repeated only while its message is there.
fn find_error(shard: &Shard, key: &SharedKey) -> Option<(u64, RecordSlice)> {
    let id = failed_load(shard, key)?;
    find_result(shard, key, |result| result.load == id).map(|(_, message)| (id, message))
}

fn find_result(
    shard: &Shard,
    key: &SharedKey,
    is_wanted: impl Fn(LoadResult) -> bool,
) -> Option<(LoadResult, RecordSlice)> {
    shard.load_results.find(&shard.records.borrow(), key, is_wanted)
}

/// Frees a key's results once nobody waits for them, except for the message of its remembered error.
fn drop_unwanted_results(shard: &mut Shard, key: &SharedKey, now: f64) {
    if !shard.cache.load_state(&key.digest).is_some_and(|state| state.has_waiters(now)) {
        let kept = failed_load(shard, key).unwrap_or(0);
        shard.load_results.remove_for_key(&mut shard.records.borrow_mut(), key, kept);
    }
}

/// Copies an entry's value unless the caller has it already. Returns false if the buffer is too short.
fn copy_entry(shard: &Shard, entry: Entry, output: &mut Output) -> bool {
    output.version = shard.public_version_of(entry);
    output.version == output.known_version
        || copy_bytes(shard, shard.records.borrow().value(shard.cache.value(entry).position), output)
}

/// Returns false if the buffer is too short.
fn copy_bytes(shard: &Shard, bytes: RecordSlice, output: &mut Output) -> bool {
    output.length = bytes.length;
    let fits = bytes.length <= output.buffer.len();
    if fits {
        shard.records.borrow().copy(bytes, output.buffer);
    }
    fits
}

/// All that a shard knows of loads, copied to private memory while the shard merges with others.
pub(crate) struct SavedLoads {
    states: CacheVec<LoadState>,
    load_results: LoadResults,
    invalidations: InvalidationLog,
}

impl SavedLoads {
    /// Changes nothing. The shard's records must not move until the merge moves them.
    pub(crate) fn save(shard: &Shard) -> Result<Self, Error> {
        let private = CacheAllocator::default();
        let mut states = private.new_vec();
        states.try_reserve_exact(shard.cache.load_states().len())?;
        states.extend_from_slice(shard.cache.load_states());
        Ok(Self {
            states,
            load_results: shard.load_results.copy_in(0, private)?,
            invalidations: shard.invalidations.copy_in(0, private)?,
        })
    }

    /// Adds the saved load states, results and prefix deletions to the merged shard, which has room for those of all
    /// the old shards. `new_position` maps a record's position in the old shard to its position in the merged one.
    pub(crate) fn restore(
        mut self,
        shard: &mut Shard,
        new_position: &impl Fn(u32) -> u32,
    ) -> Result<(), Error> {
        for position in self.load_results.records_mut() {
            shard.records.borrow_mut().relocate(position, new_position);
        }
        shard.load_results.absorb(&self.load_results);
        shard.invalidations.absorb_prefix_deletions(&self.invalidations);
        for &state in self.states.iter() {
            shard.cache.add_load_state(state)?;
        }
        Ok(())
    }
}
