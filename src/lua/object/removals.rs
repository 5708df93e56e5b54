//! Finishes the removals of a C function: clears their value slots, and reports them to `on_evict` and `put`.
//!
//! `on_evict` may use the cache or raise an error, so it cannot run in the middle of an operation. The
//! operation leaves what it removed pending, and [`deliver`] goes through that batch afterwards. An error
//! does not stop the batch: the other removals are still reported, and the first error is raised at the end.
//! `lua/lru/jit/removals.lua` does the same for the LuaJIT methods.

use std::ffi::c_int;

use super::handle::{Field, This};
use super::header::ValueSlot;
use super::slots::{Batch, PendingRemoval, ValueSlots};
use super::tables::SlotTables;
use crate::runtime::stack::Stack;
use crate::runtime::state::PerState;
use lru_core::{Reason, Removal};

/// The stack indexes that matter if the removals were caused by a write.
#[derive(Clone, Copy, Default)]
pub struct WriteContext {
    /// The value that was written. `on_evict` is not called for a value that is replaced by itself.
    pub written: Option<c_int>,
    /// The first of the three results of `put`, which start as nil: the live value that was replaced, and the
    /// key and value of the first entry that was evicted.
    pub report: Option<c_int>,
}

/// The stack index of the first error that `on_evict` raised, if it raised any.
#[must_use]
pub struct CallbackError(Option<c_int>);

impl CallbackError {
    /// Raises the error, if there is one.
    pub fn rethrow(self, this: This) {
        if let Some(index) = self.0 {
            this.lua.push_copy(index);
            this.lua.throw();
        }
    }
}

/// Clears and reports each removal of a batch. It allocates nothing, so no removal is lost when memory is
/// short.
#[inline(never)]
pub fn deliver(this: This, batch: Batch, context: WriteContext) -> CallbackError {
    let lua = this.lua;
    let has_callback = this.with(|store| store.hooks.on_evict);
    let mut top = lua.top();
    let mut failure = None;
    for position in batch {
        let Some(PendingRemoval { removal, .. }) =
            this.with(|store| store.slots.release(position, ValueSlots::vacate))
        else {
            // The cache has been finalized meanwhile.
            break;
        };
        let tables = SlotTables::push_above(this, top);
        if has_callback {
            this.push_field(Field::OnEvict);
        }
        tables.push_and_clear((removal.key, removal.value));

        if let Some(report) = context.report {
            add_to_report(this, report, removal);
        }
        let is_same_value =
            removal.is_target_key && context.written.is_some_and(|value| lua.identical(value, -1));
        if has_callback && !is_same_value && call_on_evict(this, removal.reason).is_err() && failure.is_none()
        {
            // Keep the error on the stack, below what later rounds push.
            top += 1;
            lua.replace(top);
            failure = Some(top);
        }
        lua.set_top(top);
    }
    CallbackError(failure)
}

/// Copies the key and value on top of the stack to the results of `put`, if they belong there.
pub fn add_to_report(this: This, report: c_int, removal: Removal<ValueSlot>) {
    let lua = this.lua;
    if removal.is_target_key {
        if removal.reason != Reason::Expired {
            lua.push_copy(-1);
            lua.replace(report);
        }
    } else if lua.is_nil(report + 1) {
        lua.push_copy(-2);
        lua.replace(report + 1);
        lua.push_copy(-1);
        lua.replace(report + 2);
    }
}

/// Pushes the name of a reason, without allocating.
fn push_reason(lua: Stack, reason: Reason) {
    PerState::Reasons.push(lua);
    lua.push_item(-1, reason as c_int);
    lua.replace(-2);
}

/// Makes a protected call of `on_evict`, which must be on the stack with the key and the value above it.
fn call_on_evict(this: This, reason: Reason) -> Result<(), c_int> {
    push_reason(this.lua, reason);
    this.lua.try_call(3, 0)
}

/// Calls `on_evict` for a value that was changed in place. `key` and `old` are stack indexes. It may raise.
pub fn report_replaced(this: This, key: c_int, old: c_int) {
    if this.with(|store| store.hooks.on_evict) {
        this.push_field(Field::OnEvict);
        this.lua.push_copy(key);
        this.lua.push_copy(old);
        push_reason(this.lua, Reason::Replaced);
        this.lua.call(3, 0);
    }
}

/// `core.take_removal(cache, position)` does what `take` in `lua/lru/jit/removals.lua` does, and has the
/// same results: it finishes the pending removal at `position`, counted from 1, and returns its key, value,
/// reason, `is_target_key` and the next position. It is the fallback for that function, because no finalizer
/// can interrupt it.
pub fn take(lua: Stack) -> c_int {
    let this = This::check(lua, 2);
    let position = lua.to_float(2) as usize;
    let Some(PendingRemoval { removal, ends_batch }) =
        this.with(|store| store.slots.release(position - 1, ValueSlots::vacate))
    else {
        return 0;
    };
    SlotTables::push(this).push_and_clear((removal.key, removal.value));
    push_reason(lua, removal.reason);
    lua.push_bool(removal.is_target_key);
    lua.push_number(if ends_batch { 0.0 } else { position as f64 + 1.0 });
    5
}
