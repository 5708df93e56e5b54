//! Connects the state machine of [`crate::loading`] to a cache's entries and counters.
//!
//! A poll has two halves. [`Cache::decide`] changes nothing, so a shared cache can find out which value it must
//! copy, and try again with a larger buffer, before [`Cache::apply`] commits to the decision.

use super::{Cache, Entry, Features};
use crate::loading::{Action, Caller, Ending, FinishedLoad, LoadState, Role, Ticket};
use crate::{Error, LoadRules, LookupKey};

/// One poll by a caller of `fetch`.
#[derive(Clone, Copy)]
pub struct Poll<'a> {
    pub caller: Caller,
    pub rules: &'a LoadRules,
    /// A number above zero, and above that of every earlier poll of this key.
    pub serial: u64,
    pub now: f64,
}

impl<V: Copy + Default> Cache<V> {
    /// Chooses what the caller must do.
    pub fn decide(&self, lookup: &impl LookupKey<V>, poll: &Poll) -> Action<Entry> {
        let stale = match self.find_servable(lookup, poll.rules, poll.now) {
            Some((entry, false)) => return Action::Hit(entry),
            found => found.map(|(entry, _)| entry),
        };
        let idle = LoadState::new(lookup.key(), poll.serial);
        self.load_state(lookup).unwrap_or(&idle).decide(
            &poll.caller,
            stale,
            poll.rules,
            poll.serial,
            poll.now,
        )
    }

    /// Records what [`Self::decide`] has just chosen, and returns it with an up-to-date ticket.
    /// Every action but `Wait` ends the caller's wait.
    ///
    /// If the table of load states is full, a new load is *untracked*: it runs, but nobody waits for it.
    pub fn apply(
        &mut self,
        lookup: &impl LookupKey<V>,
        poll: &Poll,
        action: Action<Entry>,
    ) -> Result<Action<Entry>, Error> {
        match action {
            Action::Wait(mut ticket) => {
                self.storage.counters.waits += u64::from(poll.caller.ticket.is_none());
                self.storage.update_load_state(lookup, |state| {
                    ticket = state.add_waiter(ticket, poll.caller.owner, poll.serial, poll.now);
                });
                return Ok(Action::Wait(ticket));
            }
            Action::Load(role) => self.start_load(lookup, poll, role)?,
            Action::Reload(entry) => {
                self.start_load(lookup, poll, Role::Leader)?;
                self.count_stale_hit(entry);
            }
            Action::Stale(entry) => self.count_stale_hit(entry),
            Action::TimeOut => self.storage.counters.timeouts += 1,
            Action::Hit(_) | Action::Fail => {}
        }
        if let Some(ticket) = poll.caller.ticket {
            self.stop_waiting(lookup, ticket);
        }
        Ok(action)
    }

    /// Records and counts a new load, whose id is the poll's serial number.
    fn start_load(&mut self, lookup: &impl LookupKey<V>, poll: &Poll, role: Role) -> Result<(), Error> {
        let new = LoadState::new(self.storage.stable_key(lookup), poll.serial);
        if let Some(state) = self.add_load_state(new)? {
            state.start_load(poll.serial, role, poll.caller.owner, poll.now + poll.rules.timeout);
        }
        self.storage.counters.loads += 1;
        Ok(())
    }

    /// Ends a wait without another poll.
    pub fn stop_waiting(&mut self, lookup: &impl LookupKey<V>, ticket: Ticket) {
        self.storage.update_load_state(lookup, |state| state.remove_waiter(ticket));
    }

    /// Whether the error of this load will be remembered for `error_ttl` when it finishes.
    pub fn remembers_failure(
        &self,
        lookup: &impl LookupKey<V>,
        load: FinishedLoad,
        rules: &LoadRules,
    ) -> bool {
        load.ending == Ending::Failed && rules.error_ttl > 0.0 && self.is_load_current(lookup, load.id)
    }

    /// Ends a load, whose value has been stored by now if it may be. Returns [`Self::remembers_failure`].
    pub fn finish_load(
        &mut self,
        lookup: &impl LookupKey<V>,
        load: FinishedLoad,
        rules: &LoadRules,
        now: f64,
    ) -> bool {
        let is_remembered = self.remembers_failure(lookup, load, rules);
        let counters = &mut self.storage.counters;
        counters.load_seconds += load.seconds;
        match load.ending {
            Ending::Done => {}
            Ending::Unstored => counters.unstored += 1,
            Ending::Failed | Ending::FailedPrivately => counters.load_errors += 1,
        }
        self.storage.update_load_state(lookup, |state| state.finish_load(load.id, is_remembered, now));
        is_remembered
    }

    /// Lets the next caller take over from a load whose own caller is gone.
    pub fn abandon_load(&mut self, lookup: &impl LookupKey<V>, id: u64) {
        self.storage.update_load_state(lookup, |state| state.abandon_load(id));
    }

    /// Makes the key's loads outdated and forgets its error. Every write and removal does this by itself.
    /// It is for a caller that changes an entry in place, or that deletes keys by prefix.
    pub fn invalidate_loads(&mut self, lookup: &impl LookupKey<V>) {
        self.storage.invalidate_loads(lookup);
    }

    /// Whether the key is unchanged since that load began, so that the load may store.
    pub fn is_load_current(&self, lookup: &impl LookupKey<V>, id: u64) -> bool {
        self.load_state(lookup).is_some_and(|state| state.first_current <= id)
    }

    /// The entry that `fetch` may return, which is one that has not expired or is within its `stale` time.
    /// The flag says whether it has expired.
    fn find_servable(
        &self,
        lookup: &impl LookupKey<V>,
        rules: &LoadRules,
        now: f64,
    ) -> Option<(Entry, bool)> {
        let entry = self.find(lookup)?;
        let deadline = self.deadline(entry);
        (now < deadline + rules.stale).then_some((entry, now >= deadline))
    }

    /// The entry to return along with the error of a failed load, and whether it has expired.
    /// If it has, the caller must [`Self::count_stale_hit`].
    pub fn find_fallback(
        &self,
        lookup: &impl LookupKey<V>,
        rules: &LoadRules,
        now: f64,
    ) -> Option<(Entry, bool)> {
        self.find_servable(lookup, rules, now).filter(|_| rules.stale > 0.0)
    }

    /// Records that an expired entry was served, which the eviction policy counts as a use.
    pub fn count_stale_hit(&mut self, entry: Entry) {
        self.storage.counters.stale_hits += 1;
        self.promote(entry);
    }

    /// Returns the state of a key that is being loaded, is waited for, or has a remembered error.
    pub fn load_state(&self, lookup: &impl LookupKey<V>) -> Option<&LoadState> {
        if self.storage.loads.all().is_empty() {
            return None;
        }
        self.storage.loads.get(self.hasher(), self.storage.stable_key(lookup))
    }

    pub fn load_states(&self) -> &[LoadState] {
        self.storage.loads.all()
    }

    /// Adds a state unless its key has one, and returns the key's state. Returns `None` if the table is full.
    pub fn add_load_state(&mut self, new: LoadState) -> Result<Option<&mut LoadState>, Error> {
        self.storage.features.add(Features::LOADS);
        self.storage.loads.get_or_add(&self.storage.index.hasher, new)
    }

    /// Whether a new load of this key would be untracked.
    pub fn lacks_room_for_load(&self, lookup: &impl LookupKey<V>) -> bool {
        self.storage.loads.is_full() && self.load_state(lookup).is_none()
    }

    /// Removes and returns the oldest state that callers would not wait for: a remembered error, or a load that
    /// is overdue or lost. Removing any other would send its waiters to load, and they would remove yet others.
    pub fn evict_load_state(&mut self, now: f64) -> Option<LoadState> {
        let expendable = self.load_states().iter().filter(|state| !state.has_timely_leader(now));
        let oldest = *expendable.min_by_key(|state| state.created)?;
        self.storage.loads.remove(&self.storage.index.hasher, oldest.key);
        Some(oldest)
    }

    /// Keeps a key's state through the next [`Self::sweep_load_states`].
    pub fn mark_load_state(&mut self, lookup: &impl LookupKey<V>) {
        self.storage.update_load_state(lookup, |state| state.is_marked = true);
    }

    /// Frees every state that has not been marked since the last sweep. A load whose coroutine is garbage
    /// collected never finishes, so this is how a cache with no limit on states gets rid of it.
    pub fn sweep_load_states(&mut self) {
        self.storage.loads.retain(&self.storage.index.hasher, |state| std::mem::take(&mut state.is_marked));
    }
}
