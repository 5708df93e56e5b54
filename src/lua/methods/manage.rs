//! The methods that inspect or change the cache as a whole.
//!
//! Those that remove many entries first remove them all from the core, and only then report them, so
//! `on_evict` sees the finished operation. `resize` and `clear` also give back the memory that is no longer
//! needed.

use std::ffi::c_int;

use crate::object::growth::give_back_memory;
use crate::object::handle::This;
use crate::object::removals::{WriteContext, deliver};
use crate::object::slots::Batch;
use crate::runtime::arguments::{byte_limit, count_limit, limit};
use crate::runtime::error::{Number, push_formatted};
use crate::runtime::stack::Stack;
use crate::runtime::stats_table::StatsTable;
use lru_core::Counters;

/// `cache:count()` returns the number of entries.
pub fn count(lua: Stack) -> c_int {
    lua.push_number(This::check(lua, 1).with(|store| store.cache.len()) as f64);
    1
}

/// `cache:bytes()` returns the total size of the entries.
pub fn bytes(lua: Stack) -> c_int {
    lua.push_number(This::check(lua, 1).with(|store| store.cache.bytes()));
    1
}

/// `cache:capacity()` returns `max_size` and `max_bytes`.
pub fn capacity(lua: Stack) -> c_int {
    let config = This::check(lua, 1).with(|store| *store.cache.config());
    lua.push_number(config.max_size.get());
    lua.push_number(config.byte_limit());
    2
}

/// `cache:purge(limit)` removes expired entries, and returns how many.
pub fn purge(lua: Stack) -> c_int {
    let this = This::check(lua, 2);
    let limit = count_limit(lua, 2);
    let batch = this.run(|store, now| store.remove(|cache, mut sink| cache.purge(limit, now, &mut sink)));
    deliver(this, batch.clone(), WriteContext::default()).rethrow(this);
    lua.push_number(batch.len() as f64);
    1
}

/// `cache:resize(max_size, max_bytes)` changes the limits, and returns how many entries it removed.
pub fn resize(lua: Stack) -> c_int {
    let this = This::check(lua, 3);
    let max_size = limit(lua, 2, "max_size");
    let max_bytes = byte_limit(lua, 3);
    let batch = this
        .run(|store, now| store.remove(|cache, mut sink| cache.resize(max_size, max_bytes, now, &mut sink)));
    deliver_and_shrink(this, batch.clone());
    lua.push_number(batch.len() as f64);
    1
}

/// `cache:clear()` removes every entry.
pub fn clear(lua: Stack) -> c_int {
    let this = This::check(lua, 1);
    let batch = this.run(|store, now| store.remove(|cache, mut sink| cache.clear(now, &mut sink)));
    deliver_and_shrink(this, batch);
    0
}

/// Reports the removals, and gives back memory even if `on_evict` raised an error.
fn deliver_and_shrink(this: This, batch: Batch) {
    let failure = deliver(this, batch, WriteContext::default());
    give_back_memory(this);
    failure.rethrow(this);
}

/// `cache:stats()` returns a new table of statistics.
pub fn stats(lua: Stack) -> c_int {
    let mut figures = StatsTable::default();
    This::check(lua, 1).with(|store| store.cache.report(|name, figure| figures.add(name, figure)));
    figures.push(lua);
    1
}

/// `cache:reset_stats()` sets the counters to zero.
pub fn reset_stats(lua: Stack) -> c_int {
    This::check(lua, 1).with(|store| *store.cache.counters() = Counters::default());
    0
}

/// The `__tostring` metamethod, which shows the policy and how full the cache is.
pub fn describe(lua: Stack) -> c_int {
    let this = This::check(lua, 1);
    let config = this.with(|store| *store.cache.config());
    let count = this.with(|store| store.cache.len());
    let bytes = this.with(|store| store.cache.bytes());
    let policy = config.policy.name();
    let max_size = Number(config.max_size.get());
    push_formatted(lua, format_args!("lru cache ({policy}): {count}/{max_size} entries"));
    if let Some(max_bytes) = config.max_bytes {
        push_formatted(lua, format_args!(", {}/{} bytes", Number(bytes), Number(max_bytes.get())));
        lua.concat(2);
    }
    1
}
