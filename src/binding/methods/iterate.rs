//! Methods that visit every entry.

use std::ffi::c_int;

use mlua::ffi;

use super::read::return_pair;
use crate::binding::anchor::Tables;
use crate::binding::arguments::optional_number;
use crate::binding::host::{self, Shared};
use crate::binding::keys::{KEY, LuaKey};
use crate::binding::stack::Stack;
use crate::binding::store::Store;
use crate::binding::userdata::This;
use crate::{Cursor, Entry, Error, Now};

/// The step function's own upvalues, after the two that every function has.
const LOOP: c_int = ffi::lua_upvalueindex(3);
const LAST_KEY: c_int = ffi::lua_upvalueindex(4);

/// A userdata, whose finalizer closes the cursor of an abandoned loop.
#[derive(Clone, Copy, Default)]
struct Loop {
    /// With the life of the cache that it was opened in.
    cursor: Option<(Cursor, u64)>,
}

impl Loop {
    fn cursor(&self, store: &Store) -> Option<Cursor> {
        self.cursor.filter(|&(_, life)| life == store.life).map(|(cursor, _)| cursor)
    }

    fn close(&mut self, store: &mut Store) {
        if let Some(cursor) = self.cursor(store) {
            store.cache.close_cursor(cursor);
        }
        self.cursor = None;
    }

    fn open(&mut self, store: &mut Store, after: Option<Entry>) -> Result<(), Error> {
        // An empty cache must stay free of memory, for its finalizer may have run already.
        if !store.cache.is_empty() {
            self.cursor = Some((store.cache.open_cursor(after)?, store.life));
        }
        Ok(())
    }

    fn advance(&mut self, store: &mut Store, now: Now) -> Result<Option<Entry>, Error> {
        let entry = self.cursor(store).map_or(Ok(None), |cursor| store.cache.advance(cursor, now))?;
        if entry.is_none() {
            self.close(store);
        }
        Ok(entry)
    }
}

fn with_loop<R>(state: *mut Loop, work: impl FnOnce(&mut Loop) -> R) -> R {
    // SAFETY: the userdata holds a `Loop` and is on the stack or an upvalue. It is borrowed only
    // along with its store, so no Lua code runs meanwhile.
    work(unsafe { &mut *state })
}

pub fn pairs(lua: Stack) -> c_int {
    let this = This::check(lua, 1);
    host::pace_collector(lua, 8 * size_of::<Loop>());
    let upvalues = host::push_upvalues(lua);
    lua.push_userdata(Loop::default);
    this.attach(Shared::LoopMetatable);
    lua.push_nil();
    lua.push_closure(c_function!(step), upvalues + 2);
    lua.push_nil();
    lua.push_nil();
    3
}

/// As in lua-lru, the previous key says where to go on from, and nil starts again.
fn step(lua: Stack) -> c_int {
    let previous = lua.type_of(KEY);
    let goes_on = !lua.is_nil(LAST_KEY) && (previous == ffi::LUA_TNONE || lua.raw_equal(KEY, LAST_KEY));
    lua.set_top(KEY);
    lua.push_user_table(LOOP);
    let (this, state) = (This::owner_of(lua, -1), lua.userdata::<Loop>(LOOP));

    if !goes_on {
        let after = (!lua.is_nil(KEY)).then(|| LuaKey::read(this));
        this.run(|store, _| {
            with_loop(state, |state| {
                state.close(store);
                match after.map(|key| store.cache.find(&key)) {
                    Some(None) => Ok(()),
                    entry => state.open(store, entry.flatten()),
                }
            })
        });
    }
    let pair = this.run(|store, now| {
        Ok(with_loop(state, |state| state.advance(store, now))?.map(|entry| store.pair(entry)))
    });
    let results = return_pair(this, pair);
    if pair.is_some() {
        lua.push_copy(-2);
        lua.replace(LAST_KEY);
    }
    results
}

pub fn finalize_loop(lua: Stack) -> c_int {
    let state = lua.userdata::<Loop>(1);
    lua.push_copy(1);
    lua.push_user_table(1);
    This::owner_of(lua, -1).with(|store| with_loop(state, |state| state.close(store)));
    0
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
