//! One call of `fetch` that has missed, or one missing key of a call of `fetch_many`.
//!
//! It is a Lua table that `lua/lru/loading/call.lua` makes. Only the caller's coroutine refers to it strongly, so
//! when a host drops that coroutine, the garbage collector removes every trace of the call.

use std::ffi::{CStr, c_int};

use mlua::ffi;

use crate::runtime::stack::Stack;
use lru_core::Ticket;

/// The array items of a call. Lua makes every item that Rust sets, so that setting one never allocates.
#[derive(Clone, Copy)]
pub enum Item {
    /// The coroutine that runs it, or `false` while its load waits for a background task to start.
    Thread = 1,
    /// The key's [`super::local::Group`]. It is `false` while the call is the key's only one.
    Group,
    /// The id of its load, or zero.
    LoadId,
    /// The time at which its loader started, or `false` if another call accounts for that time.
    StartTime,
    /// Whether its loader has ended, with a value or with an error.
    HasReturned,
    /// An array with the four numbers of its [`Ticket`]. Lua adds it before a poll that may wait.
    Ticket,
    /// The [`super::local::Mailbox`] that will get its result. Lua supplies an empty one along with the ticket.
    Mailbox,
    /// The batch that it belongs to, if any. [`locate`] then looks for that on the stack.
    Batch,
}

impl Item {
    /// The items that Lua code uses, by the names under which it finds them.
    pub const EXPORTED: [(&CStr, i32); 8] = [
        (c"THREAD", Self::Thread as i32),
        (c"GROUP", Self::Group as i32),
        (c"LOAD_ID", Self::LoadId as i32),
        (c"START_TIME", Self::StartTime as i32),
        (c"HAS_RETURNED", Self::HasReturned as i32),
        (c"TICKET", Self::Ticket as i32),
        (c"MAILBOX", Self::Mailbox as i32),
        (c"BATCH", Self::Batch as i32),
    ];
}

/// A call on the stack.
#[derive(Clone, Copy)]
pub struct Call {
    pub lua: Stack,
    /// Its absolute stack index.
    pub index: c_int,
}

impl Call {
    pub fn push(self, item: Item) {
        self.lua.push_item(self.index, item as c_int);
    }

    /// Pops the value on top into an item.
    pub fn set(self, item: Item) {
        self.lua.set_item(self.index, item as c_int);
    }

    pub fn set_flag(self, item: Item, flag: bool) {
        self.lua.push_bool(flag);
        self.set(item);
    }

    pub fn set_number(self, item: Item, number: f64) {
        self.lua.push_float(number);
        self.set(item);
    }

    pub fn flag(self, item: Item) -> bool {
        self.push(item);
        let flag = self.lua.is_true(-1);
        self.lua.pop(1);
        flag
    }

    pub fn number(self, item: Item) -> Option<f64> {
        self.push(item);
        let number = self.lua.number(-1);
        self.lua.pop(1);
        number
    }

    pub fn load_id(self) -> u64 {
        self.lua.number_item(self.index, Item::LoadId as c_int) as u64
    }

    /// Records that the running coroutine is the one that runs this call.
    pub fn adopt_thread(self) {
        self.lua.push_running_thread();
        self.set(Item::Thread);
    }

    /// Its ticket, if it is waiting. An array of zeros stands for no ticket.
    pub fn ticket(self) -> Option<Ticket> {
        let lua = self.lua;
        self.push(Item::Ticket);
        let numbers = lua.is_true(-1).then(|| [1, 2, 3, 4].map(|item| lua.number_item(-1, item)));
        lua.pop(1);
        let [first_load, issued, counted_in, gives_up_at] = numbers?;
        (issued != 0.0).then_some(Ticket {
            first_load: first_load as u64,
            issued: issued as u64,
            counted_in: counted_in as u64,
            gives_up_at,
        })
    }

    /// Keeps a ticket, or with `None` records that the wait is over. Lua must have added the array for it.
    pub fn set_ticket(self, ticket: Option<Ticket>) {
        let numbers = match ticket {
            Some(Ticket { first_load, issued, counted_in, gives_up_at }) => {
                [first_load as f64, issued as f64, counted_in as f64, gives_up_at]
            }
            None => [0.0; 4],
        };
        self.push(Item::Ticket);
        for (item, number) in (1..).zip(numbers) {
            self.lua.push_float(number);
            self.lua.set_item(-2, item);
        }
        self.lua.pop(1);
    }
}

/// `core.locate(call)` tells where a call is, by looking for a function that has the call, or its batch, as its
/// first parameter:
///
/// - `"here"`: further up the stack of the running coroutine.
/// - `"active"`: in another coroutine that has not yielded, such as the one that resumed this one.
/// - `"suspended"`: in a coroutine that has yielded, or in a background task that has not started.
/// - nothing: it is gone, because its coroutine is dead or an error has unwound its stack.
pub fn locate(lua: Stack) -> c_int {
    let call = Call { lua, index: 1 };
    call.push(Item::Batch);
    let wanted = lua.address_of(if lua.is_true(-1) { -1 } else { call.index });
    call.push(Item::Thread);
    let Some(thread) = lua.thread_at(-1) else {
        lua.push_string(b"suspended");
        return 1;
    };
    let place = match thread.status() {
        _ if thread.state() == lua.state() => "here",
        ffi::LUA_OK => "active",
        ffi::LUA_YIELD => "suspended",
        _ => return 0,
    };
    // Level 0 is this function and level 1 is its caller. Both may have the call as their first parameter.
    let first_level = if place == "here" { 2 } else { 0 };
    if !(first_level..).map_while(|level| thread.first_local(level)).any(|local| local == wanted) {
        return 0;
    }
    lua.push_string(place.as_bytes());
    1
}

/// `core.running_thread()` is `coroutine.running()`, except that it also gives the main thread on LuaJIT.
pub fn running_thread(lua: Stack) -> c_int {
    lua.push_running_thread();
    1
}
