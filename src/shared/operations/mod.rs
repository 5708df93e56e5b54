//! The operations on a locked shard.
//!
//! Each file has one job, and consists of plain functions that take the shard. This file makes the public ones
//! available as methods of [`Shard`]. The functions have the full documentation.
//!
//! ```text
//! file     uses
//! read     write
//! lists    write, size_check
//! write    loads, rebalance, expired, size_check
//! loads    rebalance
//! ```
//!
//! An operation is run again if it returns [`Error::NeedsClock`] or [`Error::NeedsMerge`]. It must therefore return
//! those errors before it makes any change that cannot safely be repeated.

mod check;
mod expired;
pub mod lists;
pub mod loads;
pub mod read;
pub mod rebalance;
mod size_check;
pub mod write;

use crate::codec::{Encoded, Item};
use crate::operations::lists::ListResult;
use crate::operations::loads::{Output, Polled};
use crate::operations::read::{ReadMode, ReadResult};
use crate::operations::write::{IncrResult, WriteMode, WriteResult};
use crate::records::keys::SharedKey;
use crate::records::lists::ListEnd;
use crate::shard::Shard;
use crate::shard::load_results::LoadOutcome;
use lru_core::{Caller, Error, FinishedLoad, LoadRules, Now, Owner, Ticket, Ttl};

impl Shard<'_> {
    /// Copies a key's value into the buffer, or returns `None` on a miss.
    #[inline(always)]
    pub fn read(
        &mut self,
        key: &SharedKey,
        mode: ReadMode,
        buffer: &mut [u8],
        now: Now,
    ) -> Result<Option<ReadResult>, Error> {
        read::read(self, key, mode, buffer, now)
    }

    /// The seconds until a key's deadline, or `None` if it has no entry.
    #[inline(always)]
    pub fn seconds_left(&self, key: &SharedKey, now: Now) -> Result<Option<f64>, Error> {
        read::seconds_left(self, key, now)
    }

    /// Copies up to `limit` live keys into the buffer, and returns the number of bytes that they need.
    #[inline(always)]
    pub fn keys(&self, limit: usize, is_reversed: bool, buffer: &mut [u8], now: Now) -> Result<usize, Error> {
        read::keys(self, limit, is_reversed, buffer, now)
    }

    /// Writes a value, or deletes the key if `value` is `None`.
    #[inline(always)]
    pub fn write(
        &mut self,
        key: &SharedKey,
        value: Option<&Encoded>,
        mode: WriteMode,
        now: Now,
    ) -> Result<WriteResult, Error> {
        write::write(self, key, value, mode, now)
    }

    /// Removes the old entry of a key whose load has stored no new value.
    #[inline(always)]
    pub fn remove_outdated(&mut self, key: &SharedKey, id: u64, now: Now) -> Result<(), Error> {
        write::remove_outdated(self, key, id, now)
    }

    /// Adds `amount` to a key's number.
    #[inline(always)]
    pub fn incr(
        &mut self,
        key: &SharedKey,
        amount: Item,
        initial: Option<Item>,
        ttl: Ttl,
        now: Now,
    ) -> Result<IncrResult, Error> {
        write::incr(self, key, amount, initial, ttl, now)
    }

    /// Promotes a live entry and restarts its TTL.
    #[inline(always)]
    pub fn touch(&mut self, key: &SharedKey, ttl: Ttl, now: Now) -> Result<bool, Error> {
        write::touch(self, key, ttl, now)
    }

    /// Restarts the TTL of an entry, even an expired one, without promoting it.
    #[inline(always)]
    pub fn expire(&mut self, key: &SharedKey, ttl: Ttl, now: Now) -> Result<bool, Error> {
        write::expire(self, key, ttl, now)
    }

    /// Returns the number of elements in a key's list, which is zero if the key has no live entry.
    #[inline(always)]
    pub fn list_length(&mut self, key: &SharedKey, now: Now) -> Result<ListResult, Error> {
        lists::list_length(self, key, now)
    }

    /// Adds an element at one end of a key's list, and creates the list if there is none.
    #[inline(always)]
    pub fn push(
        &mut self,
        key: &SharedKey,
        end: ListEnd,
        element: &Encoded,
        now: Now,
    ) -> Result<ListResult, Error> {
        lists::push(self, key, end, element, now)
    }

    /// Moves the element at one end of a key's list into the buffer.
    #[inline(always)]
    pub fn pop(
        &mut self,
        key: &SharedKey,
        end: ListEnd,
        buffer: &mut [u8],
        now: Now,
    ) -> Result<ListResult, Error> {
        lists::pop(self, key, end, buffer, now)
    }

    /// Tells a caller that has missed what to do next.
    #[inline(always)]
    pub fn poll(
        &mut self,
        key: &SharedKey,
        caller: Caller,
        may_start_waiting: bool,
        rules: &LoadRules,
        output: &mut Output,
        now: f64,
    ) -> Result<Option<Polled>, Error> {
        loads::poll(self, key, caller, may_start_waiting, rules, output, now)
    }

    /// Answers a first poll if that changes nothing but counters and the order of eviction: with a stale value, or a
    /// remembered error.
    #[inline(always)]
    pub fn poll_as_reader(
        &mut self,
        key: &SharedKey,
        caller: Caller,
        rules: &LoadRules,
        output: &mut Output,
        now: f64,
    ) -> Option<Polled> {
        loads::poll_as_reader(self, key, caller, rules, output, now)
    }

    /// Ends a wait without another poll.
    #[inline(always)]
    pub fn stop_waiting(&mut self, key: &SharedKey, ticket: Ticket, now: f64) {
        loads::stop_waiting(self, key, ticket, now)
    }

    /// Ends a load of the Lua state `owner`, and returns whether its error is remembered.
    #[inline(always)]
    pub fn finish_load(
        &mut self,
        key: &SharedKey,
        load: FinishedLoad,
        owner: Owner,
        result: Option<(LoadOutcome, Encoded)>,
        rules: &LoadRules,
        now: f64,
    ) -> Result<Option<bool>, Error> {
        loads::finish_load(self, key, load, owner, result, rules, now)
    }

    /// Lets the next caller take over from a load whose own caller is gone.
    #[inline(always)]
    pub fn abandon_load(&mut self, key: &SharedKey, id: u64) {
        loads::abandon_load(self, key, id)
    }

    /// Copies the value to return along with an error, if there is one.
    #[inline(always)]
    pub fn fall_back(&mut self, key: &SharedKey, rules: &LoadRules, output: &mut Output, now: f64) -> bool {
        loads::fall_back(self, key, rules, output, now)
    }

    /// Removes every entry whose key is a string with this prefix, and adds their number to `removed`.
    #[inline(always)]
    pub fn delete_prefix(&mut self, prefix: &[u8], removed: &mut usize, now: Now) -> Result<(), Error> {
        loads::delete_prefix(self, prefix, removed, now)
    }

    /// The bytes that expired entries take, with their bookkeeping.
    #[inline(always)]
    pub fn expired_bytes(&self, enough: usize, now: Now) -> Result<usize, Error> {
        expired::expired_bytes(self, enough, now)
    }

    /// Panics unless the shard is consistent.
    #[inline(always)]
    pub fn check_invariants(&mut self) {
        check::check_invariants(self)
    }
}
