//! Letting go of what an operation removed, and telling `on_evict` and `put` about it.

use std::ffi::c_int;

use super::cells::{Batch, Cell, Cells, Pending};
use super::handle::{Field, This};
use super::tables::Tables;
use crate::runtime::stack::Stack;
use crate::runtime::state::PerState;
use lru_core::{Reason, Removal};

/// Stack indexes of what a write adds to the telling.
#[derive(Clone, Copy, Default)]
pub struct Context {
    /// The value written: overwriting it with itself is no departure.
    pub written: Option<c_int>,
    /// Three nils, for the live value replaced and the first key and value pushed out.
    pub report: Option<c_int>,
}

/// The first error of a callback, waiting on the stack.
#[must_use]
pub struct Failure(Option<c_int>);

impl Failure {
    pub fn rethrow(self, this: This) {
        if let Some(index) = self.0 {
            this.lua.push_copy(index);
            this.lua.throw();
        }
    }
}

/// Allocates nothing, so no departure is lost when memory is short.
#[inline(never)]
pub fn deliver(this: This, batch: Batch, context: Context) -> Failure {
    let lua = this.lua;
    let has_callback = this.with(|store| store.hooks.on_evict);
    let (mut top, mut failure) = (lua.top(), None);
    for position in batch {
        let Some(Pending { departure, .. }) = this.with(|store| store.cells.release(position, Cells::vacate))
        else {
            break;
        };
        let tables = Tables::push_above(this, top);
        if has_callback {
            this.push_field(Field::OnEvict);
        }
        tables.hand_over((departure.key, departure.value));

        if let Some(report) = context.report {
            add_to_report(this, report, departure);
        }
        let stays = departure.is_target_key && context.written.is_some_and(|value| lua.identical(value, -1));
        if has_callback && !stays && call_back(this, departure.reason).is_err() && failure.is_none() {
            top += 1;
            lua.replace(top);
            failure = Some(top);
        }
        lua.set_top(top);
    }
    Failure(failure)
}

/// Copies the key and value on top into the report, where they belong there.
pub fn add_to_report(this: This, report: c_int, departure: Removal<Cell>) {
    let lua = this.lua;
    if departure.is_target_key {
        if departure.reason != Reason::Expired {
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

fn push_reason(lua: Stack, reason: Reason) {
    PerState::Reasons.push(lua);
    lua.push_item(-1, reason as c_int);
    lua.replace(-2);
}

fn call_back(this: This, reason: Reason) -> Result<(), c_int> {
    push_reason(this.lua, reason);
    this.lua.try_call(3, 0)
}

/// Tells of a value that was changed in place, given stack indexes. May raise.
pub fn tell_replaced(this: This, key: c_int, old: c_int) {
    if this.with(|store| store.hooks.on_evict) {
        this.push_field(Field::OnEvict);
        this.lua.push_copy(key);
        this.lua.push_copy(old);
        push_reason(this.lua, Reason::Replaced);
        this.lua.call(3, 0);
    }
}

/// `core.take_departure(cache, position)`: `take` of `lua/lru/jit/departures.lua`, in one step.
pub fn take(lua: Stack) -> c_int {
    let (this, position) = (This::check(lua, 2), lua.to_float(2) as usize);
    let Some(Pending { departure, ends_batch }) =
        this.with(|store| store.cells.release(position - 1, Cells::vacate))
    else {
        return 0;
    };
    Tables::push(this).hand_over((departure.key, departure.value));
    push_reason(lua, departure.reason);
    lua.push_bool(departure.is_target_key);
    lua.push_number(if ends_batch { 0.0 } else { position as f64 + 1.0 });
    5
}
