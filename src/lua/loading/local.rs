//! What one Lua state knows of a cache's loads. These are Lua values, which the Rust core cannot hold.
//!
//! ```text
//!   LocalLoads --+-- groups: key -> Group --+-- 1, 2, ...    -> each Call that is loading the key
//!                |         (weak)   (weak)  +-- -first_load  -> the Mailbox of the waiters with that ticket
//!                +-- errors: key -> the error that is remembered for `error_ttl`
//! ```
//!
//! A group is one table with two kinds of key. Loads have positive keys. A mailbox has a negative key: the
//! `first_load` of its waiters' tickets, negated.
//!
//! The links marked weak point to things that the callers keep alive, so a caller that vanishes needs no cleanup.
//! No group or mailbox is ever used for a second key or a second result.
//!
//! Most loads are the only caller of their key. Such a load stands in `groups` by itself, and gets a group only
//! when a second caller comes. That saves a quarter of the cost of a miss.
//!
//! Only C functions touch these tables, apart from the fast path in `lua/lru/jit/loading.lua`.
//! Setting a table item can fail for lack of memory, but runs no finalizer.
//! Making a table can run one, and the finalizer may use the same key. So a step makes its tables before it reads
//! any state, or else Lua supplies them in advance.

use std::ffi::{CStr, c_int};

use super::call::{Call, Item};
use super::{Backend, CACHE, KEY};
use crate::runtime::stack::Stack;
use crate::runtime::state::{PerState, push_upvalues};

/// The number of remembered errors. Older ones are forgotten, so that an outage cannot use up the memory.
const MAX_ERRORS: f64 = 10_000.0;
/// A sweep follows this many misses, plus one for each key that the last sweep kept. So its cost for each miss is
/// constant.
const MIN_MISSES_PER_SWEEP: f64 = 256.0;

/// The items of a [`LocalLoads`] table.
const GROUPS: c_int = 1;
const ERRORS: c_int = 2;
/// The number of errors that have ever been remembered.
const ERROR_COUNT: c_int = 3;
const MISSES_UNTIL_SWEEP: c_int = 4;
/// [`Backend::STORE`], made once because pushing a C function allocates on Lua 5.1.
const STORE: c_int = 5;

/// The items that `lua/lru/jit/loading.lua` uses, by the names under which it finds them.
pub const EXPORTED: [(&CStr, i32); 2] = [(c"GROUPS", GROUPS), (c"MISSES_UNTIL_SWEEP", MISSES_UNTIL_SWEEP)];

// The items of a `Mailbox`, which a remembered error has too. `lua/lru/loading/call.lua` repeats these numbers.
/// Whether the result is an error.
const HAS_FAILED: c_int = 1;
/// The value or the error.
const RESULT: c_int = 2;
/// The handle that ran the load. It is `false` until the result arrives.
const HANDLE: c_int = 3;

// The further items of a remembered error.
const LOAD_ID: c_int = 4;
const EXPIRY_TIME: c_int = 5;
/// The value of [`ERROR_COUNT`] when it was remembered.
const ORDINAL: c_int = 6;

/// The table for one cache, on the stack. All handles of a shared cache in a Lua state have the same one.
#[derive(Clone, Copy)]
pub struct LocalLoads {
    lua: Stack,
    index: c_int,
}

impl LocalLoads {
    /// Wraps the value on top of the stack, which must be such a table.
    pub fn on_top(lua: Stack) -> Self {
        Self { lua, index: lua.top() }
    }

    /// Pushes a new, empty table of this kind. May raise.
    pub fn push_new<B: Backend>(lua: Stack) {
        let table = lua.push_table(STORE as usize);
        PerState::WeakValuesMetatable.push_instance(lua);
        lua.set_item(table, GROUPS);
        lua.push_table(0);
        lua.set_item(table, ERRORS);
        lua.set_number_item(table, ERROR_COUNT, 0.0);
        lua.set_number_item(table, MISSES_UNTIL_SWEEP, MIN_MISSES_PER_SWEEP);
        lua.push_closure(B::STORE, push_upvalues(lua));
        lua.set_item(table, STORE);
    }

    pub fn push_store_function(self) {
        self.lua.push_item(self.index, STORE);
    }

    /// Pushes one of the two maps and then the key's value in it, and returns whether there is such a value.
    fn look_up(self, map: c_int) -> bool {
        self.lua.push_item(self.index, map);
        self.lua.push_copy(KEY);
        self.lua.raw_get(-2);
        self.lua.is_true(-1)
    }

    /// Whether the key has a load or a group.
    pub fn is_busy(self) -> bool {
        let is_busy = self.look_up(GROUPS);
        self.lua.pop(2);
        is_busy
    }

    /// Pushes the key's group, and makes one if it has none. May raise.
    pub fn push_group(self) -> Group {
        let lua = self.lua;
        let group = Group { lua, index: lua.top() + 1 };
        // A key maps to a group or to a lone call, and only a group has a metatable. If this finds a group, it
        // leaves just that at `group.index`. Otherwise it leaves the map, and above it the lone call or nil.
        let push_if_group = || {
            let is_group = self.look_up(GROUPS) && lua.push_metatable(-1);
            if is_group {
                lua.pop(1);
                lua.replace(group.index);
                lua.set_top(group.index);
            }
            is_group
        };
        if push_if_group() {
            return group;
        }
        lua.set_top(group.index - 1);
        PerState::WeakValuesMetatable.push_instance(lua);
        // Making the table may have run a finalizer that uses the key.
        if push_if_group() {
            return group;
        }
        // The new table is the group. The key's lone call, if it has one, is on top and becomes its first load.
        if lua.is_true(-1) {
            group.add_load(Call { lua, index: lua.top() });
        }
        lua.set_top(group.index);
        self.set_for_key(GROUPS, Some(group.index));
        group
    }

    /// Sets the key's value in one of the two maps to the value at a stack index, or else to nil.
    fn set_for_key(self, map: c_int, value: Option<c_int>) {
        let lua = self.lua;
        lua.push_item(self.index, map);
        lua.push_copy(KEY);
        match value {
            Some(index) => lua.push_copy(index),
            None => lua.push_nil(),
        }
        lua.raw_set(-3);
        lua.pop(1);
    }

    /// Records that a call is loading the key. May raise.
    pub fn add_load(self, call: Call) {
        if self.is_busy() {
            self.push_group().add_load(call);
        } else {
            self.set_for_key(GROUPS, Some(call.index));
        }
    }

    /// Records that a call's load has ended, and forgets the key if nobody else is busy with it.
    pub fn remove_load(self, call: Call) {
        let lua = self.lua;
        // This is the stack index of what the key maps to, unless a newer call or group has taken its place.
        let map_value = match Group::of(call) {
            Some(group) if group.remove_load(call) => group.index,
            Some(_) => return,
            None => call.index,
        };
        if self.look_up(GROUPS) && lua.raw_equal(-1, map_value) {
            lua.push_copy(KEY);
            lua.push_nil();
            lua.raw_set(-4);
        }
    }

    /// Returns the key's remembered error, unless [`MAX_ERRORS`] newer ones have displaced it.
    /// Pushes up to two values.
    pub fn find_error(self) -> Option<RememberedError> {
        let count = self.lua.number_item(self.index, ERROR_COUNT);
        if count == 0.0 || !self.look_up(ERRORS) {
            return None;
        }
        let error = RememberedError { lua: self.lua, index: self.lua.top() };
        error.is_among_newest(count).then_some(error)
    }

    /// Makes this the key's remembered error.
    pub fn remember(self, error: RememberedError) {
        let lua = self.lua;
        let count = lua.number_item(self.index, ERROR_COUNT) + 1.0;
        lua.set_number_item(self.index, ERROR_COUNT, count);
        lua.set_number_item(error.index, ORDINAL, count);
        self.set_for_key(ERRORS, Some(error.index));
    }

    /// Calls `visit` once for each key that has a load, a group or an error. The key is passed by overwriting the
    /// stack slot [`KEY`], and the old value is not restored.
    /// `visit` must run no Lua code.
    pub fn for_each_key(self, mut visit: impl FnMut()) {
        let lua = self.lua;
        for map in [GROUPS, ERRORS] {
            lua.push_item(self.index, map);
            lua.push_nil();
            while lua.next(-2) {
                lua.pop(1);
                lua.push_copy(-1);
                lua.replace(KEY);
                visit();
            }
            lua.pop(1);
        }
    }

    /// Counts a miss, and sweeps if it is time to. May raise.
    pub fn count_miss(self, backend: impl Backend, now: f64) {
        let misses_left = self.lua.number_item(self.index, MISSES_UNTIL_SWEEP) - 1.0;
        self.lua.set_number_item(self.index, MISSES_UNTIL_SWEEP, misses_left);
        if misses_left <= 0.0 {
            self.sweep(backend, now);
        }
    }

    /// Frees what lost loads and old errors have left behind. The maps are built anew, because a Lua table does
    /// not shrink when its items are removed, and one burst of loads would leave them large for good.
    #[cold]
    fn sweep(self, backend: impl Backend, now: f64) {
        let lua = self.lua;
        let top = lua.top();
        let new_groups = PerState::WeakValuesMetatable.push_instance(lua);
        let new_errors = lua.push_table(0);

        let count = lua.number_item(self.index, ERROR_COUNT);
        let is_error_kept = || {
            let error = RememberedError { lua, index: lua.top() };
            error.is_among_newest(count) && now < lua.number_item(error.index, EXPIRY_TIME)
        };
        let kept = self.replace_map(GROUPS, new_groups, || true)
            + self.replace_map(ERRORS, new_errors, is_error_kept);
        lua.set_number_item(self.index, MISSES_UNTIL_SWEEP, MIN_MISSES_PER_SWEEP + kept);

        lua.push_copy(KEY);
        self.for_each_key(|| backend.mark_state());
        backend.free_unmarked_states();
        lua.replace(KEY);
        lua.set_top(top);
    }

    /// Copies a map's pairs into the table at `new`, which then takes the map's place, and returns their number.
    /// `keep` judges the value on top of the stack.
    fn replace_map(self, map: c_int, new: c_int, keep: impl Fn() -> bool) -> f64 {
        let lua = self.lua;
        let mut kept = 0.0;
        lua.push_item(self.index, map);
        lua.push_nil();
        while lua.next(-2) {
            if keep() {
                lua.push_copy(-2);
                lua.push_copy(-2);
                lua.raw_set(new);
                kept += 1.0;
            }
            lua.pop(1);
        }
        lua.pop(1);
        lua.push_copy(new);
        lua.set_item(self.index, map);
        kept
    }
}

/// The loads and waiters of one key, on the stack.
#[derive(Clone, Copy)]
pub struct Group {
    lua: Stack,
    index: c_int,
}

impl Group {
    /// Pushes one value, and returns the call's group if it has one.
    pub fn of(call: Call) -> Option<Self> {
        call.push(Item::Group);
        call.lua.is_true(-1).then(|| Self { lua: call.lua, index: call.lua.top() })
    }

    /// Makes a call keep this group alive.
    fn attach(self, call: Call) {
        self.lua.push_copy(self.index);
        call.set(Item::Group);
    }

    /// Calls `visit` with each table key, while its value is on top of the stack. The item is removed if `visit`
    /// returns false.
    fn retain(self, mut visit: impl FnMut(f64) -> bool) {
        let lua = self.lua;
        lua.push_nil();
        while lua.next(self.index) {
            let is_kept = visit(lua.to_float(-2));
            lua.pop(1);
            if !is_kept {
                lua.push_copy(-1);
                lua.push_nil();
                lua.raw_set(self.index);
            }
        }
    }

    /// Calls `visit` with each call that is loading the key.
    pub fn for_each_load(self, mut visit: impl FnMut(Call)) {
        self.retain(|table_key| {
            if table_key > 0.0 {
                visit(Call { lua: self.lua, index: self.lua.top() });
            }
            true
        });
    }

    fn add_load(self, call: Call) {
        let lua = self.lua;
        self.attach(call);
        let is_taken = |&item: &c_int| {
            lua.push_item(self.index, item);
            let is_taken = lua.is_true(-1);
            lua.pop(1);
            is_taken
        };
        let free_item = 1 + (1..).take_while(is_taken).count() as c_int;
        lua.push_copy(call.index);
        lua.set_item(self.index, free_item);
    }

    /// Removes a call's load, and returns whether the group then has no loads and no mailboxes.
    fn remove_load(self, call: Call) -> bool {
        let mut is_empty = true;
        self.retain(|_| {
            let is_other = !self.lua.raw_equal(-1, call.index);
            is_empty &= !is_other;
            is_other
        });
        is_empty
    }

    /// Adds a waiter that accepts the loads from `first_load` on. All such waiters share one mailbox: the first
    /// contributes its empty one, and the others take that in place of their own.
    pub fn add_waiter(self, call: Call, first_load: u64) {
        let lua = self.lua;
        self.attach(call);
        let table_key = -(first_load as f64);
        lua.push_float(table_key);
        lua.raw_get(self.index);
        if lua.is_true(-1) {
            call.set(Item::Mailbox);
        } else {
            lua.pop(1);
            lua.push_float(table_key);
            call.push(Item::Mailbox);
            lua.raw_set(self.index);
        }
    }

    /// Whether a table key belongs to a mailbox that accepts the result of this load.
    fn accepts(table_key: f64, load_id: u64) -> bool {
        table_key < 0.0 && -table_key <= load_id as f64
    }

    pub fn has_waiters_for(self, load_id: u64) -> bool {
        let mut has_any = false;
        self.retain(|table_key| {
            has_any |= Self::accepts(table_key, load_id);
            true
        });
        has_any
    }

    /// Puts the value or error at the stack index `result` into every mailbox that accepts this load.
    pub fn deliver(self, load_id: u64, has_failed: bool, result: c_int) {
        self.retain(|table_key| {
            let is_accepted = Self::accepts(table_key, load_id);
            if is_accepted {
                Mailbox::fill(self.lua, self.lua.top(), has_failed, result);
            }
            !is_accepted
        });
    }
}

/// A Lua table in which waiters find the result of a load of their own Lua state. It is filled once, and from
/// then on Lua code may read it.
pub struct Mailbox;

impl Mailbox {
    fn fill(lua: Stack, table: c_int, has_failed: bool, result: c_int) {
        lua.push_bool(has_failed);
        lua.set_item(table, HAS_FAILED);
        lua.push_copy(result);
        lua.set_item(table, RESULT);
        lua.push_copy(CACHE);
        lua.set_item(table, HANDLE);
    }

    /// Whether this call has a mailbox, and its result has arrived.
    pub fn is_filled(call: Call) -> bool {
        let lua = call.lua;
        let top = lua.top();
        call.push(Item::Mailbox);
        if lua.is_true(-1) {
            lua.push_item(-1, HANDLE);
        }
        let is_filled = lua.is_true(-1);
        lua.set_top(top);
        is_filled
    }
}

/// The error of a failed load, on the stack.
#[derive(Clone, Copy)]
pub struct RememberedError {
    lua: Stack,
    index: c_int,
}

impl RememberedError {
    /// Pushes a new record of the error at the stack index `error`. May raise.
    pub fn push_new(lua: Stack, error: c_int, load_id: u64, expiry_time: f64) -> Self {
        let index = lua.push_table(ORDINAL as usize);
        Mailbox::fill(lua, index, true, error);
        lua.set_number_item(index, LOAD_ID, load_id as f64);
        lua.set_number_item(index, EXPIRY_TIME, expiry_time);
        Self { lua, index }
    }

    pub fn load_id(self) -> u64 {
        self.lua.number_item(self.index, LOAD_ID) as u64
    }

    fn is_among_newest(self, error_count: f64) -> bool {
        error_count - self.lua.number_item(self.index, ORDINAL) < MAX_ERRORS
    }

    /// Whether the handle at [`CACHE`] ran the load. Other handles of a shared cache get only the error's message.
    pub fn is_of_this_handle(self) -> bool {
        self.lua.push_item(self.index, HANDLE);
        let is_same = self.lua.raw_equal(-1, CACHE);
        self.lua.pop(1);
        is_same
    }

    pub fn push_error(self) {
        self.lua.push_item(self.index, RESULT);
    }
}
