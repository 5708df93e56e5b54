//! The entry points for the commonest miss of `fetch`, in which nobody else is busy with the key.
//!
//! The general steps are C functions, and spend most of their time in the Lua C API.
//! `lua/lru/jit/loading.lua` tries these first. They drive the same state machine, and a load that begins
//! here can end in either place.

use super::call::{DECLINED, JitKey, StoreRef};
use super::write::write_general;
use crate::runtime::clock;
use crate::runtime::entry_point::attempt;
use lru_core::{Action, Caller, Ending, FinishedLoad, Owner, Poll, Role};

/// Reads the default clock.
pub extern "C" fn now() -> f64 {
    clock::seconds()
}

/// Begins a load if the key has no load state and nothing to serve, and returns the load's id.
pub extern "C" fn begin<const KIND: i32>(store: StoreRef, number: f64, text: *const u8, now: f64) -> f64 {
    attempt(DECLINED.into(), || {
        let key = JitKey::<KIND>(number, text);
        if !store.awaits_finalizer || store.cache.load_state(&key).is_some() {
            return None;
        }
        let caller = Caller {
            owner: Owner::default(),
            can_wait: true,
            ticket: None,
            newest_local_load: 0,
            known_failure: 0,
            has_ended: |_| false,
        };
        let id = store.next_serial();
        let rules = store.cache.config().load_rules;
        let poll = Poll { caller, rules: &rules, serial: id as u64, now };
        let action = store.cache.decide(&key, &poll);
        if action != Action::Load(Role::Leader) {
            return None;
        }
        store.cache.apply(&key, &poll, action).ok()?;
        Some(id)
    })
}

/// Commits the staged value of a load that is still current. It declines if the write would have to measure
/// the value or call `on_evict`, so it leaves nothing pending.
pub extern "C" fn store<const KIND: i32>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    now: f64,
    epoch: i32,
    mode: i32,
    ttl: f64,
    load_id: f64,
) -> i32 {
    let is_current = || Some(store.cache.is_load_current(&JitKey::<KIND>(number, text), load_id as u64));
    if store.hooks.on_evict || store.slots.header.has_byte_limit || !attempt(false, is_current) {
        return DECLINED;
    }
    write_general::<KIND>(store, number, text, now, epoch, mode, ttl, 0.0)
}

/// Ends a load whose value has been stored.
pub extern "C" fn finish<const KIND: i32>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    now: f64,
    load_id: f64,
    start_time: f64,
) {
    attempt((), || {
        let load = FinishedLoad::new(load_id as u64, Ending::Done, Some(start_time), now);
        let rules = store.cache.config().load_rules;
        store.cache.finish_load(&JitKey::<KIND>(number, text), load, &rules, now);
        Some(())
    })
}
