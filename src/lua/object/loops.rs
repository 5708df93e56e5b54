//! Keeps track of the `pairs` loops that are under way over a cache.
//!
//! Each loop has a cursor in the core, which keeps its position while the cache changes. Lua does not say
//! when a loop is left with `break`, so abandoned cursors must be found in another way.
//!
//! A loop owns its cursor for as long as its *token* is in the cache's weak table of loops. The token is an
//! empty table that only the loop's step function holds. Cursors whose tokens have been collected are closed
//! now and then, and so stay open somewhat longer than needed. A finalizer for each loop would be simpler,
//! but Lua 5.3's collector falls behind when there are many of those.

use std::ffi::c_int;

use super::handle::{Field, This};
use super::keys::{KEY, LuaKey};
use crate::runtime::stack::Stack;
use crate::runtime::state::PerState;
use lru_core::Cursor;

/// A cache's table of tokens, on the stack. The token of cursor `n` is at index `n + 1`.
#[derive(Clone, Copy)]
pub struct Loops {
    this: This,
    table: c_int,
}

impl Loops {
    /// Pushes the table, which is created if this is the first loop. It may raise.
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

    /// Runs `test` with the cursor's token on top of the stack.
    fn test_token(self, cursor: Cursor, test: impl FnOnce(Stack) -> bool) -> bool {
        let lua = self.this.lua;
        lua.push_item(self.table, cursor.0 as c_int + 1);
        let holds = test(lua);
        lua.pop(1);
        holds
    }

    /// Whether the cursor belongs to the loop whose token is at the stack index `token`.
    pub fn is_owned_by(self, cursor: Cursor, token: c_int) -> bool {
        self.test_token(cursor, |lua| lua.raw_equal(-1, token))
    }

    pub fn close(self, cursor: Cursor) {
        self.this.with(|store| store.cache.close_cursor(cursor));
        self.this.lua.push_nil();
        self.this.lua.set_item(self.table, cursor.0 as c_int + 1);
    }

    /// Closes the cursors whose tokens have been collected.
    pub fn close_abandoned(self) {
        self.this.with(|store| {
            store.cache.retain_cursors(|cursor| self.test_token(cursor, |lua| lua.is_true(-1)))
        });
    }

    /// Opens a cursor after the key at `KEY`, or at the start if that is nil. It returns `None` if the key
    /// has no entry or the cache is empty, and raises if memory runs out.
    pub fn open(self, token: c_int) -> Option<Cursor> {
        let this = self.this;
        let lua = this.lua;
        if this.with(|store| store.cache.has_many_cursors()) {
            self.close_abandoned();
        }
        let key = if lua.is_nil(KEY) { None } else { Some(LuaKey::read(this)) };
        let cursor = this.run(|store, _| {
            let after = key.and_then(|key| store.cache.find(&key));
            let is_key_missing = key.is_some() && after.is_none();
            // An empty cache must allocate nothing, because its finalizer may have run already.
            if is_key_missing || store.cache.is_empty() {
                return Ok(None);
            }
            store.cache.open_cursor(after).map(Some)
        })?;
        lua.push_copy(token);
        lua.set_item(self.table, cursor.0 as c_int + 1);
        Some(cursor)
    }
}
