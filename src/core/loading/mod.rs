//! The rules of `fetch`: who loads a missing key, who waits, and whether a load may store its value.
//!
//! When a popular key is missing, every caller would run the loader at once, which is a cache stampede. To
//! prevent it, each key that is being loaded has a [`LoadState`]. Ordinary and shared caches use this one state
//! machine. It knows nothing of Lua: it never sleeps or runs a loader, and it holds no value or error.
//!
//! A caller that has missed *polls*, and is given an [`Action`]:
//!
//! ```text
//!             +--> Hit, Stale, Fail, TimeOut       the call is over
//!   poll -----+--> Wait, with a Ticket             sleep, then poll again with the ticket
//!             +--> Load, Reload                    run the loader, then finish the load
//! ```
//!
//! Every load has an id, and a later load has a larger one. A load is *current* until its key is written,
//! deleted or cleared. Only a current load may store its value or have its error remembered, so a slow load
//! never overwrites newer data.
//!
//! ```text
//!          poll              the key changes
//!   miss --------> current --------------------> outdated
//!                     |                             |
//!                     | finish: the value is        | finish: nothing is stored
//!                     | stored, or the error is     | or remembered
//!                     v remembered                  v
//!                   its waiters get the result in either case
//! ```
//!
//! One load of a key is its *leader*, the load that other callers wait for. It stops being the leader when it
//! finishes, when it passes `load_timeout`, or when its caller is found to be gone. The next caller to poll
//! then starts a new load. A caller that cannot wait runs a load of its own, which does not become the leader.
//!
//! A new caller waits only for a current load. From then on, its ticket accepts the result of any load that was
//! current at some moment of the wait. So a key that changes all the time cannot make a waiter start over.
//!
//! The results themselves are Lua values. The binding hands them to waiters in the loader's own Lua state, and
//! a shared cache keeps a copy for waiters in other workers.

mod state;
mod table;

pub use state::{LoadState, WAITER_LEASE_SECONDS};
pub(crate) use table::LoadTable;

/// Identifies one Lua state among all that use a cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    /// The id of its process.
    pub process: u32,
    /// A number that tells it from the other Lua states of that process.
    pub state: u32,
}

/// What a waiter keeps from one poll to the next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ticket {
    /// The waiter accepts the result of any load with this id or a larger one.
    pub first_load: u64,
    /// The serial number of its first poll. It does not accept a result from before that.
    pub issued: u64,
    /// Identifies the count of waiters that includes this one, so that it is counted once.
    pub counted_in: u64,
    /// The time at which it reaches `wait_timeout`.
    pub gives_up_at: f64,
}

/// A caller of `fetch` that has missed, with the facts that only its own Lua state knows.
#[derive(Clone, Copy)]
pub struct Caller {
    pub owner: Owner,
    /// Whether it is able to sleep.
    pub can_wait: bool,
    /// Its ticket, if it has been waiting.
    pub ticket: Option<Ticket>,
    /// The id of the key's newest load that still exists in the caller's Lua state, or zero. A newer load
    /// of that state has been garbage collected, and will never finish.
    pub newest_local_load: u64,
    /// The id of the failed load whose error can be given to the caller, or zero.
    pub known_failure: u64,
    /// Tells whether another Lua state has ceased to exist.
    pub has_ended: fn(Owner) -> bool,
}

/// What a caller that polls must do next. `E` stands for a cache entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action<E> {
    /// Return this entry, which has been written since the miss.
    Hit(E),
    /// Return this expired entry as a stale value, because another caller is reloading it.
    Stale(E),
    /// Return the error of [`Caller::known_failure`], which is within `error_ttl`.
    Fail,
    /// Sleep, and poll again with this ticket.
    Wait(Ticket),
    /// Give up, because the caller has waited for `wait_timeout`.
    TimeOut,
    /// Run the loader. The load's id is the serial number of this poll.
    Load(Role),
    /// Return this expired entry as a stale value, and run the loader in the background, as the leader.
    Reload(E),
}

impl<E> Action<E> {
    /// Converts the entry that the action names, if it names one.
    pub fn map<T>(self, convert: impl FnOnce(E) -> T) -> Action<T> {
        match self {
            Self::Hit(entry) => Action::Hit(convert(entry)),
            Self::Stale(entry) => Action::Stale(convert(entry)),
            Self::Reload(entry) => Action::Reload(convert(entry)),
            Self::Fail => Action::Fail,
            Self::Wait(ticket) => Action::Wait(ticket),
            Self::TimeOut => Action::TimeOut,
            Self::Load(role) => Action::Load(role),
        }
    }
}

/// How a new load relates to the other loads of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It becomes the leader, because there is none to wait for.
    Leader,
    /// It replaces a leader that is still running but has passed `load_timeout`.
    Takeover,
    /// It runs beside the leader, because its caller cannot wait.
    Extra,
}

/// How a load ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It stored its value, or had none to store.
    Done,
    /// Its value was not stored, because the value was too large or the load was outdated.
    Unstored,
    /// The loader returned an error or threw one.
    Failed,
    /// The loader failed in a place where it could not yield. That says nothing about the origin, so the error
    /// is neither remembered nor given to waiters.
    FailedPrivately,
}

/// The report of a load that has ended.
#[derive(Clone, Copy, Debug)]
pub struct FinishedLoad {
    pub id: u64,
    pub ending: Ending,
    /// The time that its loader ran, for `stats().load_seconds`.
    pub seconds: f64,
}

impl FinishedLoad {
    /// `start_time` is when the loader started, or `None` if another load of its batch accounts for that time.
    pub fn new(id: u64, ending: Ending, start_time: Option<f64>, now: f64) -> Self {
        // A user's clock may go backwards.
        Self { id, ending, seconds: start_time.map_or(0.0, |start| (now - start).max(0.0)) }
    }
}
