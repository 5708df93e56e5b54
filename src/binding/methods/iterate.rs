//! Methods that visit every entry.
//!
//! A loop owns a cursor for as long as its *token*, an empty table that only the step function
//! holds, is in the cache's weak table of loops. Cursors whose tokens have been collected are closed
//! now and then. A finalizer for each loop would be simpler, but Lua 5.3's collector loses its pace
//! among many of those.

use std::ffi::c_int;

use mlua::ffi;

use super::read::return_pair;
use crate::binding::anchor::Tables;
use crate::binding::arguments::optional_number;
use crate::binding::host::{self, Shared};
use crate::binding::keys::{KEY, LuaKey};
use crate::binding::stack::Stack;
use crate::binding::userdata::{Field, SELF, This};
use crate::{Cursor, Now};

/// The step function's own upvalues, after the two that every function has.
const CACHE: c_int = ffi::lua_upvalueindex(3);
const TOKEN: c_int = ffi::lua_upvalueindex(4);
const CURSOR: c_int = ffi::lua_upvalueindex(5);
const LAST_KEY: c_int = ffi::lua_upvalueindex(6);

pub fn pairs(lua: Stack) -> c_int {
    This::check(lua, 1);
    let upvalues = host::push_upvalues(lua);
    lua.push_copy(SELF);
    lua.push_table(0);
    lua.push_integer(0);
    lua.push_nil();
    lua.push_closure(c_function!(step), upvalues + 4);
    lua.push_nil();
    lua.push_nil();
    3
}

/// The table of tokens on the stack, by cursor.
#[derive(Clone, Copy)]
struct Loops {
    this: This,
    table: c_int,
}

impl Loops {
    /// May raise.
    fn push(this: This) -> Self {
        let lua = this.lua;
        this.push_field(Field::Loops);
        if !lua.is_true(-1) {
            let table = lua.push_table(0);
            Shared::WeakMetatable.push(lua);
            lua.set_metatable(table);
            // A finalizer may just have made one too.
            this.push_field(Field::Loops);
            if !lua.is_true(-1) {
                lua.pop(1);
                this.set_field(Field::Loops, table);
            }
        }
        Self { this, table: lua.top() }
    }

    fn token_is(self, cursor: Cursor, test: impl FnOnce(Stack) -> bool) -> bool {
        let lua = self.this.lua;
        lua.push_item(self.table, cursor.0 as c_int + 1);
        let holds = test(lua);
        lua.pop(1);
        holds
    }

    fn own_cursor(self) -> Option<Cursor> {
        let cursor = Cursor(self.this.lua.to_float(CURSOR) as usize);
        self.token_is(cursor, |lua| lua.raw_equal(-1, TOKEN)).then_some(cursor)
    }

    fn close(self, cursor: Cursor) {
        self.this.with(|store| store.cache.close_cursor(cursor));
        self.this.lua.push_nil();
        self.this.lua.set_item(self.table, cursor.0 as c_int + 1);
    }

    fn close_abandoned(self) {
        self.this
            .with(|store| store.cache.retain_cursors(|cursor| self.token_is(cursor, |lua| lua.is_true(-1))));
    }

    /// Opens a cursor past the key at `KEY`, or at the start for nil. May fail.
    fn open(self) -> Option<Cursor> {
        let (this, lua) = (self.this, self.this.lua);
        if this.with(|store| store.cache.has_many_cursors()) {
            self.close_abandoned();
        }
        let key = (!lua.is_nil(KEY)).then(|| LuaKey::read(this));
        let cursor = this.run(|store, _| match key.map(|key| store.cache.find(&key)) {
            // An empty cache must take no memory, for its finalizer may have run already.
            after if after == Some(None) || store.cache.is_empty() => Ok(None),
            after => store.cache.open_cursor(after.flatten()).map(Some),
        })?;
        lua.push_copy(TOKEN);
        lua.set_item(self.table, cursor.0 as c_int + 1);
        lua.push_number(cursor.0 as f64);
        lua.replace(CURSOR);
        Some(cursor)
    }
}

/// Closes the cursors of loops that have been collected. May raise.
pub fn close_abandoned_loops(this: This) {
    Loops::push(this).close_abandoned();
}

/// As in lua-lru, the previous key says where to go on from, and nil starts again.
fn step(lua: Stack) -> c_int {
    let previous = lua.type_of(KEY);
    let goes_on = !lua.is_nil(LAST_KEY) && (previous == ffi::LUA_TNONE || lua.raw_equal(KEY, LAST_KEY));
    lua.set_top(KEY);
    lua.push_copy(CACHE);
    let this = This::adopt(lua);
    let now = this.run(|store, now| store.cache.freeze(now));
    let loops = Loops::push(this);

    // No Lua code runs from here on.
    let mut cursor = loops.own_cursor();
    if !goes_on {
        cursor.into_iter().for_each(|cursor| loops.close(cursor));
        cursor = loops.open();
    }
    let Some(cursor) = cursor else { return return_pair(this, None) };
    let pair = this.run(|store, _| Ok(store.cache.advance(cursor, now)?.map(|entry| store.pair(entry))));
    let results = return_pair(this, pair);
    if pair.is_some() {
        lua.push_copy(-2);
        lua.replace(LAST_KEY);
    } else {
        loops.close(cursor);
    }
    results
}

pub fn keys(lua: Stack) -> c_int {
    let this = This::check(lua, 2);
    let at_least_zero = |limit: f64| (limit >= 0.0).then_some(limit as usize);
    let limit =
        optional_number(lua, 2, "limit", "a number of at least 0", at_least_zero).unwrap_or(usize::MAX);
    let array = lua.push_table(this.with(|store| store.cache.len()).min(limit));
    fill_with_keys(this, array, limit, this.run(|store, now| store.cache.freeze(now)));
    1
}

/// Puts up to `limit` keys that are live at `now` into an array, and returns how many.
pub fn fill_with_keys(this: This, array: c_int, limit: usize, now: Now) -> c_int {
    let (lua, top) = (this.lua, this.lua.top());
    let tables = Tables::push(this);
    let (mut count, mut last) = (0, None);
    // Nothing in this loop runs Lua code, so the cache stands still.
    while (count as usize) < limit {
        last = this.run(|store, _| store.cache.next_live(last, now));
        let Some(entry) = last else { break };
        count += 1;
        tables.push_key(this.with(|store| store.pair(entry)));
        lua.set_item(array, count);
    }
    lua.set_top(top);
    count
}
