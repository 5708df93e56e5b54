//! The loops over a cache that are under way.
//!
//! A loop owns a cursor for as long as its *token*, an empty table that only the step function
//! holds, is in the cache's weak table of loops. Cursors whose tokens have been collected are closed
//! now and then. A finalizer for each loop would be simpler, but Lua 5.3's collector loses its pace
//! among many of those.

use std::ffi::c_int;

use super::handle::{Field, This};
use super::keys::{KEY, LuaKey};
use crate::runtime::stack::Stack;
use crate::runtime::state::PerState;
use lru_core::Cursor;

/// The table of tokens on the stack, by cursor.
#[derive(Clone, Copy)]
pub struct Loops {
    this: This,
    table: c_int,
}

impl Loops {
    /// May raise.
    pub fn push(this: This) -> Self {
        let lua = this.lua;
        this.push_field(Field::Loops);
        if !lua.is_true(-1) {
            let table = PerState::WeakMetatable.push_instance(lua);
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

    pub fn is_owned_by(self, cursor: Cursor, token: c_int) -> bool {
        self.token_is(cursor, |lua| lua.raw_equal(-1, token))
    }

    pub fn close(self, cursor: Cursor) {
        self.this.with(|store| store.cache.close_cursor(cursor));
        self.this.lua.push_nil();
        self.this.lua.set_item(self.table, cursor.0 as c_int + 1);
    }

    pub fn close_abandoned(self) {
        self.this
            .with(|store| store.cache.retain_cursors(|cursor| self.token_is(cursor, |lua| lua.is_true(-1))));
    }

    /// Opens a cursor past the key at `KEY`, or at the start for nil. May fail.
    pub fn open(self, token: c_int) -> Option<Cursor> {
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
        lua.push_copy(token);
        lua.set_item(self.table, cursor.0 as c_int + 1);
        Some(cursor)
    }
}
