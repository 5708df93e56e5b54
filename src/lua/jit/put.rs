//! The fast path of `put` on LuaJIT.
//!
//! `put` returns what it replaced or evicted. Lua cannot load that from the freed slot after the write,
//! because a finalizer may run first and reuse the slot. The general path therefore keeps the slot pending
//! until Lua has read it, which takes three calls and rules out the fast write.
//!
//! Here Lua loads it before the write. [`predict`] puts what the write would remove in the header, Lua loads
//! the key and value, and [`commit`] writes. If the prediction no longer holds by then, or there was none,
//! `commit` takes the general path, and Lua ignores what it loaded. The price is a second lookup of the key.

use super::call::{JitKey, NOTHING, StoreRef};
use super::write::{WANTS_REPORT, write, write_general};
use crate::object::store::Store;
use crate::runtime::clock;
use lru_core::{Now, Reason};

/// A prediction: the write will replace the live value whose slot is in the header.
pub const REPLACES: i32 = 1;
/// A prediction: the write will evict the entry whose slot is in the header.
pub const EVICTS: i32 = 2;

/// Says what a write of the key would remove. The result is `NOTHING` if `put` would have nothing to return,
/// or if the fast write does not apply. It always advances the epoch by exactly one, and it cannot panic.
pub extern "C" fn predict<const KIND: i32>(store: StoreRef, number: f64, text: *const u8, now: f64) -> i32 {
    if store.cache.has_deadlines() {
        return predict_with_deadlines::<KIND>(store, number, text, now);
    }
    predict_at(store, JitKey::<KIND>(number, text), now)
}

/// Reading the clock is a call, so this is kept apart to spare `predict` the saving of registers.
#[inline(never)]
extern "C" fn predict_with_deadlines<const KIND: i32>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    now: f64,
) -> i32 {
    let now = if store.hooks.clock { now } else { clock::seconds() };
    predict_at(store, JitKey::<KIND>(number, text), now)
}

/// Makes the prediction for the time `now`, and records that time for `commit`.
#[inline(always)]
fn predict_at<const KIND: i32>(store: &mut Store, key: JitKey<KIND>, now: f64) -> i32 {
    let prediction = store.cache.predict_fast_insert(&key, Now::reading(now).unwrap_or(Now::UNKNOWN));
    store.predicted_at = now;
    let Some(removal) = prediction else {
        // No entry has a value at index zero, so `commit` will take the general path.
        store.slots.header.result.value = 0;
        store.slots.advance_epoch();
        return NOTHING;
    };
    store.slots.describe_removal(removal);
    match removal.reason {
        _ if !removal.is_target_key => EVICTS,
        Reason::Expired => NOTHING,
        _ => REPLACES,
    }
}

/// Commits a `put`. `epoch_before_prediction` is the epoch as it was before the call of `predict`.
pub extern "C" fn commit<const KIND: i32>(
    store: StoreRef,
    number: f64,
    text: *const u8,
    now: f64,
    epoch: i32,
    mode: i32,
    ttl: f64,
    epoch_before_prediction: f64,
) -> i32 {
    // The prediction advanced the epoch once, and so did the staging. Any further change is another call's.
    if epoch_before_prediction != epoch.wrapping_sub(2).into() {
        return write_general::<KIND>(store, number, text, now, epoch, mode | WANTS_REPORT, ttl, 0.0);
    }
    // The write must judge what has expired by the same time as the prediction did.
    let now = store.predicted_at;
    write::<KIND, true>(store, number, text, now, epoch, mode, ttl, 0.0)
}
