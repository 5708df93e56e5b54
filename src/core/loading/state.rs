//! The state of one key that is being loaded, and every change that it can undergo.

use std::num::NonZero;

use super::{Action, Caller, Owner, Role, Ticket};
use crate::{Key, LoadRules};

/// Waiters that have not polled for this many seconds are taken to have vanished. A waiter polls every 20 ms,
/// so this allows for a worker that is very busy.
pub const WAITER_LEASE_SECONDS: f64 = 5.0;

/// The value of [`LoadState::first_current`] while no load is current.
const NONE_CURRENT: u64 = u64::MAX;

/// The load that other callers wait for.
#[derive(Clone, Copy)]
struct Leader {
    id: NonZero<u64>,
    /// The time at which it passes `load_timeout`.
    deadline: f64,
    owner: Owner,
}

impl Leader {
    /// Whether this caller can tell that the load will never finish.
    fn is_gone_for(self, caller: &Caller) -> bool {
        if self.owner == caller.owner {
            self.id.get() > caller.newest_local_load
        } else {
            (caller.has_ended)(self.owner)
        }
    }
}

/// The callers that wait for a key. A shared cache needs to know whether any is in another Lua state, because
/// only then must it keep a load's result.
///
/// A waiter can vanish without saying so, for example when its client hangs up. The count is therefore a lease:
/// every poll extends it, and once it runs out the count starts again from zero.
#[derive(Clone, Copy)]
struct Waiters {
    /// The serial number at which this count began. Tickets refer to the count by it.
    since: NonZero<u64>,
    lease_end: f64,
    /// The Lua state of the first waiter.
    owner: Owner,
    count: u32,
    /// Whether a waiter of any other Lua state has joined.
    has_other_owners: bool,
}

/// A failed load that is remembered for `error_ttl`.
#[derive(Clone, Copy)]
struct Failure {
    id: NonZero<u64>,
    time: f64,
}

/// Everything that is going on with one key. It exists while the key has a load, a waiter or a remembered error.
#[derive(Clone, Copy)]
pub struct LoadState {
    /// The key, in the form that stays valid while the cache has no entry for it.
    pub key: Key,
    /// The serial number at which this state was made. It knows nothing of loads with smaller ids.
    pub created: u64,
    /// The loads from this id on are current: the key has not changed since they began.
    pub first_current: u64,
    /// The number of loads that have begun and not finished. It includes those that were lost.
    running: u32,
    leader: Option<Leader>,
    waiters: Option<Waiters>,
    failure: Option<Failure>,
    /// Set while the binding marks the states that are still in use, before it frees the others.
    pub(crate) is_marked: bool,
}

impl LoadState {
    pub fn new(key: Key, serial: u64) -> Self {
        Self {
            key,
            created: serial,
            first_current: NONE_CURRENT,
            running: 0,
            leader: None,
            waiters: None,
            failure: None,
            is_marked: false,
        }
    }

    /// Whether nothing is going on any more, so that the state can be freed.
    pub(crate) fn is_idle(&self) -> bool {
        self.running == 0 && self.waiters.is_none() && self.failure.is_none()
    }

    /// Whether it has a leader that has not passed `load_timeout`.
    pub(crate) fn has_timely_leader(&self, now: f64) -> bool {
        self.leader.is_some_and(|leader| now < leader.deadline)
    }

    /// The id of the load whose error is remembered.
    pub fn failed_load(&self) -> Option<u64> {
        self.failure.map(|failure| failure.id.get())
    }

    /// Whether anybody is still waiting.
    pub fn has_waiters(&self, now: f64) -> bool {
        self.live_waiters(now).is_some()
    }

    /// Whether anybody may be waiting in a Lua state other than this one.
    pub fn has_waiters_outside(&self, owner: Owner, now: f64) -> bool {
        self.live_waiters(now).is_some_and(|waiters| waiters.has_other_owners || waiters.owner != owner)
    }

    fn live_waiters(&self, now: f64) -> Option<Waiters> {
        self.waiters.filter(|waiters| now < waiters.lease_end)
    }

    /// Chooses what a caller must do, when the key has no unexpired entry. It changes nothing.
    /// `stale` is the expired entry, if that may still be served.
    pub fn decide<E>(
        &self,
        caller: &Caller,
        stale: Option<E>,
        rules: &LoadRules,
        serial: u64,
        now: f64,
    ) -> Action<E> {
        if let Some(failure) = self.failure
            && failure.id.get() == caller.known_failure
            && now < failure.time + rules.error_ttl
        {
            return Action::Fail;
        }

        let ticket = caller.ticket.unwrap_or(Ticket {
            first_load: self.first_current,
            issued: serial,
            counted_in: 0,
            gives_up_at: now + rules.wait_timeout,
        });
        let leader =
            self.leader.filter(|leader| leader.id.get() >= ticket.first_load && !leader.is_gone_for(caller));
        let is_out_of_time = now >= ticket.gives_up_at;

        if leader.is_some_and(|leader| now < leader.deadline) {
            return match stale {
                Some(entry) => Action::Stale(entry),
                None if is_out_of_time => Action::TimeOut,
                None if caller.can_wait => Action::Wait(ticket),
                None => Action::Load(Role::Extra),
            };
        }
        match stale {
            Some(entry) if rules.background => Action::Reload(entry),
            _ if caller.ticket.is_some() && is_out_of_time => Action::TimeOut,
            _ if leader.is_some() => Action::Load(Role::Takeover),
            _ => Action::Load(Role::Leader),
        }
    }

    /// Records a new load. Unless its role is [`Role::Extra`], it is the leader until `deadline`.
    pub(crate) fn start_load(&mut self, id: u64, role: Role, owner: Owner, deadline: f64) {
        self.first_current = self.first_current.min(id);
        self.running = self.running.saturating_add(1);
        if role != Role::Extra {
            self.leader = NonZero::new(id).map(|id| Leader { id, deadline, owner });
        }
    }

    /// Records the end of a load. If `is_remembered_failure`, its error is remembered from `now` on.
    /// Otherwise a current load makes the key forget an earlier error.
    pub fn finish_load(&mut self, id: u64, is_remembered_failure: bool, now: f64) {
        if id >= self.created {
            self.running = self.running.saturating_sub(1);
        }
        self.abandon_load(id);
        self.waiters = self.live_waiters(now);
        if id >= self.first_current {
            self.failure =
                NonZero::new(id).filter(|_| is_remembered_failure).map(|id| Failure { id, time: now });
        }
    }

    /// Stops others from waiting for a load whose caller seems to be gone. The load stays current, so that it
    /// can still store if the host was wrong about that.
    pub fn abandon_load(&mut self, id: u64) {
        self.leader.take_if(|leader| leader.id.get() == id);
    }

    /// Counts a waiter unless it is counted already, and extends the lease. Returns its ticket for the next poll.
    pub fn add_waiter(&mut self, ticket: Ticket, owner: Owner, serial: u64, now: f64) -> Ticket {
        let mut waiters = self.live_waiters(now).unwrap_or(Waiters {
            since: NonZero::new(serial).unwrap_or(NonZero::<u64>::MIN),
            lease_end: now,
            owner,
            count: 0,
            has_other_owners: false,
        });
        if ticket.counted_in != waiters.since.get() {
            waiters.count = waiters.count.saturating_add(1);
        }
        waiters.has_other_owners |= owner != waiters.owner;
        waiters.lease_end = now + WAITER_LEASE_SECONDS;
        self.waiters = Some(waiters);
        Ticket { counted_in: waiters.since.get(), ..ticket }
    }

    /// Stops counting a waiter.
    pub(crate) fn remove_waiter(&mut self, ticket: Ticket) {
        if let Some(waiters) = &mut self.waiters
            && ticket.counted_in == waiters.since.get()
        {
            waiters.count -= 1;
            self.waiters.take_if(|waiters| waiters.count == 0);
        }
    }

    /// Records that the key has changed: every load that has begun is outdated, and the error is forgotten.
    pub(crate) fn invalidate(&mut self) {
        self.first_current = NONE_CURRENT;
        self.failure = None;
    }
}
